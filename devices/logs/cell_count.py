"""How many cells in series a log comes from."""

import numpy as np
from numpy.typing import NDArray

from packwatch.devices.logs.log import LogError
from packwatch.devices.profile import Profile
from packwatch.devices.reading import MAX_CELLS
from packwatch.devices.series import Floats, Series

Counts = NDArray[np.int64]

_BELOW_EMPTY, _ABOVE_FULL = 0.9, 1.06  # room for a heavy load, an eager charger and a sensor's gain error
_USUAL_SOC_PCT = (10, 95)
_USUAL_MARGIN = 0.01


def count_cells(series: Series, profile: Profile, given: int | None, notes: list[str]) -> int:
    """The count that the user gave, the log's cell columns, or the only count that explains the voltage."""
    columns = series.cells_v.shape[1]
    if columns and given not in (None, columns):
        raise LogError(f"--cells is {given}, but the log has columns for {columns} cells")
    cells = columns or given
    has_cells = bool((series.cells_v > 0).any())
    volts = series.cells_v if has_cells else series.pack_v
    volts = volts[volts > 0]
    if not len(volts):
        raise LogError("the voltage is never above zero")
    typical_v = float(np.median(volts))
    counts = np.arange(1, MAX_CELLS + 1)
    lowest_v, highest_v = profile.empty_v * _BELOW_EMPTY, profile.full_v * _ABOVE_FULL
    possible = counts[(typical_v / counts >= lowest_v) & (typical_v / counts <= highest_v)]
    limits = f"a cell of {profile.chemistry} lies between {profile.empty_v:g} and {profile.full_v:g} V"
    if cells:
        share = 1 if has_cells else cells
        if share not in possible:
            raise LogError(
                f"its cells are typically at {typical_v / share:.3g} V, but {limits}; "
                "check the cell count and the chemistry"
            )
        return cells
    if not len(possible):
        raise LogError(f"no count of cells gives its {typical_v:.4g} V: {limits}; check the chemistry")
    likely = possible if len(possible) == 1 else _likely(possible, volts, profile, (lowest_v, highest_v))
    if len(likely) != 1:
        choices = likely if len(likely) else possible
        raise LogError(
            f"its {typical_v:.4g} V could come from {choices[0]} to {choices[-1]} cells of {profile.chemistry} "
            "in series; say how many with --cells"
        )
    if likely[0] > 1:
        notes.append(f"{typical_v:.4g} V was taken to be {likely[0]} cells in series; --cells gives another count")
    return int(likely[0])


def _likely(counts: Counts, volts: Floats, profile: Profile, limits_v: tuple[float, float]) -> Counts:
    """Those that keep cells within their limits nearly always, and typically away from the ends of the curve."""
    low_v, typical_v, high_v = np.percentile(volts, [2, 50, 98])
    usual_v = np.interp(_USUAL_SOC_PCT, profile.ocv.soc_pct, profile.ocv.voltage_v)
    within = (low_v / counts >= limits_v[0]) & (high_v / counts <= limits_v[1])
    usual = (typical_v / counts >= usual_v[0] * (1 - _USUAL_MARGIN)) & (
        typical_v / counts <= usual_v[1] * (1 + _USUAL_MARGIN)
    )
    likely: Counts = counts[within if within.sum() == 1 else within & usual]
    return likely
