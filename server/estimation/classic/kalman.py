"""`ekf`, `dcc-ekf` and `aekf-1rc`: a one-RC extended Kalman filter per cell, over SOC and the RC voltage."""

import math
from functools import lru_cache

import numpy as np

from packwatch.devices.compiling import NOT_SUBNORMAL, kernel, step
from packwatch.devices.profile import Profile
from packwatch.devices.series import Floats
from packwatch.server.estimation.classic.base import CompiledMethod, Rated, Rows
from packwatch.server.estimation.classic.cell import (
    CURVE_PCT,
    CURVE_V,
    GAP_S,
    HYSTERESIS_V,
    PCT_PER_C_S,
    PROFILES_KEPT,
    RC_8S,
    SERIES,
    UNKNOWN_SIGMA_PCT,
    UNSEEN_RATE_C,
    along,
    cell_of,
    clamp,
    counted_pct,
    grid_of,
    locate,
    look_up,
    on_grid,
    unrested_soc,
)
from packwatch.server.estimation.classic.counting import (
    ANCHOR_SIGMA,
    COUNT_SIZE,
    SOC,
    STARTED,
    anchor,
    count_row,
    new_count,
    write_count,
)
from packwatch.server.estimation.method import Pack

PLAIN, THEN_COUNTING, ADAPTIVE = range(3)

# The tuning of the DCC-EKF paper, in points of SOC and in volts. The process noise is per reading.
START_VAR, SOC_NOISE_VAR, VOLTAGE_NOISE_VAR = 1.0, 0.25, 1e-5
FINDING_S = 180.0

# The AEKF paper gives no tuning.
FORGETTING = 0.98
ADAPTIVE_RC_VAR, ADAPTIVE_SOC_NOISE_VAR, ADAPTIVE_VOLTAGE_NOISE_VAR = 1e-4, 1e-4, 1e-3
LEAST_VOLTAGE_NOISE_VAR = 1e-6  # or a steady reading would take R to zero

BRANCH_TIMES_S = 8.0, 60.0, 600.0
LEAST_OHM_AH = 1e-9
ONE_RC_DOUBT = 0.25  # the share of the overvoltage that one branch gets wrong
DOUBT_FADES_S = 600.0

RC_OHM_AH, RC_TIME_S = SERIES + 1, SERIES + 2  # of the circuit's grid

# The state: a count for the pack, these, and then a filter for each cell.
FILTERS, FILTERED_S, DOUBT_V, FIRST_FILTER = range(COUNT_SIZE, COUNT_SIZE + 4)
X_SOC, X_RC, P_SOC, P_CROSS, P_RC, Q_SOC, Q_CROSS, Q_RC, R_VOLTAGE = range(9)
FILTER_SIZE = 9


@lru_cache(PROFILES_KEPT)
def circuit_of(profile: Profile) -> Floats:
    """The parameters from a pulse test, or else the profile's three branches merged into one."""
    if fitted := profile.one_rc:
        return grid_of(fitted.temperature_c, fitted.soc_pct, fitted.tables)
    grid = cell_of(profile).grid
    branches = grid[RC_8S:HYSTERESIS_V] + LEAST_OHM_AH
    total = branches.sum(axis=0)
    time_s = np.exp(np.tensordot(np.log(BRANCH_TIMES_S), branches, 1) / total)
    return np.concatenate([grid[:RC_8S], [total, time_s]])


@step
def _reset(state: Floats, variant: int, soc_pct: float, sigma_pct: float) -> None:
    """One filter stands for all the cells until they are measured apart."""
    own = state[FIRST_FILTER : FIRST_FILTER + FILTER_SIZE]
    own[:] = 0.0
    own[X_SOC] = soc_pct
    if variant == ADAPTIVE:
        own[P_SOC], own[P_RC] = sigma_pct**2, ADAPTIVE_RC_VAR
        own[Q_SOC], own[R_VOLTAGE] = ADAPTIVE_SOC_NOISE_VAR, ADAPTIVE_VOLTAGE_NOISE_VAR
    else:
        own[P_SOC], own[P_RC], own[Q_SOC], own[R_VOLTAGE] = START_VAR, START_VAR, SOC_NOISE_VAR, VOLTAGE_NOISE_VAR
    state[FILTERS], state[FILTERED_S] = 1, 0.0


