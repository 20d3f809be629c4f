"""How the pages and the report write figures and times. Each function is a template filter of the same name."""

import math
from datetime import UTC, date, datetime

from markupsafe import Markup

from packwatch.server.clock import from_unix

UNKNOWN = "\N{EN DASH}"
MINUS = "\N{MINUS SIGN}"
NBSP = "\N{NO-BREAK SPACE}"
# Each unit takes over from the one before at this many seconds.
TIME_UNITS = ((2 * 86400, 86400, "d"), (2 * 3600, 3600, "h"), (100, 60, "min"))
PREFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))
CHEMISTRY_NAMES = {"lead-acid": "Lead-acid", "sodium-ion": "Sodium-ion"}


def number(value: float | None, decimals: int = 0, unit: str = "", signed: bool = False) -> str:
    """A dash stands for a figure that is unknown, or that the template's source does not have."""
    if not isinstance(value, int | float) or not math.isfinite(value):
        return UNKNOWN
    rounded = round(value, decimals)
    sign = MINUS if rounded < 0 else "+" if signed and rounded > 0 else ""
    return f"{sign}{abs(rounded):,.{decimals}f}{NBSP if unit else ''}{unit}"


def scaled(value: float | None, unit: str, signed: bool = False) -> str:
    """Three digits and a prefix, as in 1.25 kWh."""
    if not isinstance(value, int | float):
        return UNKNOWN
    factor, prefix = next(((factor, prefix) for factor, prefix in PREFIXES if abs(value) >= factor), (1, ""))
    size = abs(value) / factor
    decimals = 0 if size >= 100 or not size else 1 if size >= 10 else 2
    return number(value / factor, decimals, prefix + unit, signed)


def duration(seconds: float | None) -> str:
    if not isinstance(seconds, int | float):
        return UNKNOWN
    size_s, unit = next(((size_s, unit) for from_s, size_s, unit in TIME_UNITS if seconds >= from_s), (1, "s"))
    return number(max(seconds, 0) / size_s, int(0 < seconds < 1), unit)


def moment(at: datetime | float | None) -> Markup:
    """In UTC, until times.js puts it into the viewer's zone."""
    if at is None:
        return Markup(UNKNOWN)
    at = _utc(at)
    return Markup('<time datetime="{}">{}</time>').format(_iso(at), at.strftime("%Y-%m-%d %H:%M:%S UTC"))


def day(at: date | float) -> str:
    """In UTC."""
    return f"{_date(at).day}{NBSP}{month(at)}"


def month(at: date | float) -> str:
    return f"{_date(at):%b}{NBSP}{_date(at).year}"


def ago(at: datetime | float | None, now: datetime) -> Markup:
    if at is None:
        return Markup("never")
    age_s = round((now - _utc(at)).total_seconds())
    return Markup('<time datetime="{}" data-relative>{} ago</time>').format(_iso(_utc(at)), duration(age_s))


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def chemistry(name: str) -> str:
    return CHEMISTRY_NAMES.get(name, name.upper())


def words(code: str) -> str:
    return str(code).replace("_", " ")


def sentence(text: str) -> str:
    text = str(text)
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


def _date(at: date | float) -> date:
    return at if isinstance(at, date) and not isinstance(at, datetime) else _utc(at).date()


def _utc(at: datetime | float) -> datetime:
    return at.astimezone(UTC) if isinstance(at, datetime) else from_unix(at)


def _iso(at: datetime) -> str:
    return at.isoformat(timespec="seconds")


FILTERS = {
    f.__name__: f for f in (number, scaled, duration, moment, day, month, ago, count, chemistry, words, sentence)
}
