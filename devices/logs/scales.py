"""Checks that values suit their unit. One that the file does not state is put right, and markers are taken out."""

from dataclasses import replace

import numpy as np

from packwatch.devices import validation
from packwatch.devices.logs.columns import UNITS, VOLTAGE_ROLES, Column, Role, listed
from packwatch.devices.logs.gather import Values
from packwatch.devices.logs.log import LogError, shown
from packwatch.devices.series import Floats

_CELL_ROLES = (Role.CELL, Role.CELL_MIN, Role.CELL_MAX)
_MOST_CELL_V, _MOST_PACK_V, _MOST_PROBE_C = 100.0, 1600.0, 200.0
_NO_PACK_V = (4.6, 5.6)  # too high for one cell and too low for two, but a hundredth of a 48 V pack's
# The server's ingest drops the same values, so a log gives the same estimates offline as through it.
_MEASURABLE = {
    **dict.fromkeys(_CELL_ROLES, (-validation.CELL_LIMIT_V, validation.CELL_LIMIT_V, validation.CELL_SENTINELS_V)),
    Role.PACK: (-validation.PACK_LIMIT_V, validation.PACK_LIMIT_V, validation.PACK_SENTINELS_V),
    Role.CURRENT: (-validation.CURRENT_LIMIT_A, validation.CURRENT_LIMIT_A, validation.CURRENT_SENTINELS_A),
    Role.PROBE: (*validation.TEMPERATURE_RANGE_C, validation.TEMPERATURE_SENTINELS_C),
}
_CELLS_ADD_UP_V = 1.0
_TYPICAL_ROWS = 5000


