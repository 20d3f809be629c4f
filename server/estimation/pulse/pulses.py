"""Finding the pulses in a log."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from packwatch.devices.compiling import kernel
from packwatch.devices.errors import PackwatchError
from packwatch.devices.method_parameters import MAX_PULSE_S, PULSE_BINS, PULSE_INPUTS
from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.classic.base import Rated, Rows, rows_of
from packwatch.server.estimation.classic.cell import REST_RATE_C, cell_of, cell_voltages
from packwatch.server.estimation.classic.counting import count, new_count
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pulse.recorder import (
    BINS_PER_STEP,
    FIRST_INPUT,
    RECORDER_SIZE,
    REST_BEFORE_S,
    record,
)

OVERRUN = 1.2  # a load that lasts this many durations is no pulse
END_ROW, INPUTS = range(2)


@dataclass(frozen=True, slots=True)
class Pulse:
    first_row: int  # the last row of the rest before it
    last_row: int
    soc_pct: float  # before it, by the log's reference; NaN where there is none
    inputs: Floats


def usual_duration_s(logs: Sequence[Series], capacity_ah: float) -> float:
    """The median length of the short bursts of current between rests."""
    lengths_s = np.concatenate([_bursts(log, capacity_ah)[1] for log in logs])
    lengths_s = lengths_s[(lengths_s >= 1) & (lengths_s <= MAX_PULSE_S)]
    if not len(lengths_s):
        raise PackwatchError(
            f"the logs hold no pulse: a burst of current of 1 to {MAX_PULSE_S:.0f} s between rests of "
            f"{REST_BEFORE_S:.0f} s or more"
        )
    return float(np.quantile(lengths_s, 0.5, method="higher").round())


def find_pulses(log: Series, pack: Pack, duration_s: float) -> list[Pulse]:
    """The bursts of about this length or less that follow a rest, as the method would record them."""
    firsts, lengths_s = _bursts(log, pack.capacity_ah)
    if not len(firsts):
        return []
    found = np.empty((len(log) // (PULSE_BINS // BINS_PER_STEP) + 1, INPUTS + PULSE_INPUTS))
    rated = float(pack.capacity_ah), pack.cells
    total = _record_all(
        new_count(None, RECORDER_SIZE), cell_of(pack.profile).facts, float(duration_s), rated, rows_of(log), found
    )
    pulses = []
    for pulse in found[:total]:
        burst = np.searchsorted(firsts, pulse[END_ROW]) - 1
        if burst >= 0 and lengths_s[burst] <= OVERRUN * duration_s:
            first = int(firsts[burst])
            pulses.append(Pulse(first, int(pulse[END_ROW]), 100 * log.soc_ref.item(first), pulse[INPUTS:].copy()))
    return pulses


def _bursts(log: Series, capacity_ah: float) -> tuple[NDArray[np.intp], Floats]:
    """The row before each run of current that has no long rest inside it, and its length."""
    loaded = np.flatnonzero(abs(log.current_a[1:]) > REST_RATE_C * capacity_ah) + 1
    if not len(loaded):
        return loaded, np.empty(0)
    apart = log.time_s[loaded[1:] - 1] - log.time_s[loaded[:-1]] >= REST_BEFORE_S
    firsts, lasts = loaded[np.append(True, apart)] - 1, loaded[np.append(apart, True)]
    return firsts, log.time_s[lasts] - log.time_s[firsts]


@kernel
def _record_all(state: Floats, facts: Floats, duration_s: float, rated: Rated, rows: Rows, found: Floats) -> int:
    capacity_ah, cells = rated
    time_s, current_a, pack_v, cells_v, temperature_c = rows
    total = 0
    for row in range(len(time_s)):
        rate_c = current_a[row] / capacity_ah
        step_s = count(state, facts, time_s[row], rate_c)
        mean_v = cell_voltages(pack_v, cells_v, row, cells)[1]
        if record(state, facts, duration_s, step_s, rate_c, mean_v, temperature_c[row]):
            found[total, END_ROW] = row
            for index in range(PULSE_INPUTS):
                found[total, INPUTS + index] = state[FIRST_INPUT + index]
            total += 1
    return total
