"""`voltage`: moving average, pre-compensator, curve, post-compensator; and whether a charger is plugged in."""

import math

import msgspec
import numpy as np

from packwatch.devices.compiling import kernel, step
from packwatch.devices.series import Floats
from packwatch.server.estimation.classic.base import CompiledMethod, Rated, Rows
from packwatch.server.estimation.classic.cell import (
    GAP_S,
    GIVEN_SIGMA_PCT,
    PCT_PER_C_S,
    UNKNOWN_PCT,
    UNKNOWN_SIGMA_PCT,
    UNSEEN_RATE_C,
    cell_voltages,
    clamp,
    elapsed_s,
    look_up,
    write,
)
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.voltage.curve import CHARGING_DOUBT_V, POST, PRE, RMSE_PCT, THRESHOLD_V, tables_of

# The average is over time, not samples, and is kept in bins so that its memory is the same at any sampling rate.
AVERAGE_MS, BIN_MS = 50_000, 5_000
BINS = AVERAGE_MS // BIN_MS
WINDOW = 5  # samples, for charger detection
GIVEN_FADES_S = 1800.0  # a starting SOC gives way to the voltage over this time
UNSTEADY_FADES_S = 1800.0

LAST_S, HEARD_S, SOC, SIGMA, GIVEN_WEIGHT, GIVEN_OFFSET, UNSTEADY_V, AVERAGE_V = range(8)
PLUGGED, FLIPPED_S, FLIPS, HIGH_V, LOW_V, OPEN_MS, OPEN_V_MS, FIRST_BIN = range(8, 16)
FIRST_SAMPLE = FIRST_BIN + BINS
SIZE = FIRST_SAMPLE + WINDOW


class VoltageReport(msgspec.Struct, frozen=True, kw_only=True):
    curve: str  # "table" or "cubic" when it was fitted under load, else "rested"
    compensated: bool
    pre: float
    post: float
    average_v: float | None  # of a cell, before compensation
    charger_plugged: bool | None  # None until the voltage has moved enough to tell
    charger_since_s: float | None  # on the readings' clock
    charger_changes: int


@step
def _push(state: Floats, first: int, size: int, value: float) -> None:
    for slot in range(first, first + size - 1):
        state[slot] = state[slot + 1]
    state[first + size - 1] = value


@step
def _average(state: Floats, volts: float, step_s: float) -> float:
    """A voltage holds over the step that ends at its row."""
    if math.isnan(state[AVERAGE_V]) or step_s * 1000 >= AVERAGE_MS + BIN_MS:
        state[FIRST_BIN:FIRST_SAMPLE] = volts
        state[OPEN_MS] = state[OPEN_V_MS] = step_s = 0.0
    left_ms = np.rint(step_s * 1000)
    while left_ms > 0:
        taken_ms = min(left_ms, BIN_MS - state[OPEN_MS])
        left_ms -= taken_ms
        state[OPEN_MS] += taken_ms
        state[OPEN_V_MS] += taken_ms * volts
        if state[OPEN_MS] >= BIN_MS:
            _push(state, FIRST_BIN, BINS, state[OPEN_V_MS] / BIN_MS)
            state[OPEN_MS] = state[OPEN_V_MS] = 0.0
    total = state[OPEN_V_MS] - state[OPEN_MS] * state[FIRST_BIN]
    for slot in range(FIRST_BIN, FIRST_SAMPLE):
        total += BIN_MS * state[slot]
    state[AVERAGE_V] = total / AVERAGE_MS
    return float(state[AVERAGE_V])


@step
def _detect_charger(state: Floats, volts: float, time_s: float, threshold_v: float) -> None:
    """An extreme counts once the whole window has reached it, so one wild sample flips nothing."""
    if math.isnan(state[HIGH_V]):
        state[FIRST_SAMPLE:] = state[HIGH_V] = state[LOW_V] = volts
    _push(state, FIRST_SAMPLE, WINDOW, volts)
    floor_v, ceiling_v = volts, volts
    for slot in range(FIRST_SAMPLE, SIZE):
        floor_v, ceiling_v = min(floor_v, state[slot]), max(ceiling_v, state[slot])
    rose = floor_v > state[HIGH_V]
    state[HIGH_V], state[LOW_V] = max(state[HIGH_V], floor_v), min(state[LOW_V], ceiling_v)
    if state[HIGH_V] - state[LOW_V] > threshold_v:
        state[HIGH_V] = state[LOW_V] = floor_v if rose else ceiling_v
        if state[PLUGGED] != rose:
            state[FLIPS] += math.isfinite(state[PLUGGED])
            state[PLUGGED], state[FLIPPED_S] = rose, time_s


