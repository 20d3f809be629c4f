from dataclasses import replace

import numpy as np
import pytest

from packwatch.devices.series import Series
from tests.support.cells import FLAT, driven, ideal, run


def steady(span_s, current_a, volts, temperature_c=25.0):
    time_s = np.arange(0, span_s + 1, 10.0)
    values = {"current_a": current_a, "pack_v": volts, "temperature_c": temperature_c}
    return Series.of(time_s, **{name: np.full(len(time_s), value) for name, value in values.items()})


def test_cc_starts_from_the_first_voltage_and_loses_charge_only_on_the_way_in():
    _, soc_pct, _ = run("cc", driven([(720, 1), (360, -1)], 40), ideal(charge_efficiency_pct=90))
    assert soc_pct[[0, 360, -1]] == pytest.approx([40, 58, 48])


def test_cc_corrects_a_wrong_start_after_a_quarter_of_an_hour_at_rest():
    _, soc_pct, _ = run("cc", steady(900, 0, 3.8), initial_soc_pct=30)
    assert soc_pct[-2:] == pytest.approx([30, 70])


def test_cc_takes_no_anchor_from_a_flat_curve():
    _, soc_pct, sigma_pct = run("cc", steady(7200, 0, 3.608), FLAT, initial_soc_pct=30)
    assert soc_pct[-1] == 30
    assert sigma_pct[-1] > sigma_pct[0]


@pytest.mark.parametrize(
    ("current_a", "volts", "temperature_c", "expected_pct"),
    [(0.04, 4.2, 25, 100), (0.6, 4.2, 25, 51), (-0.3, 2.99, 25, 0), (-1.2, 2.99, 25, 48), (-0.3, 2.99, -10, 49.5)],
)
def test_cc_anchors_at_an_end_only_when_the_load_cannot_explain_the_voltage(
    current_a, volts, temperature_c, expected_pct
):
    _, soc_pct, _ = run("cc", steady(60, current_a, volts, temperature_c), initial_soc_pct=50)
    assert soc_pct[-1] == pytest.approx(expected_pct)


def test_cc_counts_nothing_across_a_gap_and_says_that_it_is_lost():
    series = Series.of([0, 86400], current_a=[-0.1, -0.1], pack_v=[np.nan, np.nan])
    _, soc_pct, sigma_pct = run("cc", series, initial_soc_pct=60)
    assert soc_pct[-1] == 60
    assert sigma_pct[-1] >= 30


@pytest.mark.parametrize("current_a", [1, -1])
def test_ocv_holds_its_figure_until_a_rest_then_reads_the_curve_of_the_last_direction(current_a):
    series = driven([(720, current_a), (1000, 0)], 50)
    series = replace(series, pack_v=series.pack_v + 0.03 * current_a * (series.time_s > 0))
    _, soc_pct, sigma_pct = run("ocv", series, ideal(hysteresis_v=0.03))
    assert soc_pct[series.time_s < 1620] == pytest.approx(50)
    assert sigma_pct[360] >= 20
    assert soc_pct[-1] == pytest.approx(50 + 20 * current_a, abs=0.01)
    assert sigma_pct[-1] < 2
