"""Readings, estimates and alarms as CSV, streamed a page at a time, and safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from packwatch.devices.logs.log import RAW_HEADING
from packwatch.server.access.call import Call
from packwatch.server.alarms.service import AlarmFilter, AlarmQuery, AlarmView, list_alarms
from packwatch.server.history import lists
from packwatch.server.history.schemas import (
    EstimateFilter,
    EstimateQuery,
    EstimateView,
    ReadingFilter,
    ReadingQuery,
    ReadingView,
)
from packwatch.server.registry.models import find_device
from packwatch.server.schema import FIRST, LAST, Page, Paging
from packwatch.server.store.database import driver

PAGE_ROWS = 2000
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

Calls = Callable[[], AbstractContextManager[Call]]  # a short transaction for each page, however slow the reader


@dataclass(frozen=True)
class Export:
    """Making one checks the request, so that an error comes before the first byte."""

    file_name: str
    headings: Sequence[str]
    fetch: Callable[[Call, dict[str, Any]], Page[Any]]
    row_of: Callable[[Any], Iterable[object]]

    def stream(self, calls: Calls) -> Iterator[bytes]:
        yield "\ufeff".encode() + csv_lines([self.headings])  # without the mark, Excel does not take it for UTF-8
        paging = Paging(limit=PAGE_ROWS)
        while True:
            with calls() as call:
                page = self.fetch(call, dict(paging))
            yield csv_lines(map(self.row_of, page.items))
            if page.next is None:
                return
            paging = Paging(limit=PAGE_ROWS, cursor=page.next)


def csv_lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode()


def _cell(value: object) -> object:
    if isinstance(value, str):
        # Spreadsheets in many languages split at semicolons, where quotes do not protect what follows.
        parts = value.split(";")
        return ";".join(f"'{part}" if part.lstrip(' "').startswith(FORMULA_STARTS) else part for part in parts)
    if isinstance(value, datetime):
        return value.isoformat().replace("+00:00", "Z")
    return int(value) if isinstance(value, bool) else value


def readings(call: Call, device_id: str, wanted: ReadingFilter) -> Export:
    """The columns are those of a clean log, so `packwatch estimate` and import read the file as it is."""
    device = find_device(call.session, device_id)
    ((cells, probes, has_extremes),) = driver(call.session).execute(
        """
        SELECT coalesce(max(cardinality(cells_mv)), 0), coalesce(max(cardinality(temps_centi_c)), 0),
            bool_or(cell_min_v IS NOT NULL OR cell_max_v IS NOT NULL)
        FROM readings WHERE device = %s AND ts BETWEEN %s AND %s
        """,
        (device.pk, wanted.start or FIRST, wanted.end or LAST),
    )

    extremes = ("cell_min_v", "cell_max_v") if has_extremes else ()

    def row_of(reading: ReadingView) -> Iterable[object]:
        relays = (reading.relays.charge, reading.relays.discharge) if reading.relays else (None, None)
        listed = (
            " ".join(map(str, reading.balancing or ())),
            " | ".join(reading.faults or ()),
            " ".join(reading.flags),
        )
        arrays = (*_padded(reading.cells_v, cells), *_padded(reading.temps_c, probes))
        return (
            reading.ts,
            reading.pack_v,
            reading.current_a,
            reading.soc_pct,
            *arrays,
            *relays,
            *listed,
            reading.boot,
            reading.seq,
            *(getattr(reading, name) for name in extremes),
            *[1] * wanted.raw,
        )

    headings = ["ts", "pack_v", "current_a", "soc_pct"]
    headings += [f"cell_{n + 1}_v" for n in range(cells)] + [f"temp_{n + 1}_c" for n in range(probes)]
    headings += ["charge_closed", "discharge_closed", "balancing", "faults", "flags", "boot", "seq"]
    headings += [*extremes, *[RAW_HEADING] * wanted.raw]
    return Export(
        f"{device.id}-readings.csv",
        headings,
        lambda call, paging: lists.list_readings(call, device_id, ReadingQuery(**dict(wanted), **paging)),
        row_of,
    )


def estimates(call: Call, device_id: str, wanted: EstimateFilter) -> Export:
    def fetch(call: Call, paging: dict[str, Any]) -> Page[EstimateView]:
        return lists.list_estimates(call, device_id, EstimateQuery(**dict(wanted), **paging))

    fetch(call, {"limit": 1})
    return Export(f"{device_id}-estimates.csv", list(EstimateView.model_fields), fetch, _values)


def alarms(call: Call, wanted: AlarmFilter) -> Export:
    def fetch(call: Call, paging: dict[str, Any]) -> Page[AlarmView]:
        return list_alarms(call, AlarmQuery(**dict(wanted), **paging))

    fetch(call, {"limit": 1})
    return Export("alarms.csv", list(AlarmView.model_fields), fetch, _values)


def _values(item: EstimateView | AlarmView) -> Iterable[object]:
    return dict(item).values()


def _padded(values: list[float | None] | None, width: int) -> list[float | None]:
    return [*(values or ()), *[None] * width][:width]
