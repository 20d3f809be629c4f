"""Dates and times of day in words and figures, as Unix seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import MAXYEAR, MINYEAR, UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from packwatch.devices.logs.columns import folded
from packwatch.devices.logs.log import DateOrder, LogError, LogOptions, shown
from packwatch.devices.series import Floats

_CLOCK = re.compile(
    r"(?:^|(?<=[ t_,]))(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?",
    re.ASCII,
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(
        "january february march april may june july august september october november december".split(),  # noqa: SIM905
        1,
    )
    for spelling in (name, name[:3], name[:4])
}
_FILLER = re.compile(r"t|at|st|nd|rd|th|(?:mon|tue|wed|thu|fri|sat|sun)(?:[a-z]*day)?")
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
_CENTURY = 2000
_MAX_DATE_CHARS = 80


def find_zone(options: LogOptions) -> tzinfo | None:
    try:
        return None if options.time_zone is None else ZoneInfo(options.time_zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise LogError(f"{shown(options.time_zone or '')} is not a time zone; use a name like Europe/Berlin") from None


def parse_dates(cells: Sequence[str], lines: Sequence[int], options: LogOptions) -> list[datetime]:
    """They have no zone where the file states none."""
    try:
        return [datetime.fromisoformat(cell.strip()) for cell in cells]
    except ValueError:
        pass
    parts = [_split(cell, line) for cell, line in zip(cells, lines, strict=True)]
    first_lines: dict[str, int] = {}
    for (day, _), line in zip(parts, lines, strict=True):
        first_lines.setdefault(day, line)
    days = _days(first_lines, options.date_order)
    return [datetime.combine(days[day], clock) for day, clock in parts]


def _unreadable(text: str, line: int) -> LogError:
    return LogError(f"line {line}: {shown(text)} is not a date and time; write it like 2024-01-31 14:30:00+01:00")


def _split(cell: str, line: int) -> tuple[str, time]:
    """The date, still as text, and the time of day."""
    text = folded(cell)
    if len(text) > _MAX_DATE_CHARS:
        raise _unreadable(cell, line)
    match = _CLOCK.search(text)
    if not match:
        return text, time()
    hour = int(match["hour"])
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    microsecond = int((match["fraction"] or "")[:6].ljust(6, "0"))
    offset = timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    try:
        zone = timezone(-offset if match["sign"] == "-" else offset) if match["sign"] or match["utc"] else None
        clock = time(hour, int(match["minute"]), int(match["second"] or 0), microsecond, zone)
    except ValueError:
        raise _unreadable(cell, line) from None
    return f"{text[: match.start()]} {text[match.end() :]}", clock


def _day(text: str, order: DateOrder) -> date | None:
    """The date if its parts come in `order`, or in the only order that its spelling allows."""
    words = [word for word in re.findall(r"[0-9]+|[^\W0-9_]+", text) if not _FILLER.fullmatch(word)]
    if len(words) != len(order):
        return None
    if len(words[0]) == 4:
        order = "ymd"
    elif words[0] in _MONTHS:
        order = "mdy"
    elif words[1] in _MONTHS:
        order = "dmy"
    part = dict(zip(order, words, strict=True))
    try:
        year = int(part["y"]) + (_CENTURY if len(part["y"]) == 2 else 0)
        day = date(year, _MONTHS.get(part["m"]) or int(part["m"]), int(part["d"]))
    except (ValueError, OverflowError):
        return None
    return day if len(part["y"]) in (2, 4) else None


def _days(first_lines: dict[str, int], order: DateOrder | None) -> dict[str, date]:
    """Read every date in the one order of day, month and year that suits them all."""
    dotted = all(text.count(".") >= 2 for text in first_lines)  # no country puts the month first with dots
    orders: Sequence[DateOrder] = (order,) if order else ("dmy",) if dotted else _ORDERS
    readings: dict[DateOrder, dict[str, date]] = {order: {} for order in orders}
    for text, line in first_lines.items():
        for candidate in list(readings):
            if day := _day(text, candidate):
                readings[candidate][text] = day
            else:
                del readings[candidate]
        if not readings:
            if any(_day(text, other) for other in _ORDERS):
                raise LogError(f"line {line}: {shown(text)} has day and month in another order; check --date-order")
            raise _unreadable(text, line)
    for text, line in first_lines.items():
        if len({days[text] for days in readings.values()}) > 1:
            choices = " or ".join(f"--date-order {order} ({days[text]})" for order, days in readings.items())
            raise LogError(f"line {line}: the date {shown(text)} is ambiguous; say {choices}")
    return next(iter(readings.values()))


def unix_seconds(moments: Sequence[datetime], zone: tzinfo | None) -> Floats:
    """Moments without a zone are in `zone`, or in UTC. Their order tells apart the hour that autumn repeats."""
    newest_first = moments[0].replace(tzinfo=None) > moments[-1].replace(tzinfo=None)
    step = -1 if newest_first else 1
    seconds: list[float] = []
    for moment in moments[::step]:
        local = moment if moment.tzinfo else moment.replace(tzinfo=zone or UTC)
        instant = local.timestamp()
        if seconds and instant < seconds[-1]:
            instant = local.replace(fold=1).timestamp()
        seconds.append(instant)
    return np.array(seconds[::step])


def parse_start(text: str | None, options: LogOptions) -> float | None:
    """`--start` as Unix seconds. It is read as the log's own times are, in the same zone."""
    if text is None:
        return None
    zone = find_zone(options)
    with suppress(LogError):
        moments = parse_dates([text], [1], options)
        if MINYEAR < moments[0].year < MAXYEAR:  # in those two, another zone's date may not exist
            return float(unix_seconds(moments, zone).item())
    raise LogError(f"--start {text!r} is not a time like 2026-01-31T08:00:00Z")