@step
def _predict(own: Floats, moved_pct: float, decay: float, settled_v: float, unseen_var: float) -> None:
    own[X_SOC] = clamp(own[X_SOC] + moved_pct, 0.0, 100.0)
    own[X_RC] = decay * own[X_RC] + (1 - decay) * settled_v
    own[P_SOC] += own[Q_SOC] + unseen_var
    own[P_CROSS] = decay * own[P_CROSS] + own[Q_CROSS]
    own[P_RC] = decay * decay * own[P_RC] + own[Q_RC] + NOT_SUBNORMAL


@step
def _correct(own: Floats, curve: Floats, volts: float, adaptive: bool) -> float:
    """Take in a voltage from which the series drop is removed, and return the innovation."""
    low, high, share = locate(curve[CURVE_PCT], own[X_SOC])
    rise_v = curve[CURVE_V, high] - curve[CURVE_V, low]
    slope = rise_v / (curve[CURVE_PCT, high] - curve[CURVE_PCT, low])
    innovation_v = volts - (curve[CURVE_V, low] + share * rise_v) - own[X_RC]
    with_soc, with_rc = slope * own[P_SOC] + own[P_CROSS], slope * own[P_CROSS] + own[P_RC]
    variance = slope * with_soc + with_rc + own[R_VOLTAGE]
    gain_soc, gain_rc = with_soc / variance, with_rc / variance
    soc_step, rc_step = gain_soc * innovation_v, gain_rc * innovation_v
    own[X_SOC] = clamp(own[X_SOC] + soc_step, 0.0, 100.0)
    own[X_RC] += rc_step
    own[P_SOC] = max(own[P_SOC] - gain_soc * with_soc, 0.0)
    own[P_RC] = max(own[P_RC] - gain_rc * with_rc, 0.0)
    if adaptive:  # the DCC-EKF paper keeps the diagonal of P alone
        fresh = 1 - FORGETTING
        own[P_CROSS] -= gain_soc * with_rc
        own[R_VOLTAGE] = max(FORGETTING * own[R_VOLTAGE] + fresh * innovation_v**2, LEAST_VOLTAGE_NOISE_VAR)
        own[Q_SOC] = FORGETTING * own[Q_SOC] + fresh * soc_step**2
        own[Q_CROSS] = FORGETTING * own[Q_CROSS] + fresh * soc_step * rc_step
        own[Q_RC] = FORGETTING * own[Q_RC] + fresh * rc_step**2
    return float(innovation_v)


