import math

import pytest

from packwatch.server.alarms.kinds import Condition, Kind, Severity
from packwatch.server.control.policy import Demand, LastCommand, Override, Plan, Window, next_plan, should_command

DAY_S = 86400
WINDOW = Window(soc_min_pct=20, soc_max_pct=80, soc_hysteresis_pct=5, dwell_s=300, full_charge_every_days=7)


def wanted(steps, conditions=(), overrides=None):
    """For steps of time, SOC and sigma, a letter for each closed relay."""
    plan, closed = Plan(0), []
    for now_s, soc_pct, sigma_pct in steps:
        plan = next_plan(plan, WINDOW, soc_pct, sigma_pct, conditions, overrides or {}, now_s)
        closed.append("".join(relay[0] for relay, demand in plan.demands.items() if demand.closed))
    return closed


def test_the_window_has_hysteresis_at_both_ends():
    socs = [79, 80, 76, math.nan, 74, 21, 20, 24, 26]
    assert wanted((0, soc, 0) for soc in socs) == ["cd", "d", "d", "d", "cd", "cd", "c", "c", "cd"]


def test_the_error_bar_narrows_the_window_but_never_shuts_it():
    assert wanted([(0, 78, 1), (0, 78, 2), (0, 50, 40), (0, 23, 2)]) == ["cd", "d", "cd", "c"]


def test_a_full_charge_is_allowed_when_due_and_ends_an_hour_after_full():
    week_s = 7 * DAY_S
    steps = [
        (week_s - 1, 85, 1),
        (week_s, 85, 1),
        (week_s + 100, 99, 1),
        (week_s + 3600, 100, 1),
        (week_s + 3700, 100, 1),
    ]
    assert wanted([*steps, (2 * week_s, 85, 1)]) == ["d", "cd", "cd", "cd", "d", "d"]


def test_a_lost_estimate_brings_the_full_charge_forward():
    assert wanted([(DAY_S, 79, 2), (DAY_S, 79, 9)]) == ["d", "cd"]


def test_an_empty_cell_can_charge_whatever_the_estimate_says():
    assert wanted([(0, 95, 1)], [Condition(Kind.CELL_UNDER_VOLTAGE, Severity.CRITICAL)]) == ["c"]


def test_a_protection_beats_an_override_and_a_warning_opens_nothing():
    overrides = {"charge": Override(True, 100)}
    assert wanted([(0, 50, 1)], [Condition(Kind.OVER_TEMPERATURE, Severity.CRITICAL)], overrides) == [""]
    assert wanted([(0, 50, 1)], [Condition(Kind.OVER_TEMPERATURE, Severity.WARNING)], overrides) == ["cd"]


@pytest.mark.parametrize(
    ("demand", "reported", "last", "expected"),
    [
        (Demand(False, ""), True, LastCommand(True, "confirmed", -299), False),
        (Demand(False, ""), True, LastCommand(True, "confirmed", -300), True),
        (Demand(False, "", urgent=True), True, LastCommand(True, "confirmed", -1), True),
        (Demand(False, "", urgent=True), True, LastCommand(False, "sent", 0), False),
        (Demand(False, "", urgent=True), False, LastCommand(True, "sent", 0), True),
        (Demand(True, ""), False, LastCommand(True, "confirmed", -DAY_S), False),  # the BMS has opened it
        (Demand(True, ""), False, LastCommand(True, "expired", -300), True),
        (Demand(True, ""), None, None, False),
        (Demand(True, ""), None, LastCommand(False, "expired", -300), True),
    ],
)
def test_when_a_command_may_go_out(demand, reported, last, expected):
    assert should_command(demand, reported, last, 300, 0) is expected
