"""The one-RC filters on measured drives, with parameters derived from the profile and fitted to HPPC pulses.

Run from the checkout: python benchmarks/methods_one_rc.py
"""

import sys

import numpy as np
from methods_pulse import CAPACITY_AH, DATA, fitted_profile, read
from msgspec.structs import replace

from packwatch.server.estimation.classic.pulse_test import fit_one_rc
from packwatch.server.estimation.method import SOC_PCT, Pack
from packwatch.server.estimation.pipeline import estimate_series

SETTLE_S = 600.0


def main() -> None:
    derived = fitted_profile()
    profiles = {
        "derived": derived,
        "HPPC": replace(derived, one_rc=fit_one_rc(read("hppc_*"), derived, CAPACITY_AH, 1)),
    }
    drives = read("us06_[0-9]*", "la92_[0-9]*", "udds_[0-9]*", "hwfet_[0-9]*")
    drives = [log[np.flatnonzero(log.soc_ref < log.soc_ref[0] - 0.25)[0] :] for log in drives]
    print(f"Mean RMSE over {len(drives)} drives from 0 to 40 °C, joined a quarter of the capacity in")
    for method in ("ekf", "dcc-ekf", "aekf-1rc"):
        for name, profile in profiles.items():
            rmse_pct = []
            for log in drives:
                errors_pct = estimate_series(log, Pack(profile, CAPACITY_AH, 1), method)[:, SOC_PCT] - 100 * log.soc_ref
                rmse_pct.append(np.sqrt(np.nanmean(errors_pct[log.time_s > log.time_s[0] + SETTLE_S] ** 2)))
            print(f"{method:10}{name:9}{np.mean(rmse_pct):5.2f}")


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(f"Skipped: there is no {DATA.name} data.")
    main()
