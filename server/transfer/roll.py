"""Reads a list of devices to enrol from a spreadsheet: a row each, under the names that the API uses."""

import csv
import io
import re
from collections.abc import Iterator

from packwatch.devices.logs import source
from packwatch.devices.logs.log import shown
from packwatch.devices.logs.source import Row
from packwatch.server.errors import Invalid
from packwatch.server.fleet.enrolment import MAX_BULK
from packwatch.server.fleet.schemas import NewDevice
from packwatch.server.schema import checked

REQUIRED = ("id", "chemistry", "cells", "capacity_ah")
TEXTS = ("id", "name", "site", "topic_prefix")  # kept as they are; all else is a number or a lower-case word
# Ignored. Any other unknown heading is refused, since it may be a misspelt setting.
REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks")
SEPARATORS = ",;\t|"
TITLE_LINES = 20
THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def read_roll(content: bytes, encoding: str | None = None) -> list[NewDevice]:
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
    for line, cells in rows:
        values = [cell.strip(" \t\xa0\x1a\0") for cell in cells]
        if not any(values) or cells == headings:
            continue
        if len(devices) == MAX_BULK:
            raise Invalid(f"the file has more than the {MAX_BULK:,} devices that can be enrolled at once")
        try:
            device = _device(names, values, separator)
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
        candidates = [(",", rows) for rows in source.workbook_sheets(data).values()]
    else:
        guesses: list[str] = []
        encoding = encoding or source.detect_encoding(data, guesses)
        if guesses and encoding == "latin-1":
            raise Invalid("the text is not UTF-8, so its names could be misread; save it as UTF-8 or name its encoding")
        candidates = [(separator, _csv_rows(data, encoding, separator)) for separator in SEPARATORS]
    for separator, rows in candidates:
        for _, row in zip(range(TITLE_LINES), rows, strict=False):
            if _is_header(row[1]):
                return separator, _prepend(row, rows)
    raise Invalid(f"found no header with the columns {', '.join(REQUIRED)}")


def _csv_rows(data: bytes, encoding: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(source.text_lines(data, encoding), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error:
        raise Invalid(f"line {reader.line_num}: a quotation mark is not closed") from None


def _prepend(row: Row, rows: Iterator[Row]) -> Iterator[Row]:
    yield row
    yield from rows


def _device(names: list[str], values: list[str], separator: str) -> NewDevice:
    padded = names + [""] * (len(values) - len(names))
    fields: dict[str, object] = {}
    for name, value in zip(padded, values, strict=False):
        if value and not name:
            raise Invalid(f"{shown(value)} stands under no heading")
        if value and name not in REMARKS:
            fields[name] = value if name in TEXTS else _setting(name, value, separator)
    return checked(NewDevice, fields)


def _setting(name: str, value: str, separator: str) -> object:
    if name == "compare":
        return value.lower().split()
    if THOUSANDS_OR_DECIMAL.fullmatch(value) and name == "capacity_ah" and ("," in value or separator != ","):
        raise Invalid(f"{name}: {shown(value)} could be thousands or a fraction; write it with no mark, or add a 0")
    return re.sub(r"(?<=\d),(?=\d+$)", ".", value).lower()
