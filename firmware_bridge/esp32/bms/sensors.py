"""From volts at the converter to cells, temperature and current."""

import math

from .board import Board
from .settings import Settings

KELVIN = 273.15
# A difference between taps outside these bounds comes from the wiring, not from a cell.
LOWEST_CELL_V, HIGHEST_CELL_V = 0.0, 5.5


class Measurement:
    """A value that could not be measured is None, and `faults` says why."""

    def __init__(self) -> None:
        self.cells_v: list[float | None] = []
        self.pack_v: float | None = None
        self.top_tap_v = 0.0  # a lower bound while the tap is saturated
        self.temperature_c: float | None = None
        self.current_a: float | None = None
        self.faults: set[str] = set()


def measure(board: Board, settings: Settings) -> Measurement:
    found = Measurement()
    _measure_cells(found, board, settings)
    volts, clipped = board.sample(settings.ntc_channel)
    if clipped > 0 or volts >= settings.ntc_supply_v:
        found.faults.add("ntc_open")
    elif clipped < 0 or volts <= 0:
        found.faults.add("ntc_short")
    else:
        a, b, c = settings.steinhart_hart
        log_ohm = math.log(settings.ntc_series_ohm * volts / (settings.ntc_supply_v - volts))
        found.temperature_c = 1 / (a + b * log_ohm + c * log_ohm**3) - KELVIN
    if settings.current_channel is not None:
        volts, clipped = board.sample(settings.current_channel)
        if clipped:
            found.faults.add("current_out_of_range")
        else:
            found.current_a = (volts - settings.current_zero_v) / settings.current_v_per_a
    return found


def _measure_cells(found: Measurement, board: Board, settings: Settings) -> None:
    below_v, below_clipped = 0.0, 0
    for channel, (upper, lower) in enumerate(settings.dividers_kohm):
        volts, clipped = board.sample(channel)
        tap_v = volts * (upper + lower) / lower
        cell_v = tap_v - below_v
        sound = not clipped and not below_clipped and LOWEST_CELL_V < cell_v < HIGHEST_CELL_V
        found.cells_v.append(cell_v if sound else None)
        if clipped > 0:
            found.faults.add("tap_saturated")
        # Under a saturated tap, `cell_v` is the least that the cell can have. If even that is enough, the pack
        # may discharge, as it must to come back into range.
        charged = clipped > 0 and not below_clipped and settings.cell_under_v[0] < cell_v < HIGHEST_CELL_V
        if not sound and not charged:
            found.faults.add("cell_unreadable")
        below_v, below_clipped = tap_v, clipped
    found.top_tap_v = below_v
    found.pack_v = None if below_clipped else below_v
