"""The diyBMS v4 controller: a small JSON object for each cell, eight cells every five seconds."""

import re
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

from msgspec import Meta

from packwatch.devices.reading import MAX_CELLS, MAX_PROBES, Reading
from packwatch.devices.validation import TEMPERATURE_SENTINELS_C
from packwatch.firmware_bridge.formats.base import Access, Clue, Format, Options, Snippet, Wiring, form_fields
from packwatch.firmware_bridge.formats.decoder import Route
from packwatch.firmware_bridge.formats.payloads import document, number, truth
from packwatch.firmware_bridge.formats.rounds import CURRENT_A, PACK_V, PROBES, SOC_PCT, Rounds, Values

STEP_S = 5.0  # between two groups of cells, and between two messages of the shunt
BMS_ERROR = "1"
# By the rule's number. The last three are no faults: the cells' spread, which is on by default, and two timers.
FAULTS = (
    "emergency stop",
    "BMS error",
    "over-current",
    "cell over-voltage",
    "cell under-voltage",
    "module over-temperature",
    "module under-temperature",
    "cell over-temperature",
    "cell under-temperature",
    "shunt over-voltage",
    "shunt under-voltage",
    "bank over-voltage",
    "bank under-voltage",
)

_CELL = re.compile(r"(\d{1,2})/(\d{1,3})")
_CELL_TOPIC = re.compile(rf"(.+)/{_CELL.pattern}")
Output = Annotated[int, Meta(ge=0, le=3)] | None
Fields = dict[str, Any]


class DiybmsOptions(Options, frozen=True):
    bank: Annotated[int, Meta(ge=0, le=15, description="The bank whose cells are read, counted from 0.")] = 0
    charge_relay: Annotated[Output, Meta(description="The output, 0 to 3, that is on when charging is allowed.")] = None
    discharge_relay: Annotated[Output, Meta(description="The output that is on when discharging is allowed.")] = None
    unsigned_current: Annotated[
        bool, Meta(description="The monitor is a PZEM-017. Its current has no direction, and is left out.")
    ] = False
    shunt: Annotated[
        Literal["auto", "yes", "no", "only"],
        Meta(
            description="Whether the shunt measures just this bank. Auto says no once another bank is enrolled. "
            "Only makes this device the shunt itself."
        ),
    ] = "auto"


