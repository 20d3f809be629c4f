"""`ocv`: looks the voltage up after a rest, on the charge or the discharge curve, and holds that figure."""

import math

from packwatch.devices.compiling import kernel
from packwatch.devices.series import Floats
from packwatch.server.estimation.classic.base import CompiledMethod, Rated, Rows
from packwatch.server.estimation.classic.cell import REST_S, cell_of, rested_soc, unrested_soc, write
from packwatch.server.estimation.classic.counting import (
    COUNT_SIZE,
    MOVED_PCT,
    RESTED_S,
    SIDE,
    SOC,
    STARTED,
    anchor,
    count_row,
    count_sigma,
    new_count,
)
from packwatch.server.estimation.method import Pack

HELD_PCT = COUNT_SIZE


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
        _, rate_c, temperature_c, (_, mean_v, _) = count_row(state, facts, rated, rows, row)
        rested = state[RESTED_S] >= REST_S and math.isfinite(rate_c)
        if math.isfinite(mean_v) and (rested or not state[STARTED]):
            if rested:
                soc_pct, sigma_pct = rested_soc(curve, grid, mean_v, temperature_c, state[SIDE])
            else:
                soc_pct, sigma_pct = unrested_soc(curve, grid, mean_v, temperature_c, rate_c)
            anchor(state, soc_pct, sigma_pct)
            state[HELD_PCT] = soc_pct
        # The count never moves the figure. It tells how stale the figure has become.
        write(out, row, state[HELD_PCT], math.hypot(count_sigma(state, facts), state[MOVED_PCT]), rated[0])


class Lookup(CompiledMethod):
    """Open-circuit voltage look-up for the pack as a whole."""

    def __init__(self, pack: Pack, state: Floats | None = None) -> None:
        new = new_count(pack.initial_soc_pct, COUNT_SIZE + 1)
        new[HELD_PCT] = new[SOC]
        self._bind(_advance, pack, new, state, *cell_of(pack.profile))
