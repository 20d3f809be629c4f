"""Reads a list of devices to enrol from a spreadsheet: a row each, under the names that the API uses."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice

from packwatch.devices.logs import source
from packwatch.devices.logs.log import shown
from packwatch.devices.logs.numbers import is_missing
from packwatch.devices.logs.pieces import spelled
from packwatch.devices.logs.source import Row
from packwatch.devices.logs.table import is_summary
from packwatch.devices.logs.workbook import Workbook
from packwatch.server.enrolment.service import MAX_BULK
from packwatch.server.errors import Invalid
from packwatch.server.registry.schemas import NewDevice
from packwatch.server.schema import checked

REQUIRED = ("id", "chemistry", "cells", "capacity_ah")
TEXTS = ("id", "name", "site", "topic_prefix", "node", "broker", "current_from")  # all else is put in lower case
# Ignored. Any other unknown heading is refused, since it may be a misspelt setting.
REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks")
SEPARATORS = ",;\t|"
TITLE_LINES = 20
THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
FRACTION = re.compile(r"[\d.,]*\d([.,])(?:\d\d?|\d{4,})")
WITH_UNIT = re.compile(r"([\d.,' ]*\d)\s?(m?(?:Ah|V|A))", re.IGNORECASE)
# One point or comma before three digits could be a fraction, so that is left to the pattern above.
GROUPED = re.compile(
    r"(?!\d+[.,]\d+$)(?P<whole>[1-9]\d{0,2}(?P<mark>[.,'\u2019\s])\d{3}(?:(?P=mark)\d{3})*)"
    r"(?P<fraction>(?!(?P=mark))[.,]\d+)?"
)

Marks = tuple[str, str]  # for decimals and for thousands; empty where that is in doubt


def read_device_list(content: bytes, encoding: str | None = None) -> list[NewDevice]:
    """CSV or xlsx. Any mistake is an error that names its line, and then no device is enrolled."""
    data = source.load(io.BytesIO(content))
    separator, rows = _rows(data, encoding)
    line, headings = next(rows)
    names = [_field_name(heading) for heading in headings]
    for name in (name for name in names if name and name not in REMARKS):
        if name not in NewDevice.model_fields or names.count(name) > 1:
            why = "stands twice" if name in NewDevice.model_fields else "is no setting of a device"
            raise Invalid(f"line {line}: the heading {shown(name)} {why}")
    devices: dict[str, NewDevice] = {}
    units: dict[str, str] = {}
    sample = list(islice(rows, MAX_BULK))
    decimal = _decimal_mark(names, sample) or ("." if separator == "," else "")
    grouping = {".": ",", ",": "."}.get(_decimal_mark(names, sample), "")
    for line, cells in chain(sample, rows):
        values = [cell.strip(" \t\xa0\x1a\0") for cell in cells]
        if not any(values) or cells == headings:
            continue
        row = dict(zip(names, values, strict=False))
        if not devices and not units and _is_units_row(row):
            units = {name: text.strip("[]() ").lower() for name, text in row.items()}
            continue
        # A device may be called `total`, but then it has a chemistry.
        if is_summary(next(filter(None, values))) and is_missing(row.get("chemistry", "")):
            continue
        if len(devices) == MAX_BULK:
            raise Invalid(f"the file has more than the {MAX_BULK:,} devices that can be enrolled at once")
        try:
            device = _device(names, values, (decimal, grouping), units)
        except Invalid as error:
            raise Invalid(f"line {line}: {error}") from None
        if devices.setdefault(device.id, device) is not device:
            raise Invalid(f"line {line}: the id {device.id} stands on an earlier line too")
    if not devices:
        raise Invalid("there are no devices below the header")
    return list(devices.values())


def _field_name(heading: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", heading.lower()).strip("_")


def _is_header(cells: list[str]) -> bool:
    return set(REQUIRED) <= set(map(_field_name, cells))


def _rows(data: bytes, encoding: str | None) -> tuple[str, Iterator[Row]]:
    """The separator, and the rows from the header on."""
    if source.is_workbook(data):
        book = Workbook(data)
        candidates = [(",", _sheet_rows(book, name)) for name in book.names]
    else:
        guesses: list[str] = []
        encoding = encoding or source.detect_encoding(data, guesses)
        if guesses and encoding == "latin-1":
            raise Invalid("the text is not UTF-8, so its names could be misread; save it as UTF-8 or name its encoding")
        text = source.as_utf8(data, encoding)
        candidates = [(separator, _csv_rows(text, separator)) for separator in SEPARATORS]
    for separator, rows in candidates:
        for _, row in zip(range(TITLE_LINES), rows, strict=False):
            if _is_header(row[1]):
                return separator, _prepend(row, rows)
    raise Invalid(f"found no header with the columns {', '.join(REQUIRED)}")


def _sheet_rows(book: Workbook, name: str) -> Iterator[Row]:
    for line, row in enumerate(book.rows(name), 1):
        yield line, list(map(spelled, row))


def _csv_rows(text: bytes, separator: str) -> Iterator[Row]:
    reader = csv.reader(map(bytes.decode, io.BytesIO(text)), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error:
        raise Invalid(f"line {reader.line_num}: a quotation mark is not closed") from None


def _prepend(row: Row, rows: Iterator[Row]) -> Iterator[Row]:
    yield row
    yield from rows


def _decimal_mark(names: list[str], rows: list[Row]) -> str:
    """The one that the file's other numbers show, if they show one."""
    numbers = (
        cell.strip()
        for _, cells in rows
        for name, cell in zip(names, cells, strict=False)
        if name not in (*TEXTS, *REMARKS)
    )
    marks = {match[1] for number in numbers if (match := FRACTION.fullmatch(number))}
    return marks.pop() if len(marks) == 1 else ""


