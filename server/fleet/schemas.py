"""What callers may ask about devices and the fleet, and what they are told."""

from datetime import datetime
from enum import StrEnum
from typing import Any, Literal

from pydantic import Field

from packwatch.server.history.schemas import ReadingView
from packwatch.server.registry.schemas import Control, PackCondition
from packwatch.server.schema import Input, Label, Output, Paging


class DeviceQuery(Paging):
    site: Label | None = None


class DeviceView(Output):
    id: str
    name: str
    site: str
    chemistry: str
    cells: int
    capacity_ah: float
    """Rated."""
    condition: PackCondition | None
    empty_v: float | None
    """As given; null where the profile's own holds."""
    full_v: float | None
    format: str
    topic_prefix: str
    format_options: dict[str, Any]
    relays: list[str]
    """Those that its firmware takes commands for."""
    control: Control
    soc_min_pct: float
    soc_max_pct: float
    soc_hysteresis_pct: float
    dwell_s: float
    full_charge_every_days: float
    method: str
    compare: list[str]
    learn: bool
    initial_soc_pct: float | None
    current_sign: int
    current_scale: float
    current_offset_a: float
    voltage_scale: float
    voltage_offset_v: float
    publish_estimate: bool
    simulated: bool
    created_at: datetime
    has_key: bool
    has_profile: bool
    """Whether a profile was given in place of the preset."""
    online: bool
    seen_at: datetime | None
    """When a new reading last arrived."""
    period_s: float | None
    """How often the node reports, as observed."""
    estimated_at: datetime | None
    """The time of the reading that the estimates below belong to."""
    soc_pct: float | None
    soc_sigma_pct: float | None
    cc_soc_pct: float | None
    """By plain charge counting."""
    soh_pct: float | None
    """Null until the pack's own readings have measured it."""
    learned_capacity_ah: float | None
    latest: ReadingView | None
    node: str | None
    broker: str | None
    probe_names: list[str]
    ignored_probes: list[int]
    ignored_faults: list[str]
    has_heater: bool
    heater_a: float | None
    sleep_s: float | None
    cells_per_block: int | None
    equalise_v: float | None
    clock_skew_s: float | None
    """How far the node's clock is ahead of the server's; negative if behind. Null until live readings have shown it."""
    current_wrap_a: float | None
    current_wrap_above_a: float | None
    current_from: str | None
    current_hold_s: float


class ProblemView(Output):
    code: str
    refused: bool
    """False where the reading was stored all the same."""
    count: int
    last_at: datetime
    reason: str
    """For the latest case."""


class DeviceDetail(DeviceView):
    report: dict[str, Any] | None
    """Per-cell figures, and what the estimate rests on."""
    estimation_error: str | None
    recomputing: bool
    """The worker is still going through older readings."""
    refused_messages: int
    problems: list[ProblemView]
    corrections_reach_back_to: datetime | None
    """Retention has removed older readings, so a corrected setting leaves the history before this as it is."""
    bank: str | None
    """The id of the bank that it is a pack of."""
    shunt_of_pack: str | None
    """The id of the pack that takes its current from this device."""
    shunt_of_bank: str | None


class State(StrEnum):
    """From worst to best. A pack is in the first that applies."""

    # Alarms have a State too, so the released OpenAPI description names this one by its module.
    __module__ = "packwatch.server.fleet.overview"

    CRITICAL = "critical"
    WARNING = "warning"
    OFFLINE = "offline"
    WAITING = "waiting"
    OK = "ok"


class FleetQuery(Input):
    q: Label = ""
    """Part of an id, a name or a site."""
    site: Label | None = None
    state: State | Literal["attention"] | None = None
    """`attention` is critical, warning or offline. It narrows the list of packs, but not the totals."""
    sort: Literal["state", "name", "soc", "health", "power", "age"] = "state"
    descending: bool = False
    page: int = Field(default=1, ge=1, le=1_000_000)
    """Past the end, the last page is given."""
    per_page: int = Field(default=50, ge=1, le=500)


class Distribution(Output):
    from_pct: float
    step_pct: float
    packs: list[int]
    """In each bin. The first and the last also count all beyond them."""


class Totals(Output):
    packs: int
    online: int
    states: dict[State, int]
    stored_wh: float
    """Of the packs that are online: SOC times learned capacity times the chemistry's mean voltage."""
    capacity_wh: float
    charging_w: float
    discharging_w: float
    soc: Distribution
    health: Distribution


class PackSummary(Output):
    id: str
    name: str
    site: str
    simulated: bool
    state: State
    reason: str
    """Why it is in that state; empty if all is well."""
    alarms: int
    """Active ones, apart from being offline. The reason names the worst."""
    handled: bool
    """It has such alarms, and all are acknowledged or shelved."""
    online: bool
    stale: bool
    """The newest reading is too old to show the present."""
    reading_ts: datetime | None
    soc_pct: float | None
    soc_sigma_pct: float | None
    soh_pct: float | None
    soh_sigma_pct: float | None
    power_w: float | None
    charge_closed: bool | None
    discharge_closed: bool | None
    soc_trend_pct: list[float | None]
    """The last 24 hours in steps of 30 minutes; null where there is no reading."""
    is_shunt: bool
    """It measures another pack or a bank, so the totals of energy and power leave it out."""


class Overview(Output):
    totals: Totals
    sites: list[str]
    """All in the fleet, whatever the filters."""
    matching: int
    page: int
    pages: int
    packs: list[PackSummary]
