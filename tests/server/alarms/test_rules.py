import numpy as np
import pytest

from packwatch.devices.presets import CHEMISTRIES, preset
from packwatch.server.alarms.evaluator import RuleEvaluator
from packwatch.server.alarms.kinds import MEANINGS, Kind
from packwatch.server.alarms.rules import default_rules
from packwatch.server.estimation.rollup import CHANNELS
from tests.support.bench import cell

HOT = {"temps_c": [28]}


def rule(bench, kind, **scope):
    found = {each["kind"]: each for each in bench.items("/alarm-rules", **scope)}[kind]
    return found["warning"], found["warning_clear"], found["hold_s"], found["source"]


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_every_chemistry_has_ordered_defaults_that_allow_a_full_cycle(chemistry):
    rules, profile = default_rules(chemistry), preset(chemistry)
    assert {*rules, Kind.NOT_SUPERVISED} == set(MEANINGS) == set(Kind)
    assert (
        rules[Kind.CELL_UNDER_VOLTAGE].critical
        <= profile.empty_v
        < profile.full_v
        < rules[Kind.CELL_OVER_VOLTAGE].critical
    )
    for kind, each in rules.items():
        if MEANINGS[kind].unit:
            sign = -1 if MEANINGS[kind].falling else 1
            assert sign * each.warning_clear < sign * each.warning < sign * each.critical > sign * each.critical_clear


def test_a_device_s_changes_lie_on_its_site_s_and_take_effect_at_once(bench):
    for device, site in (("shed", "Hill"), ("barn", "Hill"), ("van", "Road")):
        bench.enrol(device, site=site)
        bench.play(HOT, device=device)
    assert bench.api.put("/alarm-rules/over_temperature?site=Hill", json={"warning": 25}).is_success
    assert bench.api.put("/alarm-rules/over_temperature?device=barn", json={"hold_s": 600}).is_success
    assert rule(bench, "over_temperature", device="barn") == (25, 22, 600, "device")
    assert rule(bench, "over_temperature", device="van") == (50, 47, 3, "default")
    for device in ("shed", "barn", "van"):
        bench.play((2, HOT), device=device)
    assert bench.alarms("device", state="active") == [("shed",)]
    bench.api.delete("/alarm-rules/over_temperature?site=Hill")
    bench.play((2, HOT))
    assert bench.alarms(state="active") == []


def test_switching_a_rule_off_clears_its_alarms(bench):
    bench.enrol()
    bench.play({"faults": ["x"]})
    bench.api.put("/alarm-rules/bms_fault?device=shed", json={"enabled": False})
    assert bench.alarms("state") == [("cleared",)]
    bench.play({"faults": ["x"]})
    assert bench.alarms("state") == [("cleared",)]


def test_a_rule_that_makes_no_sense_is_refused(bench):
    bench.enrol()
    for path, body, cause in [
        ("cell_over_voltage?site=Hill", {"warning": 3.6}, "depends on the chemistry"),
        ("cell_over_voltage?device=shed", {"warning": 3.9}, "warning (3.9) cannot lie above critical (3.7)"),
        ("low_soc?device=shed", {"warning_clear": 10}, "warning_clear (10) cannot lie below warning (15)"),
        ("bms_fault?device=shed", {"warning": 1}, "bms_fault has no warning"),
        ("low_soc", {"warning": 10}, "name a device or a site"),
    ]:
        response = bench.api.put(f"/alarm-rules/{path}", json=body)
        assert (response.status_code, cause in response.json()["detail"]) == (422, True), response.text
    assert rule(bench, "cell_over_voltage", device="shed")[-1] == "default"


@pytest.mark.parametrize("seed", range(5))
def test_batching_and_restarts_change_no_alarm(seed):
    rng = np.random.default_rng(seed)
    time_s, rows = rng.exponential(3, 600).cumsum(), np.full((600, len(CHANNELS) + 2), np.nan)
    rows[:, -2:] = rng.choice([2.4, 3.3, 3.6, 3.68, 3.9, np.nan], (150, 2)).repeat(4, axis=0)
    relays, flags = np.ones((600, 2)), np.zeros(600, np.int16)

    def events(cuts):
        found, evaluator = [], RuleEvaluator(default_rules("lfp"), 100)
        for start, stop in zip((0, *cuts), (*cuts, 600), strict=True):
            evaluator = RuleEvaluator(
                default_rules("lfp"), 100, evaluator.conditions(), evaluator.state if evaluator.timing else None
            )
            for at_s in evaluator.advance(time_s, rows, relays, flags, start, stop):
                found.append((at_s, [(each.kind, each.severity, each.cell) for each in evaluator.conditions()]))
        return found

    assert events(sorted(set(rng.integers(1, 600, 80).tolist()))) == events([]) != []


@pytest.mark.parametrize(
    ("pack", "over_v", "under_v"),
    [
        ({"chemistry": "lco", "full_v": 4.35}, 4.38, 3.2),
        ({"chemistry": "nmc", "full_v": 4.1, "empty_v": 2.5}, 4.15, 2.7),
        ({"chemistry": "lfp", "full_v": 3.6, "empty_v": 3.0}, 3.65, 3.05),
        ({"chemistry": "sodium-ion", "full_v": 3.95, "empty_v": 1.8}, 4.0, 1.85),
    ],
)
def test_the_voltage_alarms_follow_a_packs_own_limits(bench, pack, over_v, under_v):
    bench.enrol(**pack)
    warnings_v = [rule(bench, kind, device="shed")[0] for kind in ("cell_over_voltage", "cell_under_voltage")]
    assert warnings_v == [over_v, under_v]
    bench.play((3, {"cells_v": [over_v - 0.01] * 4}))
    assert bench.alarms() == []
    bench.play((3, {"cells_v": [over_v + 0.01] * 4}))
    assert bench.alarms("kind", "limit") == [("cell_over_voltage", over_v)]


@pytest.mark.parametrize(
    ("kind", "strict", "before", "after", "message"),
    [
        ("over_temperature", {"warning": 10}, {"temps_c": [21.5]}, {"temps_c": [21.9]}, "the limit is 10 °C"),
        ("cell_under_voltage", {"warning": 3.29}, cell(2, 3.27), cell(2, 3.26), "the limit is 3.29 V"),
        ("discharge_over_current", {"warning": 0.02}, {"current_a": -5.0}, {"current_a": -6.0}, "2 A"),
    ],
)
def test_an_alarm_that_a_relaxed_rule_ends_keeps_the_limit_that_raised_it(bench, kind, strict, before, after, message):
    bench.enrol()
    assert bench.api.put(f"/alarm-rules/{kind}?device=shed", json=strict | {"hold_s": 10}).is_success
    bench.play((5, before))
    ((limit,),) = bench.alarms("limit", kind=kind, state="active")
    assert bench.api.delete(f"/alarm-rules/{kind}?device=shed").is_success
    bench.play((15, after))
    (alarm,) = bench.alarms(kind=kind, state="cleared")
    assert alarm["limit"] == limit and message in alarm["message"]