def typical(values: Floats, *, size: bool = False) -> float:
    """The median value, or size, of those that are neither missing nor zero. Zero or NaN if hardly any is else."""
    for some in (values[:: len(values) // _TYPICAL_ROWS + 1], values):
        if len(known := some[~np.isnan(some)]):
            live = abs(known[known != 0]) if size else known[known != 0]
            return float(np.quantile(live, 0.5, method="lower")) if len(live) > len(known) / 20 else 0.0
    return np.nan


def mend_scales(values: Values, notes: list[str]) -> Values:
    mended: Values = {}
    changes: dict[str, list[str]] = {}
    for column, column_values in values.items():  # cells come before the pack's voltage
        try:
            per = _divisor(column, column_values, mended, notes)
        except LogError as error:
            if not column.guessed or column.role in VOLTAGE_ROLES:
                raise
            notes.append(f"left out: {error}")
            continue
        if column.role in _CELL_ROLES and per == 0:
            column_values, per = np.full(len(column_values), np.nan), 1
        ours = next(iter(UNITS[column.role].values()))
        if per != 1:
            symbol = "mV" if per == 1000 and ours.symbol == "V" else f"{1 / per:g} {ours.symbol}"
            changes.setdefault(f"by their size, the values are in {symbol}", []).append(column.heading)
            column, column_values = replace(column, unit=replace(ours, per=per)), column_values / per
        elif column.unit is None and column.role in (Role.PACK, Role.CELL, Role.PROBE, Role.BMS_SOC):
            changes.setdefault(f"no unit in the heading, so taken as {ours.symbol}", []).append(column.heading)
        elif column.unit not in (None, ours) and column.role is not Role.COUNTER:
            changes.setdefault(f"converted from {column.unit.symbol}", []).append(column.heading)
        mended[column] = column_values
    notes.extend(f"{what}: {listed(headings, most=3)}" for what, headings in changes.items())
    return mended


def _divisor(column: Column, values: Floats, before: Values, notes: list[str]) -> float:
    """What the values must be divided by. Zero for a cell's slot that is filled with a marker."""
    level, free = typical(values, size=True), not (column.clean or column.chosen)
    converted = column.unit is not None and (column.unit.per, column.unit.zero) != (1, 0)

    def refusal(*names: str) -> LogError:
        fix = "correct its unit" if converted else "say " + " or ".join(map(column.option, names))
        return LogError(f"{shown(column.heading)} is typically {level:g}, too high for its unit; {fix}")

    if column.role in _CELL_ROLES and level in (65535, 65.535) and free:
        return 0
    if column.role in _CELL_ROLES and level > _MOST_CELL_V:
        if converted or not free:
            raise refusal(column.role.replace("_1_", f"_{column.number}_").replace("_v", "_mv"))
        return 100 if level < 500 else 1000
    if column.role is Role.PACK and level > 0:
        cells_v = np.nansum([typical(v, size=True) for c, v in before.items() if c.role is Role.CELL])
        by_cells = [per for per in (1, 10, 100, 1000) if abs(level / per - cells_v) < 0.1 * cells_v]
        if by_cells and free and not converted:
            return by_cells[0]
        if level > (_MOST_PACK_V if free else 2000):
            if free and not converted and not _NO_PACK_V[0] < level / 1000 < _NO_PACK_V[1]:
                return 1000
            raise refusal(*["voltage_cv"] * (_NO_PACK_V[0] < level / 1000 < _NO_PACK_V[1]), "voltage_mv")
    if column.role is Role.PROBE and typical(values) > _MOST_PROBE_C and not column.unit:  # else an absent one's marker
        if 2000 < level < 100_000 and not (values % 10).any():
            return 1000
        raise refusal(*(f"temp_{column.number}_{u}" if column.number else f"temperature_{u}" for u in ("k", "dc")))
    if column.role is Role.SOC_REF and level > 1.5:
        raise refusal("soc_ref_pct")
    return _soc_divisor(column, values, level, notes) if column.role is Role.BMS_SOC else 1


def _soc_divisor(column: Column, values: Floats, level: float, notes: list[str]) -> float:
    if column.unit is None and 0 < np.fmax.reduce(values) <= 1:
        raise LogError(
            f"{shown(column.heading)} never exceeds 1, so it may be a fraction; say {column.option('soc_fraction')}, "
            f"{column.option('soc_pct')} or, for a reference, {column.option('soc_ref')}"
        )
    high = float(np.nanquantile(values, 0.9)) if level > 0 else 0.0
    if high <= 110 and not typical(values) < -10:
        return 1
    if column.clean or column.chosen:
        notes.append(f"{shown(column.heading)} lies outside 0 to 100; for tenths, say {column.option('soc_permille')}")
        return 1
    if level > 150 and (per := next((per for per in (10, 100, 1000, 10_000) if 0 < high / per <= 100.5), 0)):
        return per
    raise LogError(
        f"{shown(column.heading)} reaches {high:g}, outside 0 to 100; "
        f"say {column.option('soc_permille')} for tenths, or --column soc_pct=- to leave it out"
    )


def drop_unmeasurable(values: Values, notes: list[str]) -> None:
    dropped: dict[str, Floats] = {}
    for column, column_values in values.items():  # cells come before the pack's voltage
        if column.role not in _MEASURABLE:
            continue
        low, high, sentinels = _MEASURABLE[column.role]
        least, most = np.fmin.reduce(column_values), np.fmax.reduce(column_values)
        if low <= least and most <= high and not any(least <= marker <= most for marker in sentinels):
            continue
        bad = (column_values < low) | (column_values > high) | np.isin(column_values, list(sentinels))
        if column.role is Role.PACK and bad.any():  # 20 LFP cells can truly stand at 65.535 V
            cells_sum_v = sum(np.nan_to_num(v) for c, v in values.items() if c.role is Role.CELL)
            bad &= abs(column_values - cells_sum_v) >= _CELLS_ADD_UP_V
        if bad.any():
            dropped[column.heading] = column_values[bad]
            values[column] = np.where(bad, np.nan, column_values)
    if dropped:
        example, count = next(iter(dropped.values()))[0], sum(map(len, dropped.values()))
        notes.append(
            f"{count} values such as {example:g} are no measurements and count as missing: {listed([*dropped])}"
        )
