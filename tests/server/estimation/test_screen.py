import numpy as np
import pytest

from packwatch.devices.calibration import Calibration
from packwatch.devices.presets import preset
from packwatch.devices.reading import Flag
from packwatch.devices.series import Series
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.screen import Screen

NAN = np.nan


def screened(cells_v, current_a=-5.0, step_s=1.0, calibration=None, cuts=(), **columns):
    rows = len(cells_v)
    current_a = np.array(np.broadcast_to(current_a, rows), float)
    series = Series.of(np.arange(rows) * step_s, cells_v=np.array(cells_v), current_a=current_a, **columns)
    flags, state = np.zeros(rows, np.int16), None
    for start, stop in zip((0, *cuts), (*cuts, rows), strict=True):
        screen = Screen(Pack(preset("lfp"), 100.0, len(cells_v[0])), calibration or Calibration(), state)
        screen.advance(series, start, stop, flags)
        state = screen.state.copy()
    return series, flags.tolist()


@pytest.mark.parametrize("step_s", [1, 300])
def test_one_wild_cell_is_blanked_and_its_neighbour_kept(step_s):
    series, flags = screened([[3.3, 3.3], [4.41, 3.3], [3.3, 3.3]], step_s=step_s)
    np.testing.assert_equal(series.cells_v, [[3.3, 3.3], [NAN, 3.3], [3.3, 3.3]])
    assert flags == [0, Flag.WILD, 0]


def test_a_lasting_excursion_passes_from_its_second_reading():
    series, _ = screened([[3.3], [4.41], [4.41], [4.42]])
    np.testing.assert_equal(series.cells_v[:, 0], [3.3, NAN, 4.41, 4.42])


def test_a_large_current_is_believed_only_if_the_voltage_shows_it():
    series, flags = screened([[3.3], [3.3], [3.3], [3.0]], current_a=[-5, 6000, -5, -400])
    assert (series.current_a.tolist(), flags) == ([-5, -5, -5, -400], [0, Flag.WILD, 0, 0])


def test_a_wild_temperature_is_blanked():
    series, _ = screened([[3.3]] * 3, temperature_c=[20.0, 85.0, 20.5])
    np.testing.assert_equal(series.hottest_c, [20, NAN, 20.5])


@pytest.mark.parametrize(
    ("cells_v", "pack_v", "expected", "flag"),
    [
        ([3.3, 0.0, 3.3], 9.9, [3.3, NAN, 3.3], Flag.SENSE_WIRE),
        ([3.3, 0.0, 6.6], 9.9, [3.3, NAN, NAN], Flag.SENSE_WIRE),
        ([3.3, 0.0, 3.3], 6.6, [3.3, 0.0, 3.3], 0),
        ([3.3, NAN, 3.3], 9.9, [3.3, NAN, 3.3], Flag.MISSING_CELL),
    ],
)
def test_a_loose_wire_is_told_from_a_dead_cell(cells_v, pack_v, expected, flag):
    series, flags = screened([cells_v] * 2, pack_v=[pack_v] * 2)
    np.testing.assert_equal(series.cells_v[-1], expected)
    assert flags[-1] == flag


def test_repeated_numbers_are_frozen_under_load_but_not_at_rest():
    assert screened([[3.3, 3.31]] * 60, current_a=-20, step_s=10)[1][-1] == Flag.FROZEN
    assert not any(screened([[3.3, 3.31]] * 60, current_a=0, step_s=10)[1])


def test_calibration_is_applied():
    series, _ = screened([[3.0, 3.0]], current_a=10, pack_v=[6.0], calibration=Calibration(-1, 2.0, 0.5, 1.1, 0.01))
    assert [*series.current_a, *series.cells_v[0], *series.pack_v] == pytest.approx([-19.5, 3.31, 3.31, 6.62])


@pytest.mark.parametrize("seed", range(5))
def test_batching_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    cells_v = rng.choice([3.3, 3.31, 4.4, 0.0, NAN], (200, 3), p=[0.5, 0.3, 0.1, 0.05, 0.05])
    current_a = rng.choice([-5, 20, 6000, NAN], 200)
    whole, flags = screened(cells_v, current_a)
    pieces, flags_in_pieces = screened(cells_v, current_a, cuts=sorted(rng.integers(0, 200, 20)))
    np.testing.assert_equal(
        (whole.cells_v, whole.current_a, flags), (pieces.cells_v, pieces.current_a, flags_in_pieces)
    )