class DiybmsDecoder(Rounds):
    quiet_s = STEP_S + 2
    settle_s = 0.5

    def __init__(self, wiring: Wiring[DiybmsOptions]) -> None:
        super().__init__(wiring.cells)
        self._options = wiring.options
        self._has_shunt = wiring.options.shunt == "yes" or (wiring.options.shunt == "auto" and not wiring.siblings)
        self._shunt: Values = {}
        self._bank_v: float | None = None
        self._shunt_s = self._bank_s = 0.0
        self._balancing: set[int] = set()

    def route(self, leaf: str) -> Route:
        if self._options.shunt == "only":
            alone = self._on_shunt_alone if leaf.startswith("modbus") else {"status": self._on_alive}.get(leaf)
            return partial(self._on_json, alone) if alone else None
        bank = self._options.bank
        handlers = {"status": self._on_alive, "rule": self._on_rules, "output": self._on_outputs}
        handler = self._on_bank if leaf == f"bank/{bank}" else handlers.get(leaf)
        if leaf.startswith("modbus") and self._has_shunt:
            handler = self._on_shunt
        elif (cell := _CELL.fullmatch(leaf)) and int(cell[1]) == bank and int(cell[2]) < MAX_CELLS:
            return partial(self._on_json, partial(self._on_cell, int(cell[2]) + 1))
        return partial(self._on_json, handler) if handler else None

    def is_complete(self) -> bool:
        return self.cells in self.values and self.values.keys() >= self._slots

    def assemble(self, values: Values) -> Reading | None:
        bank: Values = {PACK_V: self._bank_v} if self._bank_s >= self.first_s - STEP_S else {}
        shunt = self._shunt if self._shunt_s >= self.first_s - STEP_S else {}
        reading = super().assemble(values | bank | shunt)
        if reading:
            reading.balancing = sorted(self._balancing) or None
        self._balancing.clear()
        return reading

    def _on_json(self, handler: Callable[[Fields, float], None], payload: bytes, at_s: float) -> None:
        if (fields := document(payload)) is not None:
            # The shunt's next message must not get into a round that was whole five seconds ago.
            self.advance(at_s)
            handler(fields, at_s)
        elif payload:
            self.refuse("a JSON object")

    def _on_cell(self, cell: int, fields: Fields, at_s: float) -> None:
        if cell == 1:
            self.flush()
        self.put(cell, number(fields.get("voltage")), at_s)
        temp_c = number(fields.get("exttemp"))
        if temp_c is not None and temp_c not in TEMPERATURE_SENTINELS_C and cell <= MAX_PROBES:
            self.values[PROBES + cell] = temp_c
        if truth(fields.get("bypass")):
            self._balancing.add(cell)

    def _on_shunt(self, fields: Fields, at_s: float) -> None:
        if truth(fields.get("valid")) is False:
            self._shunt = {}
        elif "voltage" in fields or "current" in fields:
            current_a = None if self._options.unsigned_current else number(fields.get("current"))
            pack_v, soc_pct = number(fields.get("voltage")), number(fields.get("soc"))
            self._shunt, self._shunt_s = {PACK_V: pack_v, CURRENT_A: current_a, SOC_PCT: soc_pct}, at_s

    def _on_shunt_alone(self, fields: Fields, at_s: float) -> None:
        self._shunt = {}
        self._on_shunt(fields, at_s)
        if self._shunt and (reading := super().assemble(self._shunt)):
            self.emit(reading, at_s)

    def _on_bank(self, fields: Fields, at_s: float) -> None:
        self._bank_v, self._bank_s = number(fields.get("voltage")), at_s

    def _on_outputs(self, fields: Fields, _at_s: float) -> None:
        outputs = {"charge": self._options.charge_relay, "discharge": self._options.discharge_relay}
        self.closed = {relay: truth(fields.get(str(output))) for relay, output in outputs.items()}

    def _on_rules(self, fields: Fields, at_s: float) -> None:
        modules_are_lost = truth(fields.get(BMS_ERROR))  # no cells are sent meanwhile
        if modules_are_lost:
            self.flush()
        self.faults = [fault for rule, fault in enumerate(FAULTS) if truth(fields.get(str(rule)))]
        if modules_are_lost:
            self.emit(Reading(faults=self.faults), at_s)

    def _on_alive(self, fields: Fields, at_s: float) -> None:
        self.announce(truth(fields.get("alive")) is not False, at_s)


class Diybms(Format[DiybmsOptions]):
    name = "diybms"
    title = "diyBMS"
    limits = (
        "The controller sends eight cells every 5 s, so the cells of a reading are not simultaneous.",
        "The shunt measures all banks together, so with several enrolled, it is a device of its own.",
        "Relay states need the charge_relay and discharge_relay options.",
    )
    leaves = ("+", "+/+")
    no_commands = "the controller subscribes to nothing"
    longest_setting = 32
    told_apart_by = "bank"
    options_type = DiybmsOptions

    def pack_of(self, wiring: Wiring[DiybmsOptions]) -> str:
        return "shunt" if wiring.options.shunt == "only" else str(wiring.options.bank)

    def pack_key(self, options: DiybmsOptions) -> int | None:
        return None if options.shunt == "only" else options.bank

    def options_for(self, pack: str, *, is_one_of_several: bool) -> dict[str, object]:
        return {"bank": pack or 0}

    def decoder(self, wiring: Wiring[DiybmsOptions]) -> DiybmsDecoder:
        return DiybmsDecoder(wiring)

    def snippets(self, wiring: Wiring[DiybmsOptions], access: Access) -> list[Snippet]:
        host = f"[{access.host}]" if ":" in access.host else access.host
        uri = f"{'mqtts' if access.tls else 'mqtt'}://{host}:{access.port}"
        fields = {"URI": uri, "Topic": wiring.prefix, "Username": access.username, "Password": access.key}
        return [Snippet("diyBMS controller", "Under Integration, enable MQTT and enter these.", form_fields(fields))]

    def recognise(self, topic: str, payload: bytes) -> Clue | None:
        match = _CELL_TOPIC.fullmatch(topic)
        if match and {"voltage", "exttemp"} <= (document(payload) or {}).keys():
            return Clue(match[1], int(match[3]) + 1, str(int(match[2])))
        return None
