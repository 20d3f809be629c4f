"""What a pack has been through: running tallies beside the estimators."""

import math

import msgspec
import numpy as np

from packwatch.devices.compiling import kernel, step
from packwatch.devices.series import Floats
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.rollup import CHANNELS

SOC, SIGMA, BMS_SOC, CURRENT, PACK_V, CELL_MIN, CELL_MAX = map(
    CHANNELS.index, ("soc_pct", "soc_sigma_pct", "bms_soc_pct", "current_a", "pack_v", "cell_min_v", "cell_max_v")
)

HOUR_S, DAY_S = 3600.0, 86_400.0
MAX_STEP_S = 900.0  # nothing is counted across a longer gap
RECENT_S = 600.0  # the time to empty or full assumes the mean current of about this long
IDLE_C = 0.002
BMS_MEMORY_S = 6 * HOUR_S
NEAR_FULL_PCT = 97.0  # an imbalance shows in the voltages only up here
TOPS = 14  # days with a full charge that are remembered

TIME_S, LAST_A, LAST_V, LAST_SOC, LAST_SIGMA, RECENT_A, BMS_GAP_PCT, TOP_DAY = range(8)  # NaN until known
CHARGED_AH, DISCHARGED_AH, CHARGED_WH, DISCHARGED_WH, FIRST_TOP = range(8, 13)
SIZE = FIRST_TOP + 2 * TOPS  # each top is a time and a spread; the newest is last


class TopOfCharge(msgspec.Struct, frozen=True):
    time_s: float
    spread_v: float  # the widest of that day between the highest and the lowest cell


class UsageReport(msgspec.Struct, frozen=True, kw_only=True):
    charged_ah: float
    discharged_ah: float
    charged_wh: float
    discharged_wh: float
    equivalent_cycles: float  # the charge taken out, over the rated capacity
    recent_current_a: float | None
    time_to_empty_s: float | None
    time_to_full_s: float | None  # at that current, so without the slow end of a charge
    bms_soc_gap_pct: float | None  # the BMS's claim less our estimate, over the last hours
    tops: list[TopOfCharge]  # oldest first; a falling spread is balancing at work


class Usage:
    def __init__(self, pack: Pack, state: Floats | None = None) -> None:
        self._capacity_ah = float(pack.capacity_ah)
        if state is None:
            state = np.full(SIZE, np.nan)
            state[CHARGED_AH:FIRST_TOP] = 0.0
        self.state = state

    def advance(self, time_s: Floats, rows: Floats, start: int, stop: int) -> None:
        """Take in rows `start` to `stop` of `rollup.samples`."""
        _tally(self.state, time_s, rows, start, stop)

    @property
    def has_current(self) -> bool:
        return not math.isnan(self.state.item(RECENT_A))

    @property
    def soc_sigma_pct(self) -> float:
        return self.state.item(LAST_SIGMA)

    def report(self, usable_ah: float) -> UsageReport:
        state = self.state.tolist()
        soc_pct = state[LAST_SOC]
        recent_a, idle_a = state[RECENT_A], IDLE_C * self._capacity_ah
        emptying, filling = max(recent_a, state[LAST_A]) < -idle_a, min(recent_a, state[LAST_A]) > idle_a
        tops = zip(state[FIRST_TOP::2], state[FIRST_TOP + 1 :: 2], strict=True)
        return UsageReport(
            charged_ah=state[CHARGED_AH],
            discharged_ah=state[DISCHARGED_AH],
            charged_wh=state[CHARGED_WH],
            discharged_wh=state[DISCHARGED_WH],
            equivalent_cycles=state[DISCHARGED_AH] / self._capacity_ah,
            recent_current_a=recent_a if self.has_current else None,
            time_to_empty_s=soc_pct / 100 * usable_ah / -recent_a * HOUR_S if emptying else None,
            time_to_full_s=(1 - soc_pct / 100) * usable_ah / recent_a * HOUR_S if filling else None,
            bms_soc_gap_pct=None if math.isnan(state[BMS_GAP_PCT]) else state[BMS_GAP_PCT],
            tops=[TopOfCharge(time_s, spread_v) for time_s, spread_v in tops if not math.isnan(time_s)],
        )


@kernel
def _tally(state: Floats, time_s: Floats, rows: Floats, start: int, stop: int) -> None:
    for row in range(start, stop):
        sample = rows[row]
        step_s, state[TIME_S] = time_s[row] - state[TIME_S], time_s[row]
        amps, volts = sample[CURRENT], sample[PACK_V]
        state[LAST_SOC], state[LAST_SIGMA] = sample[SOC], sample[SIGMA]
        if step_s <= MAX_STEP_S and not math.isnan(amps):
            moved_ah = abs(amps) * step_s / HOUR_S
            state[CHARGED_AH if amps > 0 else DISCHARGED_AH] += moved_ah
            known_v = state[LAST_V] if math.isnan(volts) else volts
            if not math.isnan(known_v):
                state[CHARGED_WH if amps > 0 else DISCHARGED_WH] += moved_ah * known_v
        _smooth(state, RECENT_A, amps, step_s, RECENT_S)
        _smooth(state, BMS_GAP_PCT, sample[BMS_SOC] - sample[SOC], step_s, BMS_MEMORY_S)
        if sample[SOC] >= NEAR_FULL_PCT and sample[CELL_MAX] > sample[CELL_MIN]:
            _note_top(state, time_s[row], sample[CELL_MAX] - sample[CELL_MIN])
        if not math.isnan(amps + volts):
            state[LAST_A], state[LAST_V] = amps, volts


@step
def _smooth(state: Floats, slot: int, value: float, step_s: float, memory_s: float) -> None:
    if math.isnan(state[slot]):
        state[slot] = value
    elif not math.isnan(value):
        state[slot] += (value - state[slot]) * -math.expm1(-step_s / memory_s)


@step
def _note_top(state: Floats, time_s: float, spread_v: float) -> None:
    if time_s // DAY_S != state[TOP_DAY]:
        state[TOP_DAY] = time_s // DAY_S
        for slot in range(FIRST_TOP, SIZE - 2):
            state[slot] = state[slot + 2]
        state[SIZE - 1] = 0.0
    if spread_v > state[SIZE - 1]:
        state[SIZE - 2], state[SIZE - 1] = time_s, spread_v
