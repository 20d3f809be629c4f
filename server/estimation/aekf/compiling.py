"""How the filter's functions are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from packwatch.devices import presets

Function = TypeVar("Function", bound=Callable[..., Any])

# An element of a structured array. Compiled code reads and writes its fields in place, as attributes.
Record = Any


def compiled(function: Function) -> Function:
    """A function that only other compiled functions call; leaving out its Python entry saves compile time."""
    options: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


def cached(function: Function) -> Function:
    """A function that Python calls, kept on disk with all that it calls, if any cache folder is writable.

    Numba checks only the function's own file for changes, but it also keys its cache on the variables that the
    function closes over. So the function must close over `source_digest()`.
    """
    try:
        return cast(Function, numba.njit(error_model="numpy", nogil=True, cache=True)(function))
    except RuntimeError:
        return cast(Function, numba.njit(error_model="numpy", nogil=True)(function))


def source_digest() -> int:
    """A number that changes with any file whose code or constants are compiled in."""
    folder = Path(__file__).parent
    paths = [*sorted(folder.glob("*.py")), folder.parent / "method.py", Path(presets.__file__)]
    return int.from_bytes(hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()[:6])
