"""The default estimator: SOC with an honest error bar, capacity, resistance and the state of each cell.

`state` names what is remembered, and `kernel` is the loop that calls each of the other modules in turn.
"""

import math

import numpy as np

from packwatch.devices.errors import PackwatchError
from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.aekf import kernel
from packwatch.server.estimation.aekf.model import prepare
from packwatch.server.estimation.aekf.report import REVERSED_CURRENT, AekfReport, Anchor, CellReport, describe
from packwatch.server.estimation.aekf.state import CELL, CELL_FLOATS, PACK, PACK_FLOATS
from packwatch.server.estimation.method import OUTPUTS, Pack

__all__ = ["REVERSED_CURRENT", "Aekf", "AekfReport", "Anchor", "CellReport", "check_pack"]

MAX_CELLS = 512

_HEALTH = int(np.arange(PACK_FLOATS, dtype=np.float64).view(PACK)["summary"]["health"][0])  # its place in the state


def check_pack(pack: Pack) -> None:
    if not 1 <= pack.cells <= MAX_CELLS:
        raise PackwatchError(f"A pack must have from 1 to {MAX_CELLS} cells in series, not {pack.cells}.")
    if not 0 < pack.capacity_ah < math.inf:
        raise PackwatchError(f"The capacity must be above 0 Ah, not {pack.capacity_ah}.")
    if pack.initial_soc_pct is not None and not 0 <= pack.initial_soc_pct <= 100:
        raise PackwatchError(f"The starting SOC must be from 0 to 100%, not {pack.initial_soc_pct}.")


class Aekf:
    """The adaptive filter, running on one pack. It implements `Method`."""

    __slots__ = ("_capacity_ah", "_initial_soc", "_model", "_pack", "state")

    def __init__(self, pack: Pack, state: Floats | None = None) -> None:
        check_pack(pack)
        size = PACK_FLOATS + pack.cells * CELL_FLOATS
        if state is not None and state.shape != (size,):
            raise PackwatchError(f"The saved state is not that of this release's aekf for {pack.cells} cells.")
        self.state = np.zeros(size) if state is None else np.array(state, dtype=np.float64)
        self._pack, self._model, self._capacity_ah = pack, prepare(pack.profile), float(pack.capacity_ah)
        self._initial_soc = math.nan if pack.initial_soc_pct is None else pack.initial_soc_pct / 100

    def advance(self, series: Series, start: int, stop: int, out: Floats) -> None:
        """Take in rows `start` to `stop` (excluded) of `series`, and fill the same rows of `out`."""
        kernel.advance(
            self.state,
            self._model,
            self._capacity_ah,
            self._initial_soc,
            series.time_s,
            series.current_a,
            series.pack_v,
            series.cells_v,
            series.temperature_c,
            start,
            stop,
            out,
        )

    @property
    def soh_pct(self) -> float:
        """The report's `soh_pct`, cheap enough to read on every pass."""
        return 100 * (self.state.item(_HEALTH) or 1.0)

    def report(self) -> AekfReport:
        """All that is known about the pack after the latest row."""
        state = self.state
        if not state.any():
            blank = Aekf(self._pack)
            blank.advance(Series.of([0.0]), 0, 1, np.empty((1, OUTPUTS)))
            state = blank.state
            state[:PACK_FLOATS].view(PACK)["started"] = 0.0
        return describe(state[:PACK_FLOATS].view(PACK)[0], state[PACK_FLOATS:].view(CELL), self._pack)
