"""The one reader behind import, `estimate`, `fit` and `replay`."""

from array import array
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from packwatch.devices import vetting
from packwatch.devices.logs.columns import UNITS, Column, Role, candidates, find_unit, listed, select
from packwatch.devices.logs.dates import find_zone
from packwatch.devices.logs.home_assistant import read_history
from packwatch.devices.logs.log import MAX_VALUES, Log, LogError, LogOptions, shown
from packwatch.devices.logs.numbers import detect_notation, is_missing, parse_numbers
from packwatch.devices.logs.source import Row, load
from packwatch.devices.logs.table import Table, open_table
from packwatch.devices.logs.times import in_order, is_date, parse_times
from packwatch.devices.probes import probe_columns
from packwatch.devices.series import Floats, Series

_SAMPLE_ROWS = 2000  # these settle the decimal mark
# Text takes ten times the memory of numbers, so it is converted as it comes: in chunks too small to wake the
# garbage collector, which would otherwise take most of the time.
_CHUNK_ROWS = 200
_TIME_ROLES = (Role.TIME, Role.DATE)
# A column whose median lies above this is in another unit than it seems: the limit, and the likelier name.
_PLAUSIBLE = {
    Role.CELL: (100.0, "cell_{number}_mv"),
    Role.PACK: (2000.0, "voltage_mv"),
    Role.PROBE: (200.0, "temperature_k"),
    Role.SOC_REF: (1.5, "soc_ref_pct"),
}
# The server's ingest drops the same values, so a log gives the same estimates offline as through it.
_MEASURABLE = {
    Role.CELL: (-vetting.CELL_LIMIT_V, vetting.CELL_LIMIT_V, vetting.CELL_SENTINELS_V),
    Role.PACK: (-vetting.PACK_LIMIT_V, vetting.PACK_LIMIT_V, vetting.PACK_SENTINELS_V),
    Role.CURRENT: (-vetting.CURRENT_LIMIT_A, vetting.CURRENT_LIMIT_A, vetting.CURRENT_SENTINELS_A),
    Role.PROBE: (*vetting.TEMPERATURE_RANGE_C, vetting.TEMPERATURE_SENTINELS_C),
}
_CELLS_ADD_UP_V = 1.0


def read_log(source: Path | BinaryIO, options: LogOptions | None = None) -> Log:
    """Read a CSV file, gzipped or not, a workbook or a Home Assistant export. Raises `LogError`."""
    options = options or LogOptions()
    notes: list[str] = []
    try:
        find_zone(options)
        table = open_table(load(source), options, notes)
        if table.is_history:
            absolute, (time_s, values) = True, read_history(table, options, notes)
        else:
            absolute, time_s, values = _read_columns(table, options, notes)
        series, temps_c = _assemble(time_s, values, options, notes)
    except LogError as error:
        if isinstance(source, Path):
            raise LogError(f"{source}: {error}") from None
        raise
    return Log(series, temps_c, absolute, tuple(notes))


def _read_columns(table: Table, options: LogOptions, notes: list[str]) -> tuple[bool, Floats, dict[Column, Floats]]:
    columns = select(candidates(table.headings, options.columns), table.headings, options.columns)
    sample = list(islice(table.rows, _SAMPLE_ROWS))
    if sample and _is_units_row(sample[0], columns):
        units = sample.pop(0)
        columns = [_with_unit(column, units) for column in columns]
    if not sample:
        raise LogError("there are no rows below the header")
    clock = _time_columns(columns, sample[0])
    measured = [column for column in columns if column.role not in _TIME_ROLES]
    used = {column.index for column in clock + measured}
    if unused := listed([heading for index, heading in enumerate(table.headings) if index not in used]):
        notes.append(f"time is from {listed([column.heading for column in clock])}; not used: {unused}")

    numeric = measured if is_date(sample[0][1][clock[0].index]) else measured + clock
    notation = detect_notation(((line, cells[c.index]) for line, cells in sample for c in numeric), options, notes)
    lines = array("q")
    stamps: list[str] = []
    chunks: dict[Column, list[Floats]] = {column: [] for column in measured}
    rows = chain(sample, table.rows)
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        numbers, cells = zip(*chunk, strict=True)
        texts = list(zip(*cells, strict=False))
        lines.extend(numbers)
        if len(lines) * len(used) > MAX_VALUES:
            raise LogError(f"it holds more than {MAX_VALUES:,} values; split it into several files")
        stamps.extend(map(" ".join, zip(*(texts[column.index] for column in clock), strict=True)))
        for column in measured:
            chunks[column].append(parse_numbers(texts[column.index], numbers, column, notation))

    times = parse_times(stamps, lines, clock[0], notation, options, notes)
    values = {column: np.concatenate(chunks.pop(column)) for column in measured}
    _note_missing(values, lines, notes)
    time_s, order = in_order(times, lines, notes)
    return times.absolute, time_s, {column: column_values[order] for column, column_values in values.items()}


def _is_units_row(row: Row, columns: list[Column]) -> bool:
    cells = [row[1][column.index] for column in columns]
    return not any(map(str.isdigit, "".join(cells).replace("0-1", "")))


