"""Which heading means which quantity, and in what unit."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

from packwatch.devices.logs.log import LogError, shown
from packwatch.devices.reading import MAX_CELLS, MAX_PROBES


class Role(StrEnum):
    """The values are the names that `--column` suggests."""

    TIME = "time_s"
    DATE = "date"
    PACK = "voltage_v"
    CELL = "cell_1_v"
    CURRENT = "current_a"
    PROBE = "temperature_c"
    BMS_SOC = "soc_pct"
    SOC_REF = "soc_ref"


@dataclass(frozen=True, slots=True)
class Unit:
    """Ours is (the file's - zero) * times / per. Dividing keeps 3301 mV exactly 3.301 V."""

    symbol: str
    times: float = 1
    per: float = 1
    zero: float = 0


def _spellings(*units: tuple[Unit, str]) -> dict[str, Unit]:
    return {word: unit for unit, words in units for word in words.split()}


_VOLTS = _spellings((Unit("V"), "v volt volts vdc"), (Unit("mV", per=1000), "mv millivolt millivolts"))
_PERCENT = "% pct percent"
UNITS: dict[Role, dict[str, Unit]] = {
    Role.TIME: _spellings(
        (Unit("s"), "s sec secs second seconds"),
        (Unit("ms", per=1000), "ms millis millisecond milliseconds"),
        (Unit("min", times=60), "min mins minute minutes"),
        (Unit("h", times=3600), "h hr hrs hour hours"),
        (Unit("days", times=86400), "d day days"),
    ),
    Role.DATE: {},
    Role.PACK: _VOLTS,
    Role.CELL: _VOLTS,
    Role.CURRENT: _spellings(
        (Unit("A"), "a amp amps ampere amperes"),
        (Unit("mA", per=1000), "ma milliamp milliamps milliampere"),
        (Unit("uA", per=1e6), "ua μa"),
    ),
    Role.PROBE: _spellings(
        (Unit("°C"), "c degc celsius"),
        (Unit("°F", times=5, per=9, zero=32), "f degf fahrenheit"),
        (Unit("K", zero=273.15), "k kelvin"),
    ),
    Role.BMS_SOC: _spellings((Unit("%"), _PERCENT), (Unit("fractions", times=100), "fraction 0-1")),
    Role.SOC_REF: _spellings((Unit("fractions"), "fraction 0-1"), (Unit("%", per=100), _PERCENT)),
}

_VOLTAGE = "(?:voltage|volts?|spannung)"
_TEMPERATURE = "(?:temperature|temperatur|temp)"
_OF_PACK = "(?:(?:pack|battery|batt?|total|bms|terminal) )?"
# Where several headings fit one role, the pattern listed first wins.
_NAMES = [
    (role, re.compile(pattern))
    for role, pattern in (
        (Role.TIME, "(?:test|cumulative|total|prog|elapsed|run) ?time|elapsed|uptime|millis|seconds"),
        (Role.TIME, "ts|time ?stamp|date ?time|(?:unix|epoch)(?: ?time(?:stamp)?)?|zeitstempel|last changed"),
        (Role.TIME, "time|zeit|uhrzeit"),
        (Role.TIME, "t"),
        (Role.DATE, "date|datum"),
        (Role.CELL, rf"(?:cell|zelle|v ?cell|cell v|cell {_VOLTAGE}|{_VOLTAGE} cell|v) (\d+)(?: {_VOLTAGE})?"),
        (Role.PACK, f"pack|(?:pack|battery|batt?|total) {_VOLTAGE}|v ?(?:pack|batt?)"),
        (Role.PACK, f"{_OF_PACK}{_VOLTAGE}(?: measured)?"),
        (Role.PACK, f"v|u|e ?cell|cell {_VOLTAGE}"),
        (Role.CURRENT, f"{_OF_PACK}(?:current|strom)(?: measured)?"),
        (Role.CURRENT, "i|amps|i ?(?:pack|batt?)"),
        (Role.PROBE, f"(?:cell |surface )?{_OF_PACK}{_TEMPERATURE}(?: measured)?"),
        (Role.PROBE, rf"(?:aux |cell |surface )?{_OF_PACK}(?:{_TEMPERATURE}(?: sensor| t)?|t|probe|ntc) (\d+)"),
        (Role.PROBE, rf"cell (\d+) {_TEMPERATURE}"),
        (Role.SOC_REF, "soc ref(?:erence)?|(?:ref|reference|true) soc"),
        (Role.BMS_SOC, f"{_OF_PACK}(?:soc|state of charge)"),
    )
]
_CHOSEN, _TIME_WITH_UNIT = -2, -1  # ranks ahead of every pattern
_BRACKETED = re.compile(r"(.*?)(?:[(\[](.*)[)\]]|/(.*))", re.DOTALL)
_CLOCK_LABEL = re.compile(r"utc|gmt|local|iso.*|.*:.*|.*yy.*")  # a way of writing times, where a unit would stand
_MAX_HEADING_CHARS = 200


@dataclass(frozen=True, slots=True)
class Column:
    role: Role
    heading: str
    name: str  # the heading's words without the unit
    rank: int
    number: int = 0  # of a cell or probe
    unit: Unit | None = None  # None where the file states none
    index: int = 0


def folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()


def find_unit(role: Role, text: str) -> Unit | None:
    text = folded(text).replace(" ", "").strip("()[]")
    if role is Role.PROBE:  # the degree sign is spelled in many ways, and often mangled by a code page
        text = re.sub(r"[^a-z]|deg(?:rees?)?|^[ao](?=\W*[cf]$)", "", text)
    return UNITS[role].get(text)


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|[0-9]{1,6}|%", text)


def _readings_of(heading: str) -> list[tuple[list[str], str]]:
    """The ways to split a heading into a name and a unit."""
    text = folded(heading)
    words = _words(text)
    splits = [(words[:-1], words[-1]), (words, "")] if words else []
    if match := _BRACKETED.fullmatch(text):
        name, label = _words(match[1]), match[2] or match[3] or ""
        splits = [(name, label), *splits]
        if _CLOCK_LABEL.fullmatch(label):
            splits.append((name, ""))
    elif words[-1:] in (["utc"], ["local"]):
        splits.append((words[:-1], ""))
    return splits


def recognise(heading: str) -> Column | None:
    if len(heading) > _MAX_HEADING_CHARS:
        return None
    for words, label in _readings_of(heading):
        name = " ".join(words)
        for rank, (role, pattern) in enumerate(_NAMES):
            match = pattern.fullmatch(name)
            unit = find_unit(role, label or name) if match else None
            if match and (unit or not label):
                rank = _TIME_WITH_UNIT if name == "time" and unit else rank
                return Column(role, heading.strip(), name, rank, int(match[1]) if match.groups() else 0, unit)
    return None


def chosen_columns(headings: Sequence[str], mapping: Mapping[str, str]) -> list[Column]:
    """The columns that the user named, of those that are among `headings`."""
    columns = []
    for name, wanted in mapping.items():
        target = recognise(name)
        if target is None:
            raise LogError(f"--column {shown(name)} is not a quantity; use {', '.join(Role)}, ts or temp_1_c")
        for index, heading in enumerate(headings):
            if folded(heading) == folded(wanted):
                # A unit that the file states outranks the one in our name for the quantity.
                stated = (find_unit(target.role, label) for _, label in _readings_of(heading))
                unit = next(filter(None, stated), target.unit)
                columns.append(replace(target, heading=heading.strip(), rank=_CHOSEN, unit=unit, index=index))
    return columns


def candidates(headings: Sequence[str], mapping: Mapping[str, str]) -> list[Column]:
    chosen = chosen_columns(headings, mapping)
    taken = {column.index for column in chosen}
    found = ((index, recognise(heading)) for index, heading in enumerate(headings) if index not in taken)
    return chosen + [replace(column, index=index) for index, column in found if column]


def select(columns: Sequence[Column], headings: Sequence[str], mapping: Mapping[str, str]) -> list[Column]:
    """The columns to read: the best for each role, with cells and probes in the order of their numbers."""
    for name, wanted in mapping.items():
        if folded(wanted) not in map(folded, headings):
            raise LogError(f"--column {name}: there is no {shown(wanted)} among {listed(headings)}")
    best: dict[tuple[Role, int], Column] = {}
    for column in sorted(columns, key=lambda column: column.rank):
        rival = best.setdefault((column.role, column.number), column)
        if rival is not column and rival.rank == column.rank:
            raise LogError(
                f"both {shown(rival.heading)} and {shown(column.heading)} could be {column.role}; "
                f"rename one, or choose with --column {column.role}=HEADING"
            )
    if (Role.PROBE, 0) in best and not re.search(r"\d", best[Role.PROBE, 0].name):
        # A column for the temperature as a whole already sums up the probes.
        best = {key: c for key, c in best.items() if c.role is not Role.PROBE or not c.number or c.rank == _CHOSEN}
    time, date = best.get((Role.TIME, 0)), best.get((Role.DATE, 0))
    if time and date and date.rank == _CHOSEN and time.rank != _CHOSEN and time.unit:
        del best[Role.TIME, 0]
    selected = sorted(best.values(), key=lambda column: (column.role, column.number))
    _check_numbering(selected)
    return selected


def _check_numbering(columns: Sequence[Column]) -> None:
    numbers = [column.number for column in columns if column.role is Role.CELL]
    if len(numbers) > MAX_CELLS or sum(column.role is Role.PROBE for column in columns) > MAX_PROBES:
        raise LogError(f"a pack may have up to {MAX_CELLS} cells and {MAX_PROBES} temperature probes")
    for expected, number in enumerate(numbers, min([*numbers, 1])):
        if number != expected:
            raise LogError(
                f"cell {expected} has no column; add an empty one, or use --column cell_{expected}_v=HEADING"
            )


def listed(headings: Sequence[str], most: int = 12) -> str:
    named = [heading for heading in headings if heading.strip()]
    more = f" and {len(named) - most} more" if len(named) > most else ""
    return ", ".join(map(shown, named[:most])) + more
