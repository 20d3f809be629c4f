"""What is said of the health and the cells of packs from `benchmarks.population`, each over 30 days.

    python -m benchmarks.false_alarms [--seed 1]     200 healthy packs, for which every such alarm is false
    python -m benchmarks.false_alarms --faulty       each pack has one faulty cell

The readings go through the worker's own estimators, fits and alarm rules, with a report every three hours, but through
no database.
"""

import argparse
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from benchmarks.population.faults import SIZES
from benchmarks.population.logs import Case, Log
from benchmarks.population.packs import make_pack
from packwatch.devices.calibration import AS_REPORTED
from packwatch.devices.limits import with_limits
from packwatch.devices.presets import preset
from packwatch.devices.series import Series
from packwatch.server.alarms.evaluator import RuleEvaluator
from packwatch.server.alarms.rules import default_rules
from packwatch.server.estimation.fitting import refitting
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pipeline import Sheet
from packwatch.server.estimation.rollup import samples
from packwatch.server.worker.tracker import Setup, Tracker

STRIDE_S, DAY_S = 3 * 3600, 86_400
JUDGED_ALARMS = ("low_health", "cell_self_discharge", "cell_resistance")
VERDICTS = {
    "leak": "leaking",
    "low_capacity": "low_capacity",
    "resistance": "high_resistance",
    "imbalance": "out_of_balance",
}
# What else is true of a cell with each fault. A balancer bleeds a cell that its resistance lifts during a charge.
FOLLOWS = {"leak": {"imbalance"}, "low_capacity": {"imbalance", "resistance"}, "resistance": {"imbalance"}}


@dataclass
class Outcome:
    alarms: list[str] = field(default_factory=list)  # a kind for each time that one was raised
    first_day: dict[tuple[str, int], float] = field(default_factory=dict)  # by verdict and cell
    standing: set[tuple[str, int]] = field(default_factory=set)  # at the end
    weakest: set[int] = field(default_factory=set)


def series_of(log: Log) -> Series:
    cells_v = np.column_stack([column for name, column in log.items() if name.startswith("cell_")])
    return Series.of(
        log["time_s"],
        current_a=log["current_a"],
        cells_v=cells_v,
        temperature_c=log["temperature_c"],
        bms_soc_pct=log["soc_pct"],
        balancing=log["balancing_mask"].astype(np.int64)[:, None] >> np.arange(cells_v.shape[1]) & 1,
    )


def follow(case: Case, series: Series, learn: bool) -> Outcome:
    words = case["options"].split()
    options = dict(zip(words[::2], words[1::2], strict=True))
    empty_v = case["empty_v"] if "--empty-v" in options else None
    profile = with_limits(preset(case["chemistry"]), empty_v, None)
    pack = Pack(profile, case["rated_ah"], case["cells"], None, options.get("--condition"))
    setup = Setup(0, "", pack, AS_REPORTED)
    tracker, evaluator = Tracker(setup), RuleEvaluator(default_rules(case["chemistry"], empty_v), case["rated_ah"])
    sheet, time_s, outcome = Sheet.of(series, 2), series.time_s, Outcome()
    cuts = [*time_s.searchsorted(np.arange(0, time_s[-1], STRIDE_S)).tolist(), len(time_s)]
    raised: set[str] = set()
    fit_due_s = refitting.FIRST_AFTER_S if learn else np.inf
    for start, stop in pairwise(cuts):
        tracker.estimate(sheet, start, stop)
        part, now_s = series[start:stop], time_s[stop - 1]
        rows = samples(part, sheet.outputs[0][start:stop], sheet.outputs[1][start:stop, 0])
        tracker.tally(part.time_s, rows, 0, len(part))
        relays = np.full((len(part), 2), np.nan)
        for _ in evaluator.advance(part.time_s, rows, relays, sheet.flags[start:stop], 0, len(part)):
            before, raised = raised, {condition.kind.value for condition in evaluator.conditions()}
            outcome.alarms += raised - before
        report = tracker.report().cells
        evaluator.inform(report)
        outcome.standing = {
            (kind, number)
            for number, cell in enumerate(report.cells, 1)
            for kind, mark in VERDICTS.items()
            if getattr(cell, mark)
        }
        outcome.first_day = dict.fromkeys(outcome.standing, now_s / DAY_S) | outcome.first_day
        outcome.weakest |= {report.weakest_cell} - {None}
        if now_s >= fit_due_s:
            history = series[: stop : refitting.stride(stop, case["cells"])]
            fit = refitting.refit(history, pack, "aekf", setup.pack.profile)
            fit_due_s = now_s + refitting.wait_s(fit, now_s)
            if not isinstance(fit, str) and fit.better:
                setup = replace(setup, pack=replace(setup.pack, profile=fit.profile))
                tracker = Tracker(setup, tracker.cursor_s, tracker.states)
    return outcome


def print_healthy(results: list[tuple[Case, Outcome]]) -> None:
    false = [(case["name"], kind) for case, outcome in results for kind in outcome.alarms if kind in JUDGED_ALARMS]
    found = [(case["name"], *verdict) for case, outcome in results for verdict in outcome.first_day]
    named = [case["cells_ah"][n - 1] == min(case["cells_ah"]) for case, outcome in results for n in outcome.weakest]
    others = Counter(kind for _, outcome in results for kind in set(outcome.alarms) if kind not in JUDGED_ALARMS)
    print(f"{len(results)} healthy packs\nFalse alarms of health or a cell: {len(false)}", *false, sep="\n  ")
    print(f"Findings on cells: {len(found)}", *found, sep="\n  ")
    print(f"Cells named weakest: {len(named)}, {sum(named)} of them rightly")
    print(f"Packs with alarms of the readings themselves: {dict(others)}")


def print_faulty(results: list[tuple[Case, Outcome]]) -> None:
    groups = defaultdict(list)
    for case, outcome in results:
        chemistry = case["chemistry"] if case["chemistry"] in ("lfp", "lead-acid") else "other lithium"
        groups[case["fault"]["kind"], chemistry].append((case["fault"]["cell"], outcome))
    print(
        "| Fault | Chemistry | Packs | Named | Median day | Still named | With a wrong finding |\n" + "| --- " * 7 + "|"
    )
    for (kind, chemistry), group in sorted(groups.items()):
        days = [outcome.first_day[kind, cell] for cell, outcome in group if (kind, cell) in outcome.first_day]
        kept = sum((kind, cell) in outcome.standing for cell, outcome in group)
        true = {kind, *FOLLOWS.get(kind, ())}
        wrong = sum(any(n != cell or k not in true for k, n in outcome.first_day) for cell, outcome in group)
        day = f"{np.median(days):.0f}" if days else "-"
        print(f"| {kind} | {chemistry} | {len(group)} | {len(days)} | {day} | {kept} | {wrong} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--packs", type=int, default=200)
    parser.add_argument("--faulty", action="store_true")
    parser.add_argument("--no-learn", action="store_true", help="keep the preset, which is several times as quick")
    args = parser.parse_args()
    results = []
    for number in range(args.packs):
        # The families come round every 20 packs, so the faults move on by one each time.
        fault = list(SIZES)[(number + number // 20) % len(SIZES)] if args.faulty else None
        case, log = make_pack(args.seed, number, True, fault)
        results.append((case, follow(case, series_of(log), not args.no_learn)))
    (print_faulty if args.faulty else print_healthy)(results)


if __name__ == "__main__":
    main()