@kernel
def _advance(
    state: Floats, curve: Floats, settings: Floats, rated: Rated, rows: Rows, start: int, stop: int, out: Floats
) -> None:
    capacity_ah, cells = rated
    time_s, _, pack_v, cells_v, _ = rows
    for row in range(start, stop):
        step_s = elapsed_s(state[LAST_S], time_s[row])
        if math.isfinite(time_s[row]):
            state[LAST_S] = time_s[row]
        state[HEARD_S] += step_s
        volts = cell_voltages(pack_v, cells_v, row, cells)[1]
        if math.isfinite(volts):
            step_s, state[HEARD_S] = state[HEARD_S], 0.0
            _detect_charger(state, volts * settings[PRE], state[LAST_S], settings[THRESHOLD_V])
            before_v = state[AVERAGE_V]
            average_v = _average(state, volts, step_s)
            # A steady load never lets the voltage rise. One that does is not the load that the curve was fitted at.
            state[UNSTEADY_V] *= math.exp(-step_s / UNSTEADY_FADES_S)
            if step_s <= GAP_S and volts - before_v > state[UNSTEADY_V]:
                state[UNSTEADY_V] = volts - before_v
            doubt_v = state[UNSTEADY_V] + (settings[CHARGING_DOUBT_V] if state[PLUGGED] > 0 else 0.0)
            soc_pct, sigma_pct = look_up(curve, average_v * settings[PRE], doubt_v)
            soc_pct = clamp(soc_pct * settings[POST], 0.0, 100.0)
            if math.isnan(state[GIVEN_OFFSET]):
                state[GIVEN_OFFSET] = state[SOC] - soc_pct
            weight = state[GIVEN_WEIGHT] = state[GIVEN_WEIGHT] * math.exp(-step_s / GIVEN_FADES_S)
            state[SOC] = soc_pct + weight * state[GIVEN_OFFSET]
            state[SIGMA] = weight * GIVEN_SIGMA_PCT + (1 - weight) * math.hypot(sigma_pct, settings[RMSE_PCT])
        write(out, row, state[SOC], state[SIGMA] + UNSEEN_RATE_C * PCT_PER_C_S * state[HEARD_S], capacity_ah)


@kernel
def _average_all(state: Floats, time_s: Floats, volts: Floats, out: Floats) -> None:
    for row in range(len(time_s)):
        out[row] = _average(state, volts[row], elapsed_s(time_s[max(row - 1, 0)], time_s[row]))


def _new_state(initial_soc_pct: float | None) -> Floats:
    state = np.zeros(SIZE)
    state[[LAST_S, GIVEN_OFFSET, AVERAGE_V, PLUGGED, FLIPPED_S, HIGH_V]] = math.nan
    state[SOC], state[SIGMA] = UNKNOWN_PCT, UNKNOWN_SIGMA_PCT
    if initial_soc_pct is not None:
        state[SOC], state[SIGMA], state[GIVEN_WEIGHT] = initial_soc_pct, GIVEN_SIGMA_PCT, 1.0
    return state


def moving_average(time_s: Floats, volts: Floats) -> Floats:
    """What the method feeds to its curve, so that a fit allows for the same lag. No voltage may be missing."""
    out = np.empty(len(time_s))
    _average_all(_new_state(None), time_s, volts, out)
    return out


class VoltageOnly(CompiledMethod):
    """Reads no current, even where there is one."""

    def __init__(self, pack: Pack, state: Floats | None = None) -> None:
        self._reference = pack.profile.voltage_curve
        curve, self._settings = tables_of(pack.profile)
        self._bind(_advance, pack, _new_state(pack.initial_soc_pct), state, curve, self._settings)

    def report(self) -> VoltageReport:
        average_v, plugged, since_s = (
            None if math.isnan(value) else value for value in self.state[[AVERAGE_V, PLUGGED, FLIPPED_S]].tolist()
        )
        reference = self._reference
        return VoltageReport(
            curve="rested" if reference is None else "cubic" if reference.cubic else "table",
            compensated=bool(reference and reference.compensators),
            pre=self._settings.item(PRE),
            post=self._settings.item(POST),
            average_v=average_v,
            charger_plugged=None if plugged is None else bool(plugged),
            charger_since_s=since_s,
            charger_changes=int(self.state[FLIPS]),
        )
