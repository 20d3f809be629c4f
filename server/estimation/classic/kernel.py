"""Compiling a method's loop, and holding its state."""

import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit

from packwatch.devices.errors import PackwatchError
from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.method import Pack

F = TypeVar("F", bound=Callable[..., object])
Rated = tuple[float, int]  # capacity_ah and cells
Rows = tuple[Floats, Floats, Floats, Floats, Floats]  # time_s, current_a, pack_v, cells_v and temperature_c

# Python never calls a step, and leaving out its entry saves compile time.
_STEP_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def step(function: F) -> F:
    """Compile a function that kernels call."""
    return cast(F, njit(**_STEP_OPTIONS)(function))


def kernel(*borrowed: Callable[..., object]) -> Callable[[F], F]:
    """Compile a loop and cache it on disk. Name one step from each other file that it calls, directly or not.

    Numba would notice a change to the loop's own file alone, so the cache's name carries a checksum of the others.
    """
    sources = b"".join(Path(inspect.getfile(inspect.unwrap(function))).read_bytes() for function in borrowed)

    def compiled(function: F) -> F:
        function.__qualname__ += f"_{zlib.crc32(sources):08x}"
        try:
            return cast(F, njit(cache=True, nogil=True, error_model="numpy")(function))
        except RuntimeError:  # no cache folder can be written
            return cast(F, njit(nogil=True, error_model="numpy")(function))

    return compiled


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
