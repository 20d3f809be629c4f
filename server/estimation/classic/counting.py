"""`cc`: counts charge, and starts the count again at full, at empty and from a rested voltage."""

import math

import numpy as np

from packwatch.devices.compiling import kernel, step
from packwatch.devices.series import Floats
from packwatch.server.estimation.classic.base import CompiledMethod, Rated, Rows
from packwatch.server.estimation.classic.cell import (
    CAPACITY_DOUBT,
    EMPTY_V,
    FULL_V,
    GAP_S,
    GIVEN_SIGMA_PCT,
    PCT_PER_C_S,
    REST_RATE_C,
    REST_S,
    UNKNOWN_PCT,
    UNKNOWN_SIGMA_PCT,
    UNSEEN_RATE_C,
    cell_of,
    cell_voltages,
    clamp,
    counted_pct,
    elapsed_s,
    rested_soc,
    swung,
    unrested_soc,
    write,
)
from packwatch.server.estimation.method import Pack

OFFSET_RATE_C = 0.01  # one sigma of a current sensor's offset
GAIN_DOUBT = 0.02  # and of its gain
STEEP_SIGMA_PCT = 5.0  # a rested voltage that says less than this is no anchor
FULL_MARGIN = 0.01  # of the full voltage; chargers stop a little short of it
TAIL_RATE_C = 0.06  # a charge whose current has tapered to this is complete
EMPTY_RATE_C = 0.5  # a heavier load reaches the empty voltage with charge to spare
EMPTY_ABOVE_C = 10.0  # and so does a colder cell
END_HOLD_S = 30.0  # how long the tail of a charge must last
FULL_SIGMA_PCT, EMPTY_SIGMA_PCT = 1.0, 2.0
DISAGREEMENT_SIGMAS = 3.0
SLOW_STEPS, SLOWEST_STEP_S = 1.6, 4000.0  # a long step is no gap if it is about as long as the one before

LAST_S, SOC, ANCHOR_SIGMA, DRIFT_SIGMA, MOVED_PCT, STARTED, RESTED_S, TAIL_S, SIDE, LAST_STEP_S = range(10)
COUNT_SIZE = 10

# Of a row: its step, rate and temperature, and its lowest, mean and highest cell voltage.
Counted = tuple[float, float, float, tuple[float, float, float]]


def new_count(initial_soc_pct: float | None, size: int = COUNT_SIZE) -> Floats:
    """A state that begins with a count."""
    state = np.zeros(size)
    state[LAST_S], state[SOC], state[ANCHOR_SIGMA] = math.nan, UNKNOWN_PCT, UNKNOWN_SIGMA_PCT
    if initial_soc_pct is not None:
        state[SOC], state[ANCHOR_SIGMA], state[STARTED] = initial_soc_pct, GIVEN_SIGMA_PCT, True
    return state


@step
def count_sigma(state: Floats, facts: Floats) -> float:
    """The anchor's own error, the sensor's offset since then, and the doubt of what was counted."""
    scale_var = (facts[CAPACITY_DOUBT] ** 2 + GAIN_DOUBT**2) * state[MOVED_PCT] ** 2
    return math.sqrt(state[ANCHOR_SIGMA] ** 2 + state[DRIFT_SIGMA] ** 2 + scale_var)


@step
def anchor(state: Floats, soc_pct: float, sigma_pct: float) -> None:
    state[SOC], state[ANCHOR_SIGMA], state[STARTED] = soc_pct, sigma_pct, True
    state[DRIFT_SIGMA] = state[MOVED_PCT] = 0.0


@step
def offer(state: Floats, facts: Floats, soc_pct: float, sigma_pct: float) -> bool:
    """Anchor the count if the new figure is the surer one, or shows the count to be wrong."""
    own_pct = count_sigma(state, facts)
    taken = sigma_pct <= own_pct or abs(soc_pct - state[SOC]) > DISAGREEMENT_SIGMAS * math.hypot(own_pct, sigma_pct)
    if taken:
        anchor(state, soc_pct, sigma_pct)
    return bool(taken)


