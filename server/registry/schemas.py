"""A device's settings, as callers give them."""

from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints

from packwatch.devices.presets import CHEMISTRIES
from packwatch.devices.reading import MAX_CELLS, MAX_PROBES
from packwatch.firmware_bridge.formats import FORMATS, NATIVE
from packwatch.server.broker.base import DEVICE_ID
from packwatch.server.estimation.methods import DEFAULT_METHOD, METHODS
from packwatch.server.schema import Input, Label, one_of


class Control(StrEnum):
    OFF = "off"
    MANUAL = "manual"
    AUTOMATIC = "automatic"


def _device_id(text: str) -> str:
    if not DEVICE_ID.fullmatch(text):
        raise ValueError("must be 1 to 64 letters, digits, - or _, and start with a letter or digit")
    return text


def _whole(value: object) -> object:
    return int(value) if value in ("1", "-1") and isinstance(value, str) else value


DeviceId = Annotated[str, AfterValidator(_device_id), Field(json_schema_extra={"pattern": f"^{DEVICE_ID.pattern}$"})]
Chemistry = Annotated[str, one_of(CHEMISTRIES)]
MethodName = Annotated[str, one_of(METHODS)]
MethodNames = Annotated[list[MethodName], Field(max_length=len(METHODS)), AfterValidator(lambda v: sorted({*v}))]
Cells = Annotated[int, Field(ge=1, le=MAX_CELLS)]
CapacityAh = Annotated[float, Field(ge=0.001, le=1e6)]
CellVolts = Annotated[float, Field(ge=0.1, le=20)]
PackCondition = Literal["new", "used"]
ProbeNumbers = Annotated[
    list[Annotated[int, Field(ge=1, le=MAX_PROBES)]],
    Field(max_length=MAX_PROBES),
    AfterValidator(lambda v: sorted({*v})),
]
FaultTexts = Annotated[list[Label], Field(max_length=100), AfterValidator(lambda v: sorted({*v} - {""}))]
ProfileContent = dict[str, Any] | Annotated[str, StringConstraints(max_length=1_000_000)]


class DeviceSettings(Input):
    """The settings that have defaults."""

    name: Label = ""
    """Shown on the pages; the id if empty."""
    site: Label = ""
    condition: PackCondition | None = None
    """`new` is near its rating, and `used` of any health down to half. Null is probably near its rating."""
    empty_v: CellVolts | None = None
    """A cell's voltage at 0%, from its data sheet. Null keeps the profile's."""
    full_v: CellVolts | None = None
    """The same at 100%."""
    format: Annotated[str, one_of(FORMATS)] = NATIVE
    """What the node speaks; `GET /formats` describes each."""
    topic_prefix: Label | None = None
    """Where it publishes; the format's default if empty. No two nodes' topics may overlap."""
    format_options: dict[str, Any] = Field(default_factory=dict)
    """Replaced as a whole, and emptied by a change of format."""
    node: DeviceId | None = None
    """The device whose login this pack shares, and by default its format and prefix."""
    broker: DeviceId | None = None
    """The id of another broker, from `/brokers`, on which it publishes."""
    control: Control = Control.OFF
    soc_min_pct: float = Field(default=20, ge=0, le=100)
    """Automatic control keeps the SOC between this and `soc_max_pct`."""
    soc_max_pct: float = Field(default=90, ge=0, le=100)
    soc_hysteresis_pct: float = Field(default=5, ge=0.5, le=25)
    """How far the SOC must come back before a relay closes again."""
    dwell_s: float = Field(default=300, ge=0, le=86_400)
    """The least time between two switchings of a relay. Protections do not wait for it."""
    full_charge_every_days: float = Field(default=14, ge=0, le=365)
    """How often automatic control lets the pack charge fully; 0 for never."""
    method: MethodName = DEFAULT_METHOD
    compare: MethodNames = Field(default_factory=list)
    """Further methods to run beside it; ask for their results with `/estimates?method=`."""
    learn: bool = True
    """Refit the profile or the compensators from the pack's own history."""
    initial_soc_pct: Annotated[float, Field(ge=0, le=100)] | None = None
    """The SOC at the first reading, if it is known."""
    current_sign: Annotated[Literal[1, -1], BeforeValidator(_whole)] = 1
    """-1 for a node that reports charging as negative."""
    current_scale: float = Field(default=1.0, ge=1e-4, le=1e4)
    current_offset_a: float = Field(default=0.0, ge=-1e4, le=1e4)
    """Added after sign and scale."""
    voltage_scale: float = Field(default=1.0, ge=1e-3, le=1e3)
    voltage_offset_v: float = Field(default=0.0, ge=-5, le=5)
    """Per cell, added after the scale."""
    publish_estimate: bool = False
    """Send the estimate back to the node, on `down/estimate`."""
    probe_names: list[Label] = Field(default_factory=list, max_length=MAX_PROBES)
    """In the order of `temps_c`. An empty one keeps its number."""
    ignored_probes: ProbeNumbers = Field(default_factory=list)
    """The probes, counted from 1, that alarms and estimates leave out."""
    ignored_faults: FaultTexts = Field(default_factory=list)
    """Fault texts of the BMS that raise no alarm."""
    has_heater: bool = False
    """The charger feeds a heater through the current sensor while the charge relay is open."""
    heater_a: Annotated[float, Field(gt=0, le=1e4)] | None = None
    """What that heater draws. Null allows up to 0.2 C."""
    sleep_s: Annotated[float, Field(ge=1, le=31 * 86_400)] | None = None
    """How long the node sleeps between reports, if it does so on purpose."""
    cells_per_block: Cells | None = None
    """How many cells each voltage in `cells_v` spans: 6 for 12 V lead-acid blocks. Null tells it from the readings."""
    equalise_v: Annotated[float, Field(ge=2.3, le=2.8)] | None = None
    """A lead-acid cell's voltage at 25 °C during an equalising charge, if the charger gives one."""
    current_wrap_a: Annotated[float, Field(ge=0.001, le=1e10)] | None = None
    """For an unsigned or wrapping current, the span after which it starts again, as reported: 655.36 for 16 bits of
    10 mA. It is unwrapped before sign and scale."""
    current_wrap_above_a: Annotated[float, Field(ge=0, le=1e10)] | None = None
    """A reported current above this has the span taken off. Null is half the span, which suits an unsigned one."""
    current_from: DeviceId | None = None
    """The device, such as a shunt, whose current is used in place of the pack's own."""
    current_hold_s: float = Field(default=90, ge=1, le=3600)
    """How long a current of that device stands. After that the pack's own is used, and an alarm is raised."""


class NewDevice(DeviceSettings):
    id: DeviceId
    """Also the node's MQTT user name."""
    chemistry: Chemistry
    cells: Cells
    """In series."""
    capacity_ah: CapacityAh
    """Rated."""
    profile: ProfileContent | None = None
    """The content of a profile file; without it, the chemistry's preset is the starting point."""
    simulated: bool = False
    """Labels the device on every page."""


class DeviceChange(DeviceSettings):
    """Only the keys that are given change. One that bears on the estimates is a correction, and recomputes the
    history of the present pack or sensor. For a new one, record an event."""

    chemistry: Chemistry | None = None
    cells: Cells | None = None
    capacity_ah: CapacityAh | None = None
    profile: ProfileContent | None = None
    """Null goes back to the preset."""