def _with_unit(column: Column, units: Row) -> Column:
    line, label = units[0], units[1][column.index]
    unit = find_unit(column.role, label)
    if unit and column.unit in (None, unit):
        return replace(column, unit=unit)
    if not unit and (is_missing(label.strip("[]() ")) or column.role in _TIME_ROLES):
        return column
    raise LogError(f"line {line}: the unit {shown(label)} does not fit {shown(column.heading)}; correct one of them")


def _time_columns(columns: list[Column], first: Row) -> list[Column]:
    """One column, or two where the date and the time of day stand apart."""
    time, date = (next((column for column in columns if column.role is role), None) for role in _TIME_ROLES)
    if time is None or date is None:
        return [column for column in (time, date) if column]
    day, clock = first[1][date.index], first[1][time.index]
    if time.unit or time.name not in ("time", "zeit", "uhrzeit") or is_date(clock):
        return [time]
    return [date] if ":" in day else [date, time] if ":" in clock else [time]


def _note_missing(values: dict[Column, Floats], lines: "array[int]", notes: list[str]) -> None:
    gaps = {column.heading: missing for column, v in values.items() if 0 < (missing := np.isnan(v)).sum() < len(v)}
    if gaps:
        count, first = sum(int(gap.sum()) for gap in gaps.values()), min(gap.argmax() for gap in gaps.values())
        notes.append(f"missing values: {count:,} under {listed(list(gaps))}, first on line {lines[first]}")


def _note_units(columns: list[Column], notes: list[str]) -> None:
    groups: dict[str, list[str]] = {}
    for column in columns:
        ours = next(iter(UNITS[column.role].values()))
        if column.unit is None and column.role is not Role.SOC_REF:
            groups.setdefault(f"no unit in the heading, so taken as {ours.symbol}", []).append(column.heading)
        elif column.unit not in (None, ours):
            groups.setdefault(f"converted from {column.unit.symbol}", []).append(column.heading)
    notes.extend(f"{what}: {listed(headings, most=3)}" for what, headings in groups.items())


def _check_scale(column: Column, values: Floats) -> None:
    limit, name = _PLAUSIBLE.get(column.role, (np.inf, ""))
    known = values[~np.isnan(values)]
    # A probe marked as Celsius that reads so high is absent, and gives a sentinel.
    if len(known) and (typical := np.quantile(known, 0.5, method="lower")) > limit:
        if column.role is Role.PROBE and column.unit:
            return
        fix = "correct its unit" if column.unit else f"say --column {name.format(number=column.number)}=HEADING"
        raise LogError(f"{shown(column.heading)} is typically {typical:g}, too high for its unit; {fix}")


def _drop_unmeasurable(values: dict[Column, Floats], notes: list[str]) -> None:
    dropped: dict[str, Floats] = {}
    for column, column_values in values.items():  # cells come before the pack's voltage
        if column.role not in _MEASURABLE:
            continue
        low, high, sentinels = _MEASURABLE[column.role]
        bad = (column_values < low) | (column_values > high) | np.isin(column_values, list(sentinels))
        if column.role is Role.PACK and bad.any():  # 20 LFP cells can truly stand at 65.535 V
            cells_sum_v = sum(np.nan_to_num(v) for c, v in values.items() if c.role is Role.CELL)
            bad &= abs(column_values - cells_sum_v) >= _CELLS_ADD_UP_V
        if bad.any():
            dropped[column.heading] = column_values[bad]
            column_values[bad] = np.nan
    if dropped:
        example, count = next(iter(dropped.values()))[0], sum(map(len, dropped.values()))
        notes.append(
            f"{count} values such as {example:g} are no measurements and count as missing: {listed([*dropped])}"
        )


def _assemble(
    time_s: Floats, values: dict[Column, Floats], options: LogOptions, notes: list[str]
) -> tuple[Series, Floats]:
    _note_units(list(values), notes)
    for column, column_values in values.items():
        _check_scale(column, column_values)
        if column.role is Role.BMS_SOC and column.unit is None and 0 < np.fmax.reduce(column_values) <= 1:
            raise LogError(
                f"{shown(column.heading)} never exceeds 1, so it may be a fraction; "
                "say --column soc_fraction=HEADING, soc_pct=HEADING or, for a reference, soc_ref=HEADING"
            )

    _drop_unmeasurable(values, notes)

    def block(role: Role) -> Floats:
        return np.column_stack([np.empty((len(time_s), 0)), *(v for c, v in values.items() if c.role is role)])

    single = {column.role: column_values for column, column_values in values.items()}
    cells_v, temps_c, current_a = block(Role.CELL), block(Role.PROBE), single.get(Role.CURRENT)
    if np.isnan(cells_v).all() and np.isnan(block(Role.PACK)).all():
        raise LogError("the voltage is missing in every row")
    if options.flip_current and current_a is not None:
        current_a = 0.0 - current_a  # unlike negation, this leaves no -0.0
        notes.append("the sign of the current was flipped")
    series = Series.of(
        time_s,
        current_a=current_a,
        pack_v=single.get(Role.PACK),
        cells_v=cells_v,
        bms_soc_pct=single.get(Role.BMS_SOC),
        soc_ref=single.get(Role.SOC_REF),
        **probe_columns(temps_c),
    )
    return series, temps_c