@step
def count(state: Floats, facts: Floats, time_s: float, rate_c: float) -> float:
    """Count one row's charge, and return the row's step in seconds."""
    step_s = elapsed_s(state[LAST_S], time_s)
    if math.isfinite(time_s):
        state[LAST_S] = time_s
    longest_s, state[LAST_STEP_S] = clamp(SLOW_STEPS * state[LAST_STEP_S], GAP_S, SLOWEST_STEP_S), step_s
    if step_s > longest_s or not math.isfinite(rate_c):
        state[DRIFT_SIGMA] = min(state[DRIFT_SIGMA] + UNSEEN_RATE_C * step_s * PCT_PER_C_S, 100.0)
    else:
        moved_pct = counted_pct(facts, rate_c, step_s)
        state[SOC] = clamp(state[SOC] + moved_pct, 0.0, 100.0)
        state[MOVED_PCT] = clamp(state[MOVED_PCT] + moved_pct, -100.0, 100.0)
        state[DRIFT_SIGMA] += OFFSET_RATE_C * step_s * PCT_PER_C_S
        if abs(rate_c) > REST_RATE_C:
            state[SIDE] = swung(state[SIDE], moved_pct)
    if abs(rate_c) <= REST_RATE_C:
        # A gap is taken for rest only between two rows at rest.
        state[RESTED_S] += step_s if step_s <= GAP_S or state[RESTED_S] > 0 else 0.0
    elif math.isfinite(rate_c):
        state[RESTED_S] = 0.0
    return step_s


@step
def count_row(state: Floats, facts: Floats, rated: Rated, rows: Rows, row: int) -> Counted:
    """How every counting method begins a row."""
    capacity_ah, cells = rated
    time_s, current_a, pack_v, cells_v, temperature_c = rows
    rate_c = current_a[row] / capacity_ah
    step_s = count(state, facts, time_s[row], rate_c)
    return step_s, rate_c, temperature_c[row], cell_voltages(pack_v, cells_v, row, cells)


@step
def write_count(state: Floats, facts: Floats, rated: Rated, out: Floats, row: int) -> None:
    write(out, row, state[SOC], count_sigma(state, facts), rated[0])


@step
def reanchor(state: Floats, curve: Floats, grid: Floats, facts: Floats, counted: Counted) -> None:
    """Use a row's cell voltages, where they say enough."""
    step_s, rate_c, temperature_c, (lowest_v, mean_v, highest_v) = counted
    if math.isnan(mean_v):
        return
    if not state[STARTED]:
        soc_pct, sigma_pct = unrested_soc(curve, grid, mean_v, temperature_c, rate_c)
        anchor(state, soc_pct, sigma_pct)
    elif step_s > GAP_S or count_sigma(state, facts) > UNKNOWN_SIGMA_PCT:
        soc_pct, sigma_pct = unrested_soc(curve, grid, mean_v, temperature_c, rate_c)
        offer(state, facts, soc_pct, sigma_pct)

    tapered = highest_v >= facts[FULL_V] * (1 - FULL_MARGIN) and -REST_RATE_C <= rate_c <= TAIL_RATE_C
    state[TAIL_S] = state[TAIL_S] + step_s if tapered else 0.0
    if state[TAIL_S] >= END_HOLD_S:
        anchor(state, 100.0, FULL_SIGMA_PCT)
    elif lowest_v <= facts[EMPTY_V] and -EMPTY_RATE_C <= rate_c <= 0 and not temperature_c < EMPTY_ABOVE_C:
        anchor(state, 0.0, EMPTY_SIGMA_PCT)
    elif state[RESTED_S] >= REST_S:
        soc_pct, sigma_pct = rested_soc(curve, grid, mean_v, temperature_c, state[SIDE])
        if sigma_pct <= STEEP_SIGMA_PCT:
            offer(state, facts, soc_pct, sigma_pct)


@kernel
def _advance(
    state: Floats,
    curve: Floats,
    grid: Floats,
    facts: Floats,
    rated: Rated,
    rows: Rows,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    for row in range(start, stop):
        reanchor(state, curve, grid, facts, count_row(state, facts, rated, rows, row))
        write_count(state, facts, rated, out, row)


class Counting(CompiledMethod):
    """Charge counting for the pack as a whole."""

    def __init__(self, pack: Pack, state: Floats | None = None) -> None:
        self._bind(_advance, pack, new_count(pack.initial_soc_pct), state, *cell_of(pack.profile))
