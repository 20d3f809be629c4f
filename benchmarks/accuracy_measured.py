"""`aekf` with nothing but a preset and a rating, on measured logs: laboratory cells, and two vehicles for a month.

Run from the checkout: python benchmarks/accuracy_measured.py
"""

import sys
from pathlib import Path

import numpy as np

from packwatch.devices.logs import read_log
from packwatch.devices.presets import preset
from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.aekf import Aekf
from packwatch.server.estimation.method import OUTPUTS, SOC_PCT, SOC_SIGMA_PCT, Pack

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SETTLE_S = 600
UNBROKEN_S = 60  # a longer step is a gap, after which the estimate may rightly move
# Files, preset, rated Ah.
CELLS = (
    ("lg-18650hg2/us06_25C", "nmc", 2.7807),
    ("lg-18650hg2/hppc_*", "nmc", 2.7807),
    ("lg-18650hg2/cc_1c_*", "nmc", 2.7807),
    ("a123-lfp-calce/sequence_*", "lfp", 1.0653),
    ("a123-lfp-plett/dyn_m*", "lfp", 2.04),
    ("nasa-b0005/discharge_0[0-2]5", "lco", 2.0),
    ("nasa-b0006/discharge_0[0-2]5", "lco", 2.0),
    ("nasa-b0005/discharge_1[4-6]5", "lco", 2.0),
)
# Folder, preset, rated Ah, cells in series. The bus's count is inferred from its voltage.
VEHICLES = (("field-ev1-ncm-91s", "nmc", 150.0, 91), ("field-bus10-lfp", "lfp", 505.0, 162))


def follow(path: Path, pack: Pack) -> tuple[Series, Aekf, Floats]:
    series, method = read_log(path).series, Aekf(pack)
    out = np.empty((len(series), OUTPUTS))
    method.advance(series, 0, len(series), out)
    return series, method, out


def main() -> None:
    print("| Logs | Preset | Mean RMSE | Worst | Within 2 sigma |\n" + "| --- " * 5 + "|")
    for pattern, chemistry, capacity_ah in CELLS:
        rmse_pct, covered = [], []
        for path in sorted(DATA.glob(f"{pattern}.csv.gz")):
            series, _, out = follow(path, Pack(preset(chemistry), capacity_ah, 1))
            rows = (series.time_s > series.time_s[0] + SETTLE_S) & np.isfinite(series.soc_ref)
            errors = (out[:, SOC_PCT] - 100 * series.soc_ref)[rows]
            rmse_pct.append(np.sqrt(np.mean(errors**2)))
            covered.append(np.mean(abs(errors) <= 2 * out[rows, SOC_SIGMA_PCT]))
        print(f"| `{pattern}` | {chemistry} | {np.mean(rmse_pct):.1f} | {max(rmse_pct):.1f} | {np.mean(covered):.0%} |")

    for folder, chemistry, capacity_ah, cells in VEHICLES:
        series, method, out = follow(DATA / folder / "month.csv.gz", Pack(preset(chemistry), capacity_ah, cells))
        steps_s, report = np.diff(series.time_s), method.report()
        moved = abs(np.diff(out[:, SOC_PCT]) - series.current_a[1:] * steps_s / 36 / capacity_ah)[steps_s <= UNBROKEN_S]
        sigmas = out[:-1, SOC_SIGMA_PCT][steps_s <= UNBROKEN_S]
        print(
            f"{folder}: {np.isnan(out).sum()} NaN, "
            f"capacity {report.capacity_ah:.0f} ± {report.capacity_sigma_ah:.0f} Ah, "
            f"median sigma {np.median(sigmas):.1f}; {np.sum(moved > 3)} corrections above 3 points, "
            f"{np.sum((moved > 3) & (moved > 2 * sigmas))} of them beyond two sigma, the largest {moved.max():.1f}"
        )


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(f"Skipped: there is no {DATA.name} data.")
    main()
