"""Holds one pack's readings against its rules, in reading time. No database or clock is involved."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from packwatch.devices.compiling import kernel, step
from packwatch.devices.series import Floats
from packwatch.server.alarms import measures
from packwatch.server.alarms.kinds import MEANINGS, Condition, Severity
from packwatch.server.alarms.lead_acid import LeadAcid, follow
from packwatch.server.alarms.measures import CHECKS, FIRST_CELL, MEMORY, SENSE_WIRE, TIME_S, WAS_WILD, WILD, measure
from packwatch.server.alarms.rules import Rule, Rules
from packwatch.server.estimation.aekf import REVERSED_CURRENT, AekfReport
from packwatch.server.estimation.leaks import SURE_SIGMAS as CELL_SIGMAS
from packwatch.server.estimation.leaks import alarming_leak_pct_per_day
from packwatch.server.estimation.screen import Flags

LEVELS = (Severity.WARNING, Severity.CRITICAL)
SURE_SIGMAS = 2.0
SO = 0.5  # the threshold of a check that is either 0 or 1

# A row of the limits. Thresholds are multiplied by DIRECTION, so that higher is always worse; NaN is no threshold.
DIRECTION, HOLD_S, RAISE_AT, CLEAR_AT = 0, 1, 2, 4  # the last two have a slot for each level
# A row of the state: the check's latest value and cell, its worst while raised, and then the slots of each level.
VALUE, CELL, WORST, WORST_CELL, FIRST_LEVEL = range(5)
RAISED, SINCE_S, HITS, LAST_HIT_S, MISSES, LEVEL_SLOTS = range(6)
SLOTS = FIRST_LEVEL + len(LEVELS) * LEVEL_SLOTS
SIZE = MEMORY + len(CHECKS) * SLOTS
NO_LEVELS = np.empty(0)


class RuleEvaluator:
    def __init__(
        self,
        rules: Rules,
        capacity_ah: float,
        standing: Iterable[Condition] = (),
        state: Floats | None = None,
        lead_acid: LeadAcid | None = None,
    ) -> None:
        """`standing` are the open alarms, and `state` that of an earlier evaluator, for its running hold times."""
        self._limits = _limits(tuple(rules[kind] for kind, _ in CHECKS))
        self._rated_v, self._equalise_v = NO_LEVELS, math.nan
        if lead_acid:
            self._rated_v, self._equalise_v = self._limits[measures.OVER_V, RAISE_AT:].copy(), lead_acid.equalise_v
            self._limits = self._limits.copy()
        self._capacity_ah = float(capacity_ah)
        self.timing = False  # whether a hold time is running
        self.state = np.full(SIZE, np.nan) if state is None or len(state) != SIZE else state.copy()
        self._checks = self.state[MEMORY:].reshape(len(CHECKS), SLOTS)
        self._checks[:, FIRST_LEVEL + RAISED :: LEVEL_SLOTS] = 0
        self._checks[:, WORST] = np.nan
        for condition in standing:
            if condition.key in CHECKS:
                self._resume(CHECKS.index(condition.key), condition)

    def advance(
        self, time_s: Floats, rows: Floats, relays: Floats, flags: Flags, start: int, stop: int
    ) -> Iterator[float]:
        """Take in rows of `rollup.samples`, pausing with the time of each at which `conditions` has changed."""
        while start < stop:
            start, changed, self.timing = _advance(
                self.state,
                self._limits,
                self._rated_v,
                self._equalise_v,
                self._capacity_ah,
                time_s,
                rows,
                relays,
                flags,
                start,
                stop,
            )
            if changed:
                yield time_s.item(start - 1)

    def inform(self, report: AekfReport) -> None:
        """Take the slow checks' values from a report. They count from the next reading on."""
        reversed_current = self._checks[measures.SIGN, VALUE] = report.limit == REVERSED_CURRENT
        if reversed_current:  # nothing that was learned can be trusted, so it holds up no alarm
            self._checks[[measures.HEALTH, measures.SELF_DISCHARGE, measures.RESISTANCE], VALUE] = 100.0, 0.0, 1.0
            return
        # The top of the error bar counts, so a raised alarm is sure. A health that is not measured holds up none.
        sigma_pct = 100 * report.capacity_sigma_ah / self._capacity_ah
        top_pct = math.inf if report.soh_pct is None else report.soh_pct + SURE_SIGMAS * sigma_pct
        self._checks[measures.HEALTH, :WORST] = top_pct, report.weakest_cell or 0
        leaks = [
            alarming_leak_pct_per_day(c.self_discharge_pct_per_day, c.self_discharge_sigma_pct_per_day, c.leaking)
            for c in report.cells
        ]
        # Once a cell stands clear of the rest, its ratio itself counts, so a growing error bar clears no alarm.
        ratios = [
            c.resistance_ratio - (not c.high_resistance) * CELL_SIGMAS * c.resistance_ratio_sigma for c in report.cells
        ]
        self._checks[measures.SELF_DISCHARGE, :WORST] = max(leaks), leaks.index(max(leaks)) + 1
        self._checks[measures.RESISTANCE, :WORST] = max(ratios), ratios.index(max(ratios)) + 1

    def conditions(self) -> list[Condition]:
        raised = self._checks[:, FIRST_LEVEL + RAISED :: LEVEL_SLOTS]
        return [self._condition(check, int(raised[check, 1])) for check in np.flatnonzero(raised.any(axis=1)).tolist()]

    def _scale(self, check: int) -> float:
        return self._limits.item(check, DIRECTION) * (
            self._capacity_ah if MEANINGS[CHECKS[check][0]].unit == "C" else 1
        )

    def _condition(self, check: int, level: int) -> Condition:
        kind, subject = CHECKS[check]
        cell = int(self._checks.item(check, WORST_CELL)) or None
        if MEANINGS[kind].unit is None:
            return Condition(kind, LEVELS[level], subject, cell)
        value, limit = self._checks.item(check, WORST), self._limits.item(check, RAISE_AT + level)
        scale = self._scale(check)
        return Condition(kind, LEVELS[level], subject, cell, round(value * scale, 4), round(limit * scale, 4))

    def _resume(self, check: int, condition: Condition) -> None:
        slots = self._checks[check]
        for level in range(LEVELS.index(condition.severity) + 1):
            slots[FIRST_LEVEL + level * LEVEL_SLOTS + RAISED] = not math.isnan(self._limits[check, RAISE_AT + level])
        slots[WORST] = 1.0 if condition.value is None else condition.value / self._scale(check)
        slots[WORST_CELL] = condition.cell or 0