def _is_units_row(row: dict[str, str]) -> bool:
    no_numbers = not re.search(r"\d", row.get("cells", "") + row.get("capacity_ah", ""))
    return no_numbers and (is_missing(row.get("id", "").strip("[]()")) or "ah" in row.get("capacity_ah", "").lower())


def _device(names: list[str], values: list[str], marks: Marks, units: dict[str, str]) -> NewDevice:
    padded = names + [""] * (len(values) - len(names))
    fields: dict[str, object] = {}
    for name, value in zip(padded, values, strict=False):
        if value and not name:
            raise Invalid(f"{shown(value)} stands under no heading")
        if value and name not in REMARKS:
            fields[name] = value if name in TEXTS else _setting(name, value, marks, units.get(name, ""))
    return checked(NewDevice, fields)


def _setting(name: str, value: str, marks: Marks, unit: str) -> object:
    if name == "compare":
        return value.lower().split()
    if number := WITH_UNIT.fullmatch(value):
        value, unit = number[1], number[2].lower()
    own_unit = name.rpartition("_")[2]
    if own_unit in ("ah", "v", "a") and unit not in (own_unit, f"m{own_unit}") and not is_missing(unit):
        raise Invalid(f"{name}: it cannot be given in {shown(unit)}")
    if grouped := GROUPED.fullmatch(value):
        value = grouped["whole"].replace(grouped["mark"], "") + (grouped["fraction"] or "")
    elif THOUSANDS_OR_DECIMAL.fullmatch(value) and name == "capacity_ah" and value[-4] == marks[1]:
        value = value.replace(marks[1], "")
    elif THOUSANDS_OR_DECIMAL.fullmatch(value) and name == "capacity_ah" and value[-4] != marks[0]:
        raise Invalid(f"{name}: {shown(value)} could be thousands or a fraction; write it with no mark, or add a 0")
    value = re.sub(r"(?<=\d),(?=\d+$)", ".", value).lower()
    return float(value) / 1000 if unit == f"m{own_unit}" and re.fullmatch(r"\d+(?:\.\d+)?", value) else value
