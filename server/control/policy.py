"""What automatic control wants of the relays, and when it may say so. Pure functions of what is known."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, get_args

import msgspec

from packwatch.server.alarms.kinds import MEANINGS, Condition, Kind, Severity
from packwatch.server.control.capacity_steps import Step

Relay = Literal["charge", "discharge"]
RELAYS: tuple[Relay, ...] = get_args(Relay)

# Which relays a critical alarm opens. The other one is the way to recovery.
PROTECTIONS: dict[Kind, tuple[Relay, ...]] = {
    Kind.CELL_OVER_VOLTAGE: ("charge",),
    Kind.CHARGE_OVER_CURRENT: ("charge",),
    Kind.CHARGING_BELOW_FREEZING: ("charge",),
    Kind.CELL_UNDER_VOLTAGE: ("discharge",),
    Kind.DISCHARGE_OVER_CURRENT: ("discharge",),
    Kind.OVER_TEMPERATURE: RELAYS,
    Kind.FAST_TEMPERATURE_RISE: RELAYS,
}
RECOVERIES: dict[Kind, Relay] = {Kind.CELL_UNDER_VOLTAGE: "charge", Kind.CELL_OVER_VOLTAGE: "discharge"}

MARGIN_SIGMAS = 1.5  # the window is narrowed by this much of the error bar ...
MAX_MARGIN = 0.25  # ... but by no more than this share at each end, so that it never closes
LOST_SIGMA_PCT = 8.0  # with an error bar this wide, the next full charge is brought forward
FULL_PCT, FULL_SIGMA_PCT = 98.0, 2.0
BALANCING_S = 3600.0  # a planned full charge goes on this long once the pack is full
DAY_S = 86_400.0
LEAST_RETRY_S = 60.0


@dataclass(frozen=True, slots=True)
class Window:
    soc_min_pct: float
    soc_max_pct: float
    soc_hysteresis_pct: float
    dwell_s: float
    full_charge_every_days: float  # 0 for never


class Demand(msgspec.Struct, frozen=True):
    closed: bool
    reason: str
    urgent: bool = False  # a protection, which does not wait for the dwell time


class Plan(msgspec.Struct, frozen=True):
    """All that automatic control remembers."""

    last_full_s: float  # or else when control began
    high: bool = False  # the SOC has reached the top of the window, and not yet come back by the hysteresis
    low: bool = False
    full_charge: bool = False
    full_since_s: float | None = None
    demands: dict[Relay, Demand] = msgspec.field(default_factory=dict, name="wishes")  # as stored plans have it


@dataclass(frozen=True, slots=True)
class Override:
    closed: bool
    until_s: float


@dataclass(frozen=True, slots=True)
class LastCommand:
    closed: bool
    state: str
    at_s: float  # when it ended


def protections(conditions: Iterable[Condition]) -> dict[Relay, Condition]:
    """The relays that must not be closed, each with a reason."""
    critical = (condition for condition in conditions if condition.severity is Severity.CRITICAL)
    return {relay: condition for condition in critical for relay in PROTECTIONS.get(condition.kind, ())}


def next_plan(
    plan: Plan,
    window: Window,
    soc_pct: float,
    sigma_pct: float,
    conditions: Iterable[Condition],
    overrides: Mapping[Relay, Override],
    now_s: float,
    test_step: Step | None = None,
) -> Plan:
    """With a SOC of NaN, as during a recomputation, the window keeps its last verdict and protections still act."""
    if soc_pct == soc_pct:
        plan = _plan_full_charge(_place_in_window(plan, window, soc_pct, sigma_pct), window, soc_pct, sigma_pct, now_s)
    demands: dict[Relay, Demand] = {relay: Demand(True, "the SOC is inside the window") for relay in RELAYS}
    if plan.high:
        demands["charge"] = Demand(False, f"the SOC, with its error bar, has reached {window.soc_max_pct:g}%")
    if plan.low:
        demands["discharge"] = Demand(False, f"the SOC, with its error bar, has fallen to {window.soc_min_pct:g}%")
    if plan.full_charge:
        demands["charge"] = Demand(True, "a full charge is due, to balance the cells and anchor the estimate")
    if test_step in (Step.CHARGE, Step.RECHARGE):
        demands["charge"] = Demand(True, "a capacity test charges the pack to full")
    elif test_step is Step.DISCHARGE:
        demands = {relay: Demand(relay == "discharge", "a capacity test draws the pack down") for relay in RELAYS}
    critical = [condition for condition in conditions if condition.severity is Severity.CRITICAL]
    for condition in critical:
        if condition.kind in RECOVERIES:
            demands[RECOVERIES[condition.kind]] = Demand(
                True, f"to recover from {MEANINGS[condition.kind].title.lower()}"
            )
    for relay, override in overrides.items():
        if now_s < override.until_s:
            demands[relay] = Demand(override.closed, "a manual command overrides automatic control")
    for relay, condition in protections(critical).items():
        demands[relay] = Demand(False, f"protection: {MEANINGS[condition.kind].title.lower()}", urgent=True)
    return msgspec.structs.replace(plan, demands=demands)


def _place_in_window(plan: Plan, window: Window, soc_pct: float, sigma_pct: float) -> Plan:
    margin_pct = min(MARGIN_SIGMAS * sigma_pct, MAX_MARGIN * (window.soc_max_pct - window.soc_min_pct))
    top_pct = window.soc_max_pct - margin_pct - plan.high * window.soc_hysteresis_pct
    bottom_pct = window.soc_min_pct + margin_pct + plan.low * window.soc_hysteresis_pct
    high, low = window.soc_max_pct < 100 and soc_pct >= top_pct, window.soc_min_pct > 0 and soc_pct <= bottom_pct
    # In a narrow window the two can meet, and with both relays open nothing would ever change.
    return msgspec.structs.replace(plan, high=high and not low, low=low)


def _plan_full_charge(plan: Plan, window: Window, soc_pct: float, sigma_pct: float, now_s: float) -> Plan:
    is_full = soc_pct >= FULL_PCT and sigma_pct <= FULL_SIGMA_PCT
    age_s = now_s - plan.last_full_s
    if not window.full_charge_every_days:
        return msgspec.structs.replace(plan, full_charge=False, full_since_s=None)
    if not plan.full_charge:
        due = age_s >= window.full_charge_every_days * DAY_S or (sigma_pct > LOST_SIGMA_PCT and age_s >= DAY_S)
        return msgspec.structs.replace(plan, full_charge=due)
    if plan.full_since_s is None:
        return msgspec.structs.replace(plan, full_since_s=now_s if is_full else None)
    if now_s - plan.full_since_s >= BALANCING_S:
        return msgspec.structs.replace(plan, full_charge=False, full_since_s=None, last_full_s=now_s)
    return plan


def should_command(
    demand: Demand, reported: bool | None, last: LastCommand | None, dwell_s: float, now_s: float
) -> bool:
    """Whether to send a command for the demand now."""
    if last and last.state in ("pending", "sent"):
        return demand.urgent and last.closed
    believed = reported if reported is not None else not last or last.closed
    if believed == demand.closed:
        return False
    if last is None or demand.urgent:
        return True
    if demand.closed and last.closed and last.state == "confirmed":
        return False  # the BMS has opened it since, and knows why
    return now_s - last.at_s >= (dwell_s if last.state == "confirmed" else max(dwell_s, LEAST_RETRY_S))
