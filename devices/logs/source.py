"""From a file's bytes to lines of text or the rows of a workbook, within the size limits."""

import codecs
import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any, BinaryIO

from packwatch.devices.logs.log import MAX_BYTES, MAX_LINE_CHARS, MAX_ROWS, MAX_WORKBOOK_BYTES, LogError, shown

Row = tuple[int, list[str]]  # the line number and the cells

_GZIP, _ZIP, _OLD_OFFICE = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BLOCK_BYTES = 2**20
_SNIFFED_BYTES = 4096
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def load(source: Path | BinaryIO) -> bytes:
    """The whole content, unpacked if it is gzipped."""
    try:
        if isinstance(source, Path):
            with source.open("rb") as stream:
                data = _bounded(stream)
        else:
            data = _bounded(source)
    except OSError as error:
        raise LogError(f"cannot be read: {error.strerror or error}") from None
    if data.startswith(_GZIP):
        try:
            data = _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (OSError, EOFError, zlib.error) as error:
            raise LogError(f"the gzip file is damaged or cut short ({error})") from None
    if data.startswith(_OLD_OFFICE):
        raise LogError("this is an old .xls workbook or one with a password; save it as .xlsx or CSV")
    if not data or data.isspace():
        raise LogError("the file is empty")
    return data


def _bounded(stream: BinaryIO | gzip.GzipFile) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        content.write(block)
        if content.tell() > MAX_BYTES:
            raise LogError(f"it holds more than {MAX_BYTES // 2**20} MB; split it into several files")
    return content.getvalue()


def is_workbook(data: bytes) -> bool:
    return data.startswith(_ZIP)


def detect_encoding(data: bytes, notes: list[str]) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_SNIFFED_BYTES]
    # In UTF-16 without a mark, every second byte of a digit is zero.
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[start::2].count(0) > len(head) / 4:
            return encoding
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        # Digits are alike in every code page, so a wrong guess can only leave a heading unrecognised.
        notes.append("the text is not UTF-8 and was read as Latin-1; --encoding names another")
        return "latin-1"
    return "utf-8"


def text_lines(data: bytes, encoding: str) -> Iterator[str]:
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding)
    except (LookupError, ValueError):
        raise LogError(f"{shown(encoding)} is not an encoding; try utf-8, utf-16, cp1252 or gbk") from None
    try:
        for number in range(1, MAX_ROWS + 2):
            line = text.readline(MAX_LINE_CHARS)
            if not line:
                return
            if len(line) == MAX_LINE_CHARS:
                raise LogError(f"line {number} is longer than {MAX_LINE_CHARS:,} characters")
            yield line.lstrip("\ufeff")
    except UnicodeError:
        raise LogError(f"the text is not valid {encoding}; name its encoding with --encoding") from None
    if text.read(1):
        raise _too_many_rows()


def _too_many_rows() -> LogError:
    return LogError(f"it has more than {MAX_ROWS:,} rows; split it into several files")


def _damaged(error: Exception) -> LogError:
    return LogError(f"this is a damaged workbook, or a zip file that needs unpacking first: {shown(str(error))}")


def workbook_sheets(data: bytes) -> dict[str, Iterator[Row]]:
    """Each sheet's rows by its name, with cells spelled as in a CSV file."""
    import openpyxl  # slow to import, and seldom needed

    # openpyxl has no error type of its own: a damaged part raises whatever its parser meets.
    try:
        # zipfile never unpacks more than a member declares, so the declared sizes bound the work.
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= MAX_WORKBOOK_BYTES:
            with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
                workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return {sheet.title: _sheet_rows(sheet) for sheet in workbook.worksheets}
    except Exception as error:
        raise _damaged(error) from None
    raise LogError(f"the workbook unpacks to more than {MAX_WORKBOOK_BYTES // 2**20} MB; save it as CSV")


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # exporters often state a wrong size, which would hide rows
    try:
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > MAX_ROWS + 1:
                break
            yield number, [_spelled(value) for value in values]
        else:
            return
    except Exception as error:
        raise _damaged(error) from None
    raise _too_many_rows()


def _spelled(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")  # a workbook stores a bare date as its midnight
    if isinstance(value, timedelta):
        hours, rest = divmod(value, timedelta(hours=1))
        return f"{hours}:{str(rest).partition(':')[2]}"
    return "" if value is None else str(value)