@lru_cache(maxsize=1024)
def _limits(rules: tuple[Rule, ...]) -> Floats:
    rows = []
    for (kind, _), rule in zip(CHECKS, rules, strict=True):
        direction = -1.0 if MEANINGS[kind].falling else 1.0
        thresholds = [rule.warning, rule.critical, rule.warning_clear, rule.critical_clear]
        if rule.severity:
            thresholds = [SO if rule.severity is level else None for level in LEVELS] * 2
        signed = [direction * t if rule.enabled and t is not None else math.nan for t in thresholds]
        rows.append([direction, rule.hold_s, *signed])
    return np.array(rows)


@kernel
def _advance(
    state: Floats,
    limits: Floats,
    rated_v: Floats,
    equalise_v: float,
    capacity_ah: float,
    time_s: Floats,
    rows: Floats,
    relays: Floats,
    flags: Flags,
    start: int,
    stop: int,
) -> tuple[int, bool, bool]:
    """Returns the next row, whether a level changed at the one before, and whether a hold time is running."""
    memory, checks = state[:MEMORY], state[MEMORY:].reshape(len(limits), SLOTS)
    changed = False
    while start < stop and not changed:
        now_s, sample = time_s[start], rows[start]
        memory[measures.COLD_ALARM] = not math.isnan(checks[measures.COLD_CHARGE, WORST])
        step_s = now_s - memory[TIME_S]
        measure(memory, sample, relays[start], flags[start], step_s, capacity_ah, checks[:, VALUE], checks[:, CELL])
        if len(rated_v):
            follow(
                memory, rated_v, equalise_v, checks[measures.OVER_V, VALUE], step_s, limits[measures.OVER_V, RAISE_AT:]
            )
        for check in (measures.OVER_V, measures.UNDER_V, measures.SPREAD):
            if memory[measures.CELLS_AWAITED] == 1:
                _pass_over_a_sound_mean(checks[check], limits[check])
            _keep_if_cell_is_unseen(checks[check], sample, flags[start])
        # The screen held the reading before back as wild. If this one is bad too, the trouble began there.
        began_s = memory[TIME_S] if memory[WAS_WILD] == 1 else now_s
        for check in range(len(limits)):
            changed |= _judge(checks[check], limits[check], now_s, began_s)
        memory[TIME_S], memory[WAS_WILD] = now_s, flags[start] & WILD > 0
        start += 1
    timing = bool(memory[measures.EQUALISED_S] > 0)
    for check in range(len(limits)):
        for level in range(len(LEVELS)):
            timing |= not math.isnan(checks[check, FIRST_LEVEL + level * LEVEL_SLOTS + SINCE_S])
    return start, changed, timing


