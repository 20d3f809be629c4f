"""Home Assistant's history export, which has a row per change of one entity."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from packwatch.devices.logs.columns import Column, Role, chosen_columns, folded, listed, recognise, select
from packwatch.devices.logs.dates import find_zone, parse_dates, unix_seconds
from packwatch.devices.logs.log import MAX_VALUES, LogError, LogOptions
from packwatch.devices.logs.numbers import detect_notation, parse_numbers
from packwatch.devices.logs.table import HISTORY_HEADINGS, Table
from packwatch.devices.series import Floats

_POLL_S = 0.5  # changes this close together come from one poll of the BMS
_LONGEST_POLL_PERIOD_S = 60.0
_QUIET_PERIODS = 1.5
# Entities that end like a measurement of the pack, but are a setting, a statistic or another part's.
_OTHER_THING = re.compile(
    r"\b(?:min|max|minimum|maximum|delta|average|avg|mean|limit|target|protection|balanc\w+|(?:dis)?charging"
    r"|(?<!of )(?:dis)?charge|mos|mosfet|tube|ambient|outdoor|grid|ac|pv|load|resistance)\b"
)


def read_history(table: Table, options: LogOptions, notes: list[str]) -> tuple[Floats, dict[Column, Floats]]:
    """Unix times, and each entity's state at those times."""
    names = [folded(heading).replace(" ", "_") for heading in table.headings]
    entity_at, state_at, time_at = map(names.index, HISTORY_HEADINGS)
    changes: dict[str, list[tuple[int, str, str]]] = defaultdict(list)
    for line, cells in table.rows:
        changes[cells[entity_at].strip()].append((line, cells[state_at], cells[time_at]))
    if not changes:
        raise LogError("there are no rows below the header")
    columns = _columns(list(changes), options)
    notes.append(f"read as Home Assistant history of {listed([column.heading for column in columns])}")
    if unused := sorted(set(changes) - {column.heading for column in columns}):
        notes.append(f"not used: {listed(unused)}")

    states_read = ((line, state) for column in columns for line, state, _ in changes[column.heading])
    notation = detect_notation(states_read, options, notes)
    histories = {}
    for column in columns:
        lines, states, stamps = zip(*changes[column.heading], strict=True)
        changed_s = unix_seconds(parse_dates(stamps, lines, options), find_zone(options))
        order = np.argsort(changed_s, kind="stable")
        histories[column] = changed_s[order], parse_numbers(states, lines, column, notation)[order]
    time_s = _row_times(np.unique(np.concatenate([changed_s for changed_s, _ in histories.values()])))
    if len(time_s) * len(columns) > MAX_VALUES:
        raise LogError(f"it makes more than {MAX_VALUES:,} values; export a shorter period")
    return time_s, {
        column: np.append(np.nan, values)[np.searchsorted(changed_s, time_s, side="right")]
        for column, (changed_s, values) in histories.items()
    }


def _columns(entities: list[str], options: LogOptions) -> list[Column]:
    found = chosen_columns(entities, options.columns)
    taken = {column.heading for column in found}
    found += [column for entity in entities if entity not in taken and (column := _recognise_entity(entity))]
    columns = [c for c in select(found, entities, options.columns) if c.role not in (Role.TIME, Role.DATE)]
    if not any(column.role in (Role.PACK, Role.CELL) for column in columns):
        raise LogError(f"none of {listed(entities)} is known as a voltage; name it with --column voltage_v=ENTITY")
    return columns


def _recognise_entity(entity: str) -> Column | None:
    """An entity's name is the device's, which can be anything, and then the quantity's."""
    words = entity.partition(".")[2].split("_")[-12:]
    if _OTHER_THING.search(" ".join(words[-4:])):
        return None
    for start in range(len(words)):
        column = recognise(" ".join(words[start:]))
        if column and column.role not in (Role.TIME, Role.DATE):
            # Equal ranks, so that the entities of two devices are refused as ambiguous instead of mixed.
            return replace(column, heading=entity, rank=0)
    return None


def _row_times(changed_s: Floats) -> Floats:
    """The end of each poll, and a row that closes each quiet spell.

    A state holds until it changes, but a row's current counts for the interval before it. Without the closing
    row, the first current after a night at rest would be counted for the whole night.
    """
    ends_s: list[float] = []
    start_s = -np.inf
    for moment_s in changed_s.tolist():
        if moment_s - start_s > _POLL_S:
            start_s = moment_s
            ends_s.append(moment_s)
        ends_s[-1] = moment_s
    polls_s = np.array(ends_s)
    if len(polls_s) == 1:
        return polls_s
    steps_s = np.diff(polls_s)
    period_s = np.clip(np.median(steps_s), 2 * _POLL_S, _LONGEST_POLL_PERIOD_S)
    quiet = steps_s > _QUIET_PERIODS * period_s
    return np.union1d(polls_s, polls_s[1:][quiet] - period_s)
