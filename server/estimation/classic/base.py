"""What the methods that are one compiled loop have in common."""

from collections.abc import Callable

import numpy as np

from packwatch.devices.errors import PackwatchError
from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.method import Pack

Rated = tuple[float, int]  # capacity_ah and cells
Rows = tuple[Floats, Floats, Floats, Floats, Floats]  # time_s, current_a, pack_v, cells_v and temperature_c


def rows_of(series: Series) -> Rows:
    return series.time_s, series.current_a, series.pack_v, series.cells_v, series.temperature_c


class CompiledMethod:
    """A method that is one kernel, called with its state, its tables, `Rated`, `Rows`, start, stop and out."""

    state: Floats

    def _bind(self, loop: Callable[..., None], pack: Pack, new: Floats, saved: Floats | None, *tables: object) -> None:
        # Compiled loops check no bounds.
        if saved is not None and saved.shape != new.shape:
            raise PackwatchError(f"The saved state has {saved.size} numbers where this method keeps {new.size}.")
        self.state = new if saved is None else np.array(saved, np.float64)
        self._loop = loop
        self._constants = (*tables, (float(pack.capacity_ah), pack.cells))

    def advance(self, series: Series, start: int, stop: int, out: Floats) -> None:
        self._loop(self.state, *self._constants, rows_of(series), start, stop, out)
