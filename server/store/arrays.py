"""Arrays in PostgreSQL's binary form. psycopg's general code would cost more than the rest of a reading."""

import struct
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from packwatch.devices.series import Floats

SMALLINT_OID, REAL_OID = 21, 700
HEAD_BYTES, LENGTH_AT = 20, 12  # dimensions, whether it has nulls, type, length, first index
NULL = b"\xff" * 4  # in place of the size that comes before each element
ELEMENT = struct.Struct("!ih")
VALUES_KEPT = 8192
MISSING = -32768  # no stored value is this low


class Encoder(dict[float | None, bytes]):
    """Sensors have few steps, so looking a value up is quicker than rounding it."""

    def __init__(self, scale: int) -> None:
        self._scale = scale

    def encode(self, values: list[float | None]) -> bytes:
        """A `smallint[]` of the values, multiplied by the scale and rounded."""
        elements = b"".join(map(self.__getitem__, values))
        return _head(len(values), len(elements) < ELEMENT.size * len(values)) + elements

    def __missing__(self, value: float | None) -> bytes:
        if len(self) >= VALUES_KEPT:
            self.clear()
        element = self[value] = NULL if value is None else ELEMENT.pack(2, round(value * self._scale))
        return element


def reals(rows: Floats) -> NDArray[np.void]:
    """A `real[]` for each row."""
    encoded = np.empty(
        len(rows), [("head", ">i4", 5), ("elements", [("size", ">i4"), ("value", ">f4")], rows.shape[1:])]
    )
    encoded["head"] = 1, False, REAL_OID, rows.shape[1], 1
    encoded["elements"]["size"], encoded["elements"]["value"] = 4, rows
    return encoded


def longest(arrays: Sequence[bytes | None]) -> int:
    return int.from_bytes(max((array[LENGTH_AT : LENGTH_AT + 4] for array in set(arrays) if array), default=b""))


def decode(arrays: Sequence[bytes | None], width: int, scale: int) -> Floats:
    """A row for each array, cut or padded to `width`, with NaN for what is missing."""
    head = _head(width)
    even = b"".join([array if array and array.startswith(head) else _evened(array, width) for array in arrays])
    values = np.frombuffer(even, ">i2").reshape(len(arrays), HEAD_BYTES // 2 + 3 * width)[:, HEAD_BYTES // 2 + 2 :: 3]
    return np.where(values == MISSING, np.nan, values / scale)


@lru_cache(maxsize=1024)
def _evened(array: bytes | None, width: int) -> bytes:
    elements: list[bytes] = []
    at, missing = HEAD_BYTES, ELEMENT.pack(2, MISSING)
    while array and at < len(array) and len(elements) < width:
        is_null = array.startswith(NULL, at)
        elements.append(missing if is_null else array[at : at + len(missing)])
        at += len(NULL if is_null else missing)
    return _head(width) + b"".join(elements) + missing * (width - len(elements))


@cache
def _head(length: int, has_nulls: bool = False) -> bytes:
    return struct.pack("!5i", 1, has_nulls, SMALLINT_OID, length, 1)
