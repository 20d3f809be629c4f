"""The alarms that 100 healthy simulated packs raise in 30 days: python -m benchmarks.false_alarms

The readings go through the worker's own estimators and rules, with a report every six hours, but through no database.
"""

from collections import Counter

import numpy as np

from packwatch.devices.calibration import AS_REPORTED
from packwatch.devices.presets import preset
from packwatch.devices.simulator import PackSpec, SimulatedPack, Solar, Vehicle
from packwatch.server.alarms.rules import default_rules
from packwatch.server.alarms.watch import Watch
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pipeline import Sheet
from packwatch.server.estimation.rollup import samples
from packwatch.server.worker.tracker import Setup, Tracker

PACKS, DAYS, STRIDE_S = 100, 30, 6 * 3600


def spec_of(seed):
    rng = np.random.default_rng(seed)
    solar = Solar(cloudiness=rng.uniform(0.2, 0.7), full_every_days=int(rng.choice([1, 1, 7, 14])))
    return PackSpec(
        seed=seed,
        chemistry="nmc" if seed % 3 == 0 else "lfp",
        cells=int(rng.choice([4, 8, 16])),
        load=Vehicle() if seed % 5 == 0 else solar,
        initial_soc_pct=rng.uniform(30, 95),
        ambient_c=rng.uniform(10, 30),
        health_pct=rng.uniform(92, 103),
    )


def raised(spec):
    """Each alarm's kind and severity, and the true SOC at that time."""
    pack, watch = SimulatedPack(spec), Watch(default_rules(spec.chemistry), spec.capacity_ah)
    tracker = Tracker(Setup(0, "", Pack(preset(spec.chemistry), spec.capacity_ah, spec.cells), AS_REPORTED))
    standing = set()
    for _ in range(DAYS * 86_400 // STRIDE_S):
        run = pack.run(pack.time_s + STRIDE_S)
        sheet, time_s = Sheet.of(run.series, 2), run.series.time_s
        tracker.estimate(sheet, 0, len(time_s))
        rows = samples(sheet.series, sheet.outputs[0], sheet.outputs[1][:, 0])
        tracker.tally(time_s, rows, 0, len(time_s))
        for at_s in watch.advance(time_s, rows, run.relays_closed.astype(float), sheet.flags, 0, len(time_s)):
            now = {(condition.kind.value, condition.severity.value) for condition in watch.conditions()}
            yield from ((*alarm, 100 * np.interp(at_s, time_s, run.series.soc_ref)) for alarm in now - standing)
            standing = now
        report = tracker.report()
        watch.inform(report.cells)


if __name__ == "__main__":
    alarms = [(*alarm, seed) for seed in range(PACKS) for alarm in raised(spec_of(seed))]
    print(f"{PACKS} packs, {DAYS} days: {sum(severity == 'critical' for _, severity, *_ in alarms)} critical alarms")
    for key, count in Counter(alarm[:2] for alarm in alarms).items():
        socs, seeds = zip(*(alarm[2:] for alarm in alarms if alarm[:2] == key), strict=True)
        print(f"  {key[0]}, {key[1]}: {count} on {len(set(seeds))} packs; true SOC {min(socs):.0f} to {max(socs):.0f}%")
