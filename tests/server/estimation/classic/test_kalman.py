from dataclasses import replace

import msgspec
import numpy as np
import pytest

from benchmarks.filter_speed import filterpy_ekf
from packwatch.devices.logs import read_log
from packwatch.devices.presets import preset
from packwatch.devices.series import Series
from packwatch.server.estimation.classic import kalman
from packwatch.server.estimation.classic.pulse_test import fit_one_rc
from tests.support.cells import RC_OHM, RC_TIME_S, SERIES_OHM, driven, ideal, run
from tests.support.tools import shared_data

BENT = ideal(soc_pct=(0, 10, 45, 60, 100), voltage_v=(3.1, 3.5, 3.65, 3.8, 4.1))
DRIVE = [(60, -1.5), (30, 0.5), (30, 0)] * 25


def noisy_drive(sigma_v):
    series = driven(DRIVE, 80, profile=BENT)
    return replace(series, pack_v=series.pack_v + np.random.default_rng(0).normal(0, sigma_v, len(series)))


def test_filterpy_confirms_the_numbers_of_ekf():
    series = noisy_drive(0.003)
    circuit = SERIES_OHM, RC_OHM, RC_TIME_S
    expected_pct = filterpy_ekf(series.time_s, series.current_a, series.pack_v, BENT.ocv, circuit, 50.0)
    np.testing.assert_allclose(run("ekf", series, BENT, 50)[1], expected_pct, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["ekf", "aekf-1rc"])
def test_the_filter_recovers_from_a_wrong_start(name):
    series = noisy_drive(0.002)
    errors_pct = run(name, series, BENT, initial_soc_pct=50)[1] - 100 * series.soc_ref
    assert abs(errors_pct[series.time_s > 900]).max() < 1.5


@pytest.mark.parametrize("sigma_v", [0.004, 0.02])
def test_aekf_1rc_learns_the_noise_of_the_voltage(sigma_v):
    method, _, _ = run("aekf-1rc", noisy_drive(sigma_v), BENT)
    assert np.sqrt(method.state[kalman.FIRST_FILTER + kalman.R_VOLTAGE]) == pytest.approx(sigma_v, rel=0.3)


def test_dcc_ekf_is_the_filter_for_three_minutes_and_then_a_count():
    series = noisy_drive(0.003)
    soc_pct, handover = run("dcc-ekf", series, BENT)[1], 90
    np.testing.assert_array_equal(soc_pct[: handover + 1], run("ekf", series, BENT)[1][: handover + 1])
    np.testing.assert_allclose(np.diff(soc_pct[handover:]), 100 * np.diff(series.soc_ref[handover:]), atol=1e-9)


def test_the_pack_follows_its_lowest_and_highest_cell():
    series = Series.of(np.arange(900), current_a=np.zeros(900), cells_v=np.tile([3.3, 3.5, 3.5], (900, 1)))
    assert run("ekf", series, cells=3)[1][-1] == pytest.approx(100 * 20 / (20 + 60), abs=0.05)


def test_least_squares_recovers_the_circuit_and_the_filter_then_uses_it():
    series = driven([(600, 0), (360, -1)] * 8 + [(600, 0)], 90, rc_ohm=lambda _: 0.09)
    one_rc = fit_one_rc([series], ideal(), 1.0, 1)
    for table, truth in zip(one_rc.tables, (SERIES_OHM, 0.09, RC_TIME_S), strict=True):
        np.testing.assert_allclose(table, truth, rtol=0.1)
    fitted, derived = (
        abs(run("ekf", series, profile)[1] - 100 * series.soc_ref).max() for profile in (ideal(one_rc=one_rc), ideal())
    )
    assert fitted < 1 < 4 < derived


def test_a_drive_is_no_pulse_test():
    assert fit_one_rc([driven([(600, 0), *DRIVE], 80)], ideal(), 1.0, 1) is None


def test_measured_pulses_show_more_resistance_in_the_cold():
    logs = [read_log(shared_data(f"lg-18650hg2/hppc_{name}.csv.gz")).series for name in ("m10C", "40C")]
    one_rc = fit_one_rc(logs, preset("nmc"), 2.7807, 1)
    assert msgspec.json.decode(msgspec.json.encode(one_rc), type=type(one_rc)) == one_rc
    assert one_rc.temperature_c == (-10, 40)
    assert one_rc.series_ohm_ah[0][5] > 2 * one_rc.series_ohm_ah[1][5] > 0.05
