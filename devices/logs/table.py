"""Finds the table in a file: its separator or sheet, its header, and the rows that hold data."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from packwatch.devices.logs import source
from packwatch.devices.logs.columns import Role, candidates, folded, listed
from packwatch.devices.logs.log import LogError, LogOptions, shown
from packwatch.devices.logs.source import Row

HISTORY_HEADINGS = ("entity_id", "state", "last_changed")  # of a Home Assistant export
_TITLE_LINES = 200
_MAX_COLUMNS = 2000
_SEPARATORS = (",", ";", "\t", "|", " ")
_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|average|mean|min|max|count|end)\b.*|```", re.IGNORECASE)
_SUMMARY_SHEET = re.compile("statistic", re.IGNORECASE)  # Arbin's has the log's headings, with a row per cycle


@dataclass(frozen=True, slots=True)
class Table:
    headings: list[str]
    rows: Iterator[Row]  # each at least as wide as the headings

    @property
    def is_history(self) -> bool:
        return _is_history(self.headings)


def open_table(data: bytes, options: LogOptions, notes: list[str]) -> Table:
    if source.is_workbook(data):
        return _workbook_table(data, options, notes)
    lines = source.text_lines(data, options.encoding or source.detect_encoding(data, notes))
    head = list(islice(lines, _TITLE_LINES))
    tried: list[Row] = []
    for number, line in enumerate(head, 1):
        for separator in _SEPARATORS:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            # A title such as "Voltage over time" must not pass for a header of columns parted by spaces.
            if separator == " " and not _numbers_follow(head[number : number + 1], len(cells)):
                continue
            if _is_header(cells, options):
                rows = _csv_rows(chain(head[number:], lines), separator, number)
                return _table((number, cells), rows, notes, ragged=False)
            tried.append((number, cells))
    raise _no_header(tried, options)


def _numbers_follow(lines: list[str], width: int) -> bool:
    return any(len(line.split()) == width and line.lstrip()[:1] in "+-0123456789" for line in lines)


def _csv_rows(lines: Iterable[str], separator: str, before: int) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = before
    try:
        for cells in reader:
            yield line + 1, cells
            line = before + reader.line_num
    except csv.Error:
        raise LogError(f"line {line + 1}: a quotation mark is not closed, or stands inside a value") from None


def _workbook_table(data: bytes, options: LogOptions, notes: list[str]) -> Table:
    sheets = source.workbook_sheets(data)
    if options.sheet is not None:
        if options.sheet not in sheets:
            raise LogError(f"there is no sheet {shown(options.sheet)} among {listed(list(sheets))}")
        sheets = {options.sheet: sheets[options.sheet]}
    headers: dict[str, Row] = {}
    tried: list[Row] = []
    for name, rows in sheets.items():
        for row in islice(rows, _TITLE_LINES):
            if _is_header(row[1], options):
                headers[name] = row
                break
            tried.append(row)
    names = [name for name in headers if not _SUMMARY_SHEET.match(name)] or list(headers)
    if not names:
        raise _no_header(tried, options)
    if len(names) > 1:
        raise LogError(f"the sheets {listed(names)} each hold a log; choose one with --sheet")
    if len(sheets) > 1:
        notes.append(f"read the sheet {shown(names[0])}")
    return _table(headers[names[0]], sheets[names[0]], notes, ragged=True)


def _is_history(cells: list[str]) -> bool:
    return set(HISTORY_HEADINGS) <= {folded(cell).replace(" ", "_") for cell in cells}


def _roles(cells: list[str], options: LogOptions) -> set[Role]:
    return {column.role for column in candidates(cells[:_MAX_COLUMNS], options.columns)}


def _is_header(cells: list[str], options: LogOptions) -> bool:
    roles = _roles(cells, options)
    return _is_history(cells) or bool(roles & {Role.TIME, Role.DATE} and roles & {Role.PACK, Role.CELL})


def _no_header(tried: list[Row], options: LogOptions) -> LogError:
    def likeness(row: Row) -> tuple[int, int]:
        return len(_roles(row[1], options)), sum(bool(cell.strip()) for cell in row[1])

    line, cells = max(tried, key=likeness, default=(1, []))
    lacking = Role.PACK if _roles(cells, options) & {Role.TIME, Role.DATE} else Role.TIME
    return LogError(
        f"found no header with both a time and a voltage. Line {line} has {listed(cells) or 'nothing'}; "
        f"if that is the header, name the column with --column {lacking}=HEADING"
    )


def _table(header: Row, rows: Iterator[Row], notes: list[str], *, ragged: bool) -> Table:
    line, headings = header
    if len(headings) > _MAX_COLUMNS:
        raise LogError(f"line {line} has more than {_MAX_COLUMNS} columns")
    if line > 1:
        notes.append(f"the header is on line {line}; the lines above it were skipped")
    return Table(headings, _data_rows(headings, rows, notes, ragged))


def _data_rows(headings: list[str], rows: Iterator[Row], notes: list[str], ragged: bool) -> Iterator[Row]:
    """Leaves out blank rows, repeated headers and a footer. Refuses a row whose values may have slipped."""
    width = len(headings)
    named = max(index for index, heading in enumerate(headings, 1) if heading.strip())
    footer: list[Row] = []  # rows that are no data, which is in order only at the end
    for row in rows:
        line, cells = row
        if len(cells) == width and cells[0][:1].isdigit() and not footer:
            yield row
            continue
        first = next((text for cell in cells if (text := cell.strip(" \t\n\0\x1a\xa0"))), "")
        if not first or first.startswith("# ") or cells == headings:
            continue
        if (len(cells) < named and not ragged) or (_SUMMARY.fullmatch(first) and not _is_history(headings)):
            footer.append(row)
            if len(footer) < _TITLE_LINES:
                continue
        if footer:
            raise _misfit(footer[0], named)
        if not ragged and any(cell.strip() for cell in cells[width:]):
            raise _misfit(row, named)
        yield line, cells + [""] * (width - len(cells))
    if sum(cells[0].strip()[:1].isdigit() for _, cells in footer) > 1:  # only one line can be cut short
        raise _misfit(footer[0], named)
    if footer:
        notes.append(f"skipped a footer or an incomplete row from line {footer[0][0]} on: {listed(footer[0][1])}")


def _misfit(row: Row, width: int) -> LogError:
    line, cells = row
    if len(cells) == width:
        return LogError(f"line {line} is a summary amid the data: {listed(cells)}; remove it")
    hint = (
        "numbers with a decimal comma need quotes or another separator" if len(cells) > width else "mend or remove it"
    )
    return LogError(f"line {line} has {len(cells)} values where the header has {width}: {listed(cells)}; {hint}")
