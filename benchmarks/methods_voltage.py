"""`voltage` on NASA cells: one cell's curve, ported to a sibling whose sensor reads 2.7% high, and through its ageing.

Run from the checkout: python benchmarks/methods_voltage.py
"""

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from packwatch.devices.logs import read_log
from packwatch.devices.presets import preset
from packwatch.devices.profile import Profile
from packwatch.devices.series import Series
from packwatch.server.estimation.method import SOC_PCT, SOC_SIGMA_PCT, Pack
from packwatch.server.estimation.pipeline import estimate_series
from packwatch.server.estimation.voltage.fitting import CompensatorFit, compensate, fit_reference, refit_compensators
from packwatch.server.estimation.voltage.searches import SEARCHES

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
CAPACITY_AH, GAIN = 2.0, 1.027
CYCLE_S = 20_000.0
HISTORY_CYCLES = 8


def cycles(folder: str, numbers: Iterable[int]) -> list[Series]:
    return [read_log(DATA / folder / f"discharge_{number:03}.csv.gz").series for number in numbers]


def under_load(logs: list[Series], gain: float = GAIN) -> list[Series]:
    loaded = [log[(log.current_a < -1) & np.isfinite(log.soc_ref)] for log in logs]
    return [Series.of(log.time_s, pack_v=gain * log.pack_v, soc_ref=log.soc_ref) for log in loaded]


def judged(profile: Profile, log: Series) -> tuple[float, float]:
    """The RMSE after the first minute, and the share of errors within two sigma."""
    out = estimate_series(log, Pack(profile, CAPACITY_AH, 1), "voltage")
    settled = log.time_s > log.time_s[0] + 60
    errors_pct = abs(out[:, SOC_PCT] - 100 * log.soc_ref)[settled]
    return np.sqrt(np.mean(errors_pct**2)), np.mean(errors_pct <= 2 * out[settled, SOC_SIGMA_PCT])


def show(name: str, results: list[tuple[float, float]]) -> None:
    rmse_pct, covered = np.mean(results, axis=0)
    print(f"{name:36}RMSE {rmse_pct:5.2f}, within two sigma {covered:.0%}")


def main() -> None:
    life = cycles("nasa-b0006", range(1, 169))
    fleet, own = under_load(cycles("nasa-b0005", range(2, 7)), 1.0), under_load(life)
    for shape in ("cubic", "table"):
        reference = fit_reference(fleet, preset("nmc"), CAPACITY_AH, 1, cubic=shape == "cubic")
        show(f"{shape}, uncompensated", [judged(reference, log) for log in own[12:17]])
        for joint in (False, True):
            for search in SEARCHES:
                ported = compensate(own[9:12], reference, 1, search, joint).profile
                name = f"{shape}, {search}, {'joint' if joint else 'one by one'}"
                show(name, [judged(ported, log) for log in own[12:17]])

    # As the worker does it: before each cycle, from the voltage of the cycles before it, with no reference.
    profile, results, applied = ported, [], 0
    for cycle in range(17, len(life)):
        past = life[cycle - HISTORY_CYCLES : cycle]
        time_s = np.concatenate([log.time_s + age * CYCLE_S for age, log in enumerate(past)])
        history = Series.of(time_s, pack_v=GAIN * np.concatenate([log.pack_v for log in past]))
        fit = refit_compensators(history, Pack(profile, CAPACITY_AH, 1))
        if isinstance(fit, CompensatorFit) and fit.better:
            profile, applied = fit.profile, applied + 1
        results.append(judged(profile, own[cycle]))
    show("cycles 18 to 168, never refitted", [judged(ported, log) for log in own[17:]])
    show(f"cycles 18 to 168, {applied} refits", results)


if __name__ == "__main__":
    if not (DATA / "nasa-b0005").is_dir():
        sys.exit("Skipped: there is no nasa-b0005 data.")
    main()
