"""Compiling a method's loop, and holding its state."""

import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
from numba import njit

from packwatch.devices.errors import PackwatchError
from packwatch.devices.series import Floats

F = TypeVar("F", bound=Callable[..., object])


def step(function: F) -> F:
    """Compile a function that kernels call."""
    return cast(F, njit(error_model="numpy", forceinline=True)(function))


def kernel(*borrowed: Callable[..., object]) -> Callable[[F], F]:
    """Compile a loop and cache it on disk. Name one step from each other file that it calls, directly or not.

    Numba would notice a change to the loop's own file alone, so the cache's name carries a checksum of the others.
    """
    sources = b"".join(Path(inspect.getfile(inspect.unwrap(function))).read_bytes() for function in borrowed)

    def compiled(function: F) -> F:
        function.__qualname__ += f"_{zlib.crc32(sources):08x}"
        return cast(F, njit(cache=True, error_model="numpy")(function))

    return compiled


def resumed(state: Floats, size: int) -> Floats:
    """A saved state, checked because compiled loops check no bounds."""
    if state.shape != (size,):
        raise PackwatchError(f"The saved state has {state.size} numbers where this method keeps {size}.")
    return np.require(state, np.float64, ["C", "W"])
