"""What callers are told about devices."""

from datetime import datetime
from typing import Any

from packwatch.server.history.schemas import ReadingView
from packwatch.server.registry.schemas import Control, PackCondition
from packwatch.server.schema import Label, Output, Paging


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
