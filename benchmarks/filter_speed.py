"""Cell steps a second of filterpy's EKF, `ekf` and `aekf`, in processor time. Run: python benchmarks/filter_speed.py"""

import time
import timeit
from collections.abc import Callable

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from packwatch.devices.presets import preset
from packwatch.devices.profile import OcvCurve
from packwatch.devices.series import Floats, Series
from packwatch.devices.simulator import PackSpec, Vehicle, simulate
from packwatch.server.estimation.method import OUTPUTS, Pack
from packwatch.server.estimation.methods import method_class

CELLS, CAPACITY_AH, DAYS = 16, 100.0, 2
PERIODS_S = (1.0, 5.0)  # `aekf` gathers readings between its corrections, so closer ones cost it less each
FILTERPY_ROWS = 5000
REPEATS = 5


def filterpy_ekf(
    time_s: Floats, rate_c: Floats, volts: Floats, ocv: OcvCurve, circuit: tuple[float, float, float], soc_pct: float
) -> Floats:
    """One cell's SOC by the DCC-EKF paper's filter, sharing no code with ours. The circuit is R0, R1 and tau."""
    series_ohm_ah, rc_ohm_ah, rc_time_s = circuit
    knots_pct, knots_v = np.array(ocv.soc_pct), np.array(ocv.voltage_v)
    slopes = np.diff(knots_v) / np.diff(knots_pct)
    ekf = ExtendedKalmanFilter(dim_x=2, dim_z=1)
    ekf.x, ekf.P, ekf.Q, ekf.R = np.array([[soc_pct], [0.0]]), np.eye(2), np.diag([0.25, 0.0]), np.array([[1e-5]])

    def jacobian(x: Floats) -> Floats:
        return np.array([[slopes[knots_pct[1:-1].searchsorted(x[0, 0], "right")], 1.0]])

    def terminal_v(x: Floats, rate: float) -> Floats:
        return np.interp(x[0, 0], knots_pct, knots_v) + x[1:] + series_ohm_ah * rate

    estimates = np.empty(len(time_s))
    for row, step_s in enumerate(np.diff(time_s, prepend=time_s[0])):
        decay = np.exp(-step_s / rc_time_s)
        ekf.F, ekf.B = np.array([[1, 0], [0, decay]]), np.array([[step_s / 36], [rc_ohm_ah * (1 - decay)]])
        ekf.predict(rate_c[row])
        ekf.update(volts[row], jacobian, terminal_v, hx_args=(rate_c[row],))
        ekf.P[0, 1] = ekf.P[1, 0] = 0.0
        estimates[row] = ekf.x[0, 0]
    return estimates


def best_s(work: Callable[[], object]) -> float:
    work()  # compiles it, or loads it
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=REPEATS))


def report(name: str, pack: Pack, series: Series, filterpy_rate: float) -> None:
    kind, out = method_class(name), np.empty((len(series), OUTPUTS))
    rate = len(series) * CELLS / best_s(lambda: kind(pack).advance(series, 0, len(series), out))

    def row_by_row() -> None:
        method = kind(pack)
        for row in range(len(series)):
            method.advance(series, row, row + 1, out)

    row_us = 1e6 * best_s(row_by_row) / len(series)
    print(f"{name:10}{rate:14,.0f} cell steps/s {rate / filterpy_rate:7,.0f} times; {row_us:.1f} µs for a lone row")


def compare(period_s: float) -> None:
    print(f"Readings {period_s:g} s apart")
    pack = Pack(preset("nmc"), CAPACITY_AH, CELLS)
    spec = PackSpec(chemistry="nmc", cells=CELLS, capacity_ah=CAPACITY_AH, period_s=period_s, load=Vehicle())
    series = simulate(spec, DAYS).series
    part = series[:FILTERPY_ROWS]
    cell = part.time_s, part.current_a / CAPACITY_AH, part.cells_v[:, 0], pack.profile.ocv, (0.05, 0.05, 60.0), 60.0
    filterpy_rate = FILTERPY_ROWS / best_s(lambda: filterpy_ekf(*cell))
    print(f"{'filterpy':10}{filterpy_rate:14,.0f} cell steps/s")
    for name in ("ekf", "aekf-1rc", "aekf"):
        report(name, pack, series, filterpy_rate)


if __name__ == "__main__":
    for period_s in PERIODS_S:
        compare(period_s)