@step
def _keep_if_cell_is_unseen(slots: Floats, sample: Floats, flags: int) -> None:
    """That the other cells are fine does not clear an alarm on one that is no longer reported."""
    if not math.isnan(slots[WORST]) and not flags & SENSE_WIRE:
        cell = int(slots[WORST_CELL])
        is_single = 0 < cell <= len(sample) - FIRST_CELL and slots[CELL] >= 0
        if (is_single and math.isnan(sample[FIRST_CELL + cell - 1])) or (cell < 0 and slots[CELL] == 0):
            slots[VALUE] = np.nan


@step
def _pass_over_a_sound_mean(slots: Floats, limit: Floats) -> None:
    """Between two readings that hold the cells, their mean must not contradict what the single ones show."""
    if slots[CELL] == 0 and not slots[VALUE] * limit[DIRECTION] >= np.fmin(limit[CLEAR_AT], limit[CLEAR_AT + 1]):
        slots[VALUE] = np.nan


@step
def _judge(slots: Floats, limit: Floats, now_s: float, began_s: float) -> bool:
    value = slots[VALUE] * limit[DIRECTION]
    if math.isnan(value):
        return False
    changed = raised = False
    for level in range(len(LEVELS)):
        timer = slots[FIRST_LEVEL + level * LEVEL_SLOTS :]
        bad, good = value >= limit[RAISE_AT + level], value < limit[CLEAR_AT + level]
        if timer[RAISED]:
            flips = _lasts(timer, good, not good, limit[HOLD_S], now_s, now_s)
        else:
            flips = _lasts(timer, bad, not value >= limit[CLEAR_AT + level], limit[HOLD_S], now_s, began_s)
        if flips:
            timer[RAISED], timer[SINCE_S], changed = 1 - timer[RAISED], np.nan, True
        raised |= timer[RAISED] > 0
    if not raised:
        slots[WORST] = np.nan
    elif not value <= slots[WORST]:
        slots[WORST], slots[WORST_CELL] = value, 0.0 if math.isnan(slots[CELL]) else slots[CELL]
    return changed


@step
def _lasts(timer: Floats, hit: bool, contradicted: bool, hold_s: float, now_s: float, began_s: float) -> bool:
    """Whether hits have gone on for the hold time and at least two readings. A value may waver about the threshold."""
    if hit:
        if math.isnan(timer[SINCE_S]):
            timer[SINCE_S], timer[HITS] = began_s, 1.0 if began_s < now_s else 0.0
        timer[HITS] += 1
        timer[LAST_HIT_S], timer[MISSES] = now_s, 0.0
        return bool(timer[HITS] >= 2 and now_s - timer[SINCE_S] >= hold_s - 1e-3)
    timer[MISSES] += 1
    if contradicted or (timer[MISSES] >= 2 and now_s - timer[LAST_HIT_S] > hold_s):
        timer[SINCE_S] = np.nan
    return False
