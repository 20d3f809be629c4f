"""The kinds of alarm, and how each is put into words."""

import re
import string
from dataclasses import dataclass, field
from enum import StrEnum, auto


class Severity(StrEnum):
    WARNING = auto()
    CRITICAL = auto()


class Kind(StrEnum):
    CELL_OVER_VOLTAGE = auto()
    CELL_UNDER_VOLTAGE = auto()
    CHARGE_OVER_CURRENT = auto()
    DISCHARGE_OVER_CURRENT = auto()
    OVER_TEMPERATURE = auto()
    CHARGING_BELOW_FREEZING = auto()
    FAST_TEMPERATURE_RISE = auto()
    IMBALANCE = auto()
    LOW_SOC = auto()
    LOW_HEALTH = auto()
    CELL_SELF_DISCHARGE = auto()
    CELL_RESISTANCE = auto()
    BMS_FAULT = auto()
    SENSOR_FAULT = auto()
    CELL_MISSING = auto()
    BMS_NOT_ANSWERING = auto()
    NODE_OFFLINE = auto()
    STALE_DATA = auto()
    RELAY_NOT_OBEYING = auto()
    RELAY_CONDUCTING = auto()
    NOT_SUPERVISED = auto()


@dataclass(frozen=True)
class Meaning:
    title: str
    text: str  # with {cell}, {value}, {limit} and {subject}
    unit: str | None = None  # of the rule's levels; None for a kind that is simply so or not
    falling: bool = False  # low values are the bad ones

    @property
    def alarm_unit(self) -> str | None:
        """Rules give currents in C, so that one rule suits packs of any size. Alarms give amperes."""
        return "A" if self.unit == "C" else self.unit


MEANINGS = {
    Kind.CELL_OVER_VOLTAGE: Meaning("Cell over-voltage", "{cell} reached {value:.3f} V; the limit is {limit:g} V", "V"),
    Kind.CELL_UNDER_VOLTAGE: Meaning(
        "Cell under-voltage", "{cell} fell to {value:.3f} V; the limit is {limit:g} V", "V", falling=True
    ),
    Kind.CHARGE_OVER_CURRENT: Meaning(
        "Charge over-current", "The charge current reached {value:.1f} A; the limit is {limit:g} A", "C"
    ),
    Kind.DISCHARGE_OVER_CURRENT: Meaning(
        "Discharge over-current", "The discharge current reached {value:.1f} A; the limit is {limit:g} A", "C"
    ),
    Kind.OVER_TEMPERATURE: Meaning("Too hot", "The pack reached {value:.1f} °C; the limit is {limit:g} °C", "°C"),
    Kind.CHARGING_BELOW_FREEZING: Meaning(
        "Charging too cold", "The pack was charged at {value:.1f} °C; the limit is {limit:g} °C", "°C", falling=True
    ),
    Kind.FAST_TEMPERATURE_RISE: Meaning(
        "Heating fast", "The temperature rose by {value:.1f} °C a minute; the limit is {limit:g}", "°C/min"
    ),
    Kind.IMBALANCE: Meaning(
        "Cell imbalance", "{cell} stood out, with {value:.3f} V between the cells; the limit is {limit:g} V", "V"
    ),
    Kind.LOW_SOC: Meaning("Low charge", "The charge fell to {value:.0f}%; the limit is {limit:g}%", "%", falling=True),
    Kind.LOW_HEALTH: Meaning(
        "Low health",
        "The pack holds at most {value:.0f}% of its rated capacity; the limit is {limit:g}%",
        "%",
        falling=True,
    ),
    Kind.CELL_SELF_DISCHARGE: Meaning(
        "Cell losing charge",
        "{cell} loses at least {value:.2f}% a day more than its neighbours; the limit is {limit:g}%",
        "%/day",
    ),
    Kind.CELL_RESISTANCE: Meaning(
        "High cell resistance",
        "{cell} has {value:.1f} times the resistance of its neighbours; the limit is {limit:g}",
        "times",
    ),
    Kind.BMS_FAULT: Meaning("BMS fault", "The BMS reports: {subject}"),
    Kind.SENSOR_FAULT: Meaning("Sensor fault", "{subject}"),
    Kind.CELL_MISSING: Meaning("Cell missing", "{cell} is missing from the readings"),
    Kind.BMS_NOT_ANSWERING: Meaning("BMS not answering", "The node is online, but its values are frozen or empty"),
    Kind.NODE_OFFLINE: Meaning("Node offline", "The node has stopped reporting"),
    Kind.STALE_DATA: Meaning("Control paused", "Automatic control sends nothing, because it has no fresh readings"),
    Kind.RELAY_NOT_OBEYING: Meaning("Relay did not obey", "The {subject} relay did not follow a command"),
    Kind.RELAY_CONDUCTING: Meaning(
        "Relay conducts while open", "The {subject} relay is reported open, yet current flows"
    ),
    Kind.NOT_SUPERVISED: Meaning("Not supervised", "Readings arrive, but raise no alarm and move no relay: {subject}"),
}

