"""Processor time to simulate a fleet and to read a long log. Run: python benchmarks/logs_and_simulator.py"""

import io
import time

import numpy as np

from packwatch.devices.logs import read_log
from packwatch.devices.simulator import PackSpec, simulate

PACKS, DAYS, ROWS = 100, 30, 1_000_000


def main() -> None:
    simulate(PackSpec(), days=0.01)  # compiles the physics, or loads it
    started_s = time.process_time()
    readings = sum(len(simulate(PackSpec(seed=seed), DAYS).series) for seed in range(PACKS))
    print(f"{PACKS} packs of 16 cells for {DAYS} days, {readings:,} readings: {time.process_time() - started_s:.1f} s")

    series = simulate(PackSpec(cells=1, period_s=1), days=ROWS / 86400).series
    columns = np.column_stack([series.time_s, series.current_a, series.pack_v, series.temperature_c, series.soc_ref])
    content = io.BytesIO()
    np.savetxt(content, columns, "%.10g", ",", header="ts,current_a,voltage_v,temperature_c,soc_ref", comments="")
    content.seek(0)
    started_s = time.process_time()
    rows = len(read_log(content).series)
    print(f"a clean log of {rows:,} rows and 5 columns: {time.process_time() - started_s:.1f} s")


if __name__ == "__main__":
    main()
