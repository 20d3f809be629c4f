import pytest

from packwatch.devices.logs import LogError
from packwatch.devices.logs.cell_count import count_cells
from packwatch.devices.presets import preset
from packwatch.devices.series import Series


def count(chemistry, pack_v=None, cells_v=None, given=None, notes=None):
    series = Series.of([0], pack_v=pack_v and [pack_v], cells_v=cells_v and [cells_v])
    return count_cells(series, preset(chemistry), given, [] if notes is None else notes)


@pytest.mark.parametrize(
    ("chemistry", "pack_v", "cells"),
    [("nmc", 4.2, 1), ("nmc", 3.0, 1), ("lfp", 13.2, 4), ("lfp", 49.5, 15), ("lfp", 52.8, 16), ("nmc", 11.4, 3)],
)
def test_the_count_follows_from_the_voltage_and_is_noted(chemistry, pack_v, cells):
    notes = []
    assert count(chemistry, pack_v, notes=notes) == cells
    assert bool(notes) == (cells > 1)


def test_cell_columns_and_the_user_settle_the_count():
    assert count("lfp", cells_v=[3.3, 3.3]) == 2
    assert count("nmc", 347, given=91) == 91


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pack_v": 50}, "say how many with --cells"),
        ({"pack_v": 0.2}, "no count of cells"),
        ({"pack_v": 50, "given": 4}, "typically at 12.5 V"),
        ({"cells_v": [3.7, 3.7], "given": 3}, "columns for 2 cells"),
        ({"cells_v": [12.6, 12.6]}, "typically at 12.6 V"),
    ],
)
def test_an_ambiguous_or_contradictory_count_is_refused(arguments, message):
    with pytest.raises(LogError, match=message):
        count("nmc", **arguments)
