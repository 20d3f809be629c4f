import msgspec
import numpy as np
import pytest

from packwatch.devices.errors import PackwatchError
from packwatch.devices.method_parameters import Compensators, VoltageCurve
from packwatch.devices.presets import preset
from packwatch.devices.profile import dump_profile, parse_profile
from packwatch.devices.series import Series
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.voltage.discharges import find_discharges
from packwatch.server.estimation.voltage.estimator import moving_average
from packwatch.server.estimation.voltage.fitting import NoFit, compensate, fit_reference, refit_compensators
from packwatch.server.estimation.voltage.searches import SEARCHES
from tests.support.cells import ideal, run

NMC = preset("nmc")
STEP_S, DISCHARGE_ROWS, REST_ROWS = 20.0, 360, 200


def falling(first_pct=100, last_pct=0):
    soc_pct = np.linspace(first_pct, last_pct, DISCHARGE_ROWS)
    return np.interp(soc_pct, NMC.ocv.soc_pct, NMC.ocv.voltage_v) - 0.08, soc_pct / 100


def cycle(gain=1.0, first_pct=100, last_pct=0):
    """A rest, a discharge, a rest and a charge."""
    volts, _ = falling(first_pct, last_pct)
    return gain * np.concatenate(
        [np.full(REST_ROWS, volts[0] + 0.08), volts, np.full(50, volts[-1] + 0.2), volts[::-2] + 0.08]
    )


def logged(*volts, soc_ref=None):
    joined = np.concatenate(volts)
    noise_v = np.random.default_rng(0).normal(0, 0.001, len(joined))
    return Series.of(STEP_S * np.arange(len(joined)), pack_v=joined + noise_v, soc_ref=soc_ref)


@pytest.fixture(scope="module")
def fleet():
    return fit_reference([logged(cycle(), cycle())], NMC, 1.0, 1)


@pytest.mark.parametrize(
    ("reading", "pre", "post", "expected_pct"),
    [
        (22.4, 1, 1, 0.3),
        (10, 1, 1, 0.3),
        (26.4, 1, 1, 62.5),
        (29.6, 1, 1, 100),
        (24, 1.1, 0.9, 56.3),
        (29.6, 1, 0.9, 92.7),
    ],
)
def test_the_paper_s_cubic_gives_its_figures(reading, pre, post, expected_pct):
    cubic = -0.00364776, 0.28200477, -7.07657266, 58.01836147
    curve = VoltageCurve(voltage_v=(22.4, 30), cubic=cubic, compensators=Compensators(pre=pre, post=post))
    _, soc_pct, _ = run("voltage", Series.of([0], pack_v=[reading]), ideal(voltage_curve=curve))
    assert soc_pct[0] == pytest.approx(expected_pct, abs=0.3)


@pytest.mark.parametrize("step_s", [0.5, 5, 10])
def test_the_average_spans_fifty_seconds_at_any_sampling_rate(step_s):
    time_s = np.arange(0, 200, step_s)
    average_v = moving_average(time_s, 3.0 + (time_s > 100))
    assert np.interp([100, 120, 150], time_s, average_v) == pytest.approx([3, 3.4, 4])


def test_a_charger_is_told_by_the_voltage_and_a_wild_sample_is_not_one():
    def report(*levels):
        method, _, _ = run("voltage", logged(*(np.full(rows, volts) for rows, volts in levels)))
        return msgspec.json.decode(msgspec.json.encode(method.report()))

    quiet = (20, 3.7), (1, 4.2), (20, 3.7)
    assert report(*quiet)["charger_plugged"] is None
    plugged = report(*quiet, (9, 3.8))
    assert (plugged["charger_plugged"], plugged["charger_since_s"]) == (True, 45 * STEP_S)
    unplugged = report(*quiet, (9, 3.8), (9, 3.7))
    assert (unplugged["charger_plugged"], unplugged["charger_changes"]) == (False, 1)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("search", SEARCHES)
def test_each_search_finds_a_sensor_s_gain(fleet, search, joint):
    fit = compensate([logged(cycle(1.027))], fleet, 1, search, joint)
    assert (fit.compensators.pre, fit.compensators.post) == pytest.approx((1 / 1.027, 1), abs=0.004)
    assert fit.before_pct > 5 > 0.4 > fit.after_pct
    assert parse_profile(dump_profile(fit.profile)) == fit.profile
    volts, soc = falling()
    assert abs(run("voltage", logged(1.027 * volts), fit.profile)[1] - 100 * soc)[5:].mean() < 0.4


def test_annealing_leaves_a_dip_that_holds_hill_climbing():
    def cost(value):
        return min(0.5 + 10 * abs(value - 1.01), 10 * abs(value - 0.9))

    assert [search(cost) for search in SEARCHES.values()] == [0.9, 1.01, 0.9]


def test_only_complete_discharges_are_found_and_without_the_rest_before_them(fleet):
    volts = falling()[0]
    paused = np.concatenate([cycle()[:REST_ROWS], volts[:180], np.full(90, volts[180] + 0.08), volts[180:]])
    unseen = cycle()
    unseen[REST_ROWS - 20 : REST_ROWS + 100] = np.nan
    history = logged(cycle(), cycle(last_pct=30), unseen, paused, cycle(first_pct=70))
    (found,) = find_discharges(history, fleet, 1)
    assert found.soc_pct == pytest.approx(np.interp(found.time_s / STEP_S - REST_ROWS, [0, 359], [100, 0]), abs=0.6)


def test_a_refit_follows_the_newest_discharges_and_is_judged_on_others(fleet):
    fit = refit_compensators(logged(*[cycle(1.01)] * 6, *[cycle(1.0)] * 2, *[cycle(0.995)] * 6), Pack(fleet, 1.0, 1))
    assert (fit.discharges, fit.held_back, fit.better) == (6, 2, True)
    assert fit.compensators.pre == pytest.approx(1 / 0.995, abs=0.001)


def test_a_refit_that_predicts_worse_is_not_better(fleet):
    fit = refit_compensators(logged(cycle(0.99), cycle(0.99), cycle()), Pack(fleet, 1.0, 1))
    assert fit.after_pct > fit.before_pct
    assert not fit.better


@pytest.mark.parametrize("volts", [[], [np.nan] * 99, [3.7] * 99, cycle(last_pct=40)])
def test_without_a_complete_discharge_nothing_is_fitted(fleet, volts):
    assert isinstance(refit_compensators(logged(volts), Pack(fleet, 1.0, 1)), NoFit)
    with pytest.raises(PackwatchError, match="no complete discharge"):
        compensate([logged(volts)], fleet, 1)


def test_a_device_with_only_a_preset_is_fitted_to_the_rested_curve():
    fit = refit_compensators(logged(*[cycle()] * 3), Pack(NMC, 1.0, 1))
    assert fit.after_pct < fit.before_pct / 3
    assert parse_profile(dump_profile(fit.profile)) == fit.profile


def test_a_curve_needs_half_of_the_range():
    volts, soc = falling(100, 70)
    with pytest.raises(PackwatchError, match="only 30 points"):
        fit_reference([logged(volts, soc_ref=soc)], NMC, 1.0, 1)
