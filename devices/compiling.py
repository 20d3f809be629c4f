"""How the numerical loops are compiled. Python calls a `kernel`, and only compiled code calls a `step`.

Neither can make an array, because they go without Numba's reference counting, which would take up to half their time.
"""

import inspect
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# An element of a structured array. Compiled code reads and writes its fields in place, as attributes.
Record = Any

NOT_SUBNORMAL = 1e-30  # keeps a long decay out of the subnormal numbers, which are slow


def step(function: Function) -> Function:
    """It may fuse a multiplication with an addition. Leaving out its entries for Python saves compile time."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, njit(error_model="numpy", fastmath={"contract"}, **options)(function))


def kernel(function: Function) -> Function:
    """It is kept on disk with all that it calls, if any cache folder can be written."""
    return _cached(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    return _cached(function, _nrt=True)


def _cached(function: Function, **options: Any) -> Function:
    # Numba notices a change to the kernel's own file alone, so the cache's name carries a checksum of the rest.
    borrowed = b"".join([Path(__file__).read_bytes(), *_borrowed(function.__globals__, set())])
    function.__qualname__ += f"_{zlib.crc32(borrowed):08x}"
    try:
        return cast(Function, njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    except RuntimeError:
        return cast(Function, njit(nogil=True, error_model="numpy", **options)(function))


def _borrowed(names: Mapping[str, Any], seen: set[ModuleType]) -> Iterator[bytes]:
    """What code among these names may compile in: their constants, and the files of our modules and steps."""
    for name, value in names.items():
        module = inspect.getmodule(value.py_func) if is_jitted(value) else value
        if isinstance(module, ModuleType) and module.__name__.startswith("packwatch.") and module not in seen:
            seen.add(module)
            yield Path(inspect.getfile(module)).read_bytes()
            yield from _borrowed(vars(module), seen)
        elif name.isupper() and isinstance(value, int | float | tuple | np.ndarray | np.dtype):
            yield repr(value).encode()