UNSUPERVISED_CAUSES = {
    "order": "they are dated before others that are stored; check the node's and the server's clocks",
    "settings": "the pack's settings cannot be used; its page says why",
}

PROBE = "probe_"  # a sensor fault's subject, before the probe's number
SENSOR_FAULTS = {
    PROBE: "{cell} stays at {value:g} °C, unlike the others, and raises no alarm; plug it in, or leave it out",
    "sense_wire": "{cell} reads next to nothing while the pack does not; check its sense wire",
    "current": "The current is no longer reported",
    "shunt": "The shunt gives no current, so the pack's own is used if it has one; check the shunt and its hold time",
    "temperature": "No temperature is reported any more",
    "sign": "The current's sign seems to be reversed",
}


# Codes that say too little when merely spelt out.
BMS_FAULTS = {
    "ntc_open": "a temperature probe is disconnected",
    "ntc_short": "a temperature probe is shorted",
    "tap_saturated": "a cell tap's voltage is above what can be measured",
    "problem": "a problem that it does not name",
}


def fault_in_words(fault: str) -> str:
    """Spells out a code such as `cell_over_voltage` or `HighVoltage`. Any other text is left as the BMS wrote it."""
    if fault in BMS_FAULTS:
        return BMS_FAULTS[fault]
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)+|([A-Z][a-z]+){2,}", fault):
        return fault
    words = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", fault).lower()
    words = re.sub(r"\b(over|under) (?=voltage|current|temp)", r"\1-", words)
    return re.sub(r"\b(bms|soc|fet|mosfet|ntc)\b", lambda short: short[0].upper(), words)


@dataclass(frozen=True, slots=True)
class Condition:
    """Something that is wrong now. A device has one open alarm for each kind and subject."""

    kind: Kind
    severity: Severity
    subject: str = ""
    cell: int | None = None
    value: float | None = None  # the worst so far
    limit: float | None = None
    place: str = field(default="", compare=False)  # what the message calls the cell or probe, if not by its number

    @property
    def key(self) -> tuple[Kind, str]:
        return self.kind, self.subject

    @property
    def is_within_limit(self) -> bool:
        """As it can be once its rule has been relaxed."""
        if self.value is None or self.limit is None:
            return False
        return self.value > self.limit if MEANINGS[self.kind].falling else self.value < self.limit

    @property
    def message(self) -> str:
        text = MEANINGS[self.kind].text
        if self.kind is Kind.SENSOR_FAULT:
            text = SENSOR_FAULTS[self.subject.rstrip(string.digits)]
        cell = self.place or (f"Cell {self.cell}" if self.cell else "The mean cell")
        subject = fault_in_words(self.subject) if self.kind is Kind.BMS_FAULT else self.subject
        if self.kind is Kind.NOT_SUPERVISED:
            subject = UNSUPERVISED_CAUSES[subject]
        return text.format(cell=cell, value=self.value, limit=self.limit, subject=subject)