@kernel
def _advance(
    state: Floats,
    curve: Floats,
    grid: Floats,
    facts: Floats,
    circuit: Floats,
    variant: int,
    rated: Rated,
    rows: Rows,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    cells, cells_v = rated[1], rows[3]
    measured = min(cells, cells_v.shape[1])
    for row in range(start, stop):
        soc_pct = state[SOC]
        step_s, rate_c, warmth_c, (lowest_v, mean_v, highest_v) = count_row(state, facts, rated, rows, row)
        if step_s > GAP_S:  # as when the paper's device is switched on
            state[STARTED], state[FILTERS] = False, 0
        if not state[STARTED] and math.isfinite(mean_v):
            soc_pct, sigma_pct = unrested_soc(curve, grid, mean_v, warmth_c, rate_c)
            anchor(state, soc_pct, sigma_pct)
            step_s = 0.0
        if state[STARTED] and not state[FILTERS]:
            _reset(state, variant, soc_pct, state[ANCHOR_SIGMA])
        if not state[STARTED] or (variant == THEN_COUNTING and state[FILTERED_S] >= FINDING_S):
            write_count(state, facts, rated, out, row)
            continue
        if lowest_v < highest_v and state[FILTERS] < cells:
            for slot in range(FIRST_FILTER + FILTER_SIZE, len(state)):
                state[slot] = state[slot - FILTER_SIZE]
            state[FILTERS] = cells

        unseen_var = 0.0
        if not math.isfinite(rate_c):
            rate_c, unseen_var = 0.0, (UNSEEN_RATE_C * step_s * PCT_PER_C_S) ** 2
            state[DOUBT_V] = max(state[DOUBT_V], 2 * UNSEEN_RATE_C * on_grid(grid, SERIES, warmth_c, soc_pct))
        series_v = rate_c * on_grid(circuit, SERIES, warmth_c, soc_pct)
        settled_v = rate_c * on_grid(circuit, RC_OHM_AH, warmth_c, soc_pct)
        decay = math.exp(-step_s / on_grid(circuit, RC_TIME_S, warmth_c, soc_pct))
        moved_pct = counted_pct(facts, rate_c, step_s)
        least_pct, most_pct, worst_var, rc_v, misfit_v = 100.0, 0.0, 0.0, 0.0, 0.0
        for cell in range(int(state[FILTERS])):
            own = state[FIRST_FILTER + cell * FILTER_SIZE :]
            _predict(own, moved_pct, decay, settled_v, unseen_var)
            volts = cells_v[row, cell] if cell < measured and math.isfinite(cells_v[row, cell]) else mean_v
            if math.isfinite(volts):
                misfit_v += _correct(own, curve, volts - series_v, variant == ADAPTIVE)
            least_pct, most_pct = min(least_pct, own[X_SOC]), max(most_pct, own[X_SOC])
            worst_var, rc_v = max(worst_var, own[P_SOC]), rc_v + own[X_RC]
        # What can be drawn before the lowest cell is empty, of that plus what fits before the highest is full.
        usable_pct = least_pct + 100 - most_pct
        state[SOC] = 100 * least_pct / usable_pct if usable_pct > 0 else 0.0

        if math.isfinite(mean_v):
            state[FILTERED_S] += step_s
            # P takes the model for true, so the error bar adds what the model's own error is worth in SOC.
            over_v = abs(series_v) + abs(rc_v) / state[FILTERS]
            doubt_v = ONE_RC_DOUBT * over_v + abs(misfit_v) / state[FILTERS]
            memory_s = min(state[FILTERED_S], DOUBT_FADES_S)
            state[DOUBT_V] += (doubt_v - state[DOUBT_V]) * (min(step_s / memory_s, 1.0) if memory_s else 1.0)
            doubt_v = math.hypot(state[DOUBT_V], on_grid(grid, HYSTERESIS_V, warmth_c, state[SOC]))
            model_pct = look_up(curve, along(curve, CURVE_PCT, CURVE_V, state[SOC]), doubt_v)[1]
            anchor(state, state[SOC], min(math.sqrt(worst_var + model_pct**2), UNKNOWN_SIGMA_PCT))
        write_count(state, facts, rated, out, row)


class Ekf(CompiledMethod):
    """The filter with fixed noise."""

    variant = PLAIN

    def __init__(self, pack: Pack, state: Floats | None = None) -> None:
        new = new_count(pack.initial_soc_pct, FIRST_FILTER + pack.cells * FILTER_SIZE)
        if self.variant == THEN_COUNTING and pack.initial_soc_pct is not None:
            new[FILTERS], new[FILTERED_S] = 1, FINDING_S  # there is nothing to find
        self._bind(_advance, pack, new, state, *cell_of(pack.profile), circuit_of(pack.profile), self.variant)


class DccEkf(Ekf):
    """The filter finds the start, and a count carries on from there."""

    variant = THEN_COUNTING


class AdaptiveEkf(Ekf):
    """The filter with Q and R adapted from its innovations."""

    variant = ADAPTIVE
