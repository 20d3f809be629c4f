"""Finding discharges in voltage alone, and labelling them with SOC."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from packwatch.devices.errors import PackwatchError
from packwatch.devices.method_parameters import COMPENSATOR_RANGE, Compensators
from packwatch.devices.profile import Profile
from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.classic.cell import GAP_S, mean_voltage
from packwatch.server.estimation.voltage.curve import reference_of, tabulate
from packwatch.server.estimation.voltage.estimator import moving_average

LEAST_ROWS = 30
SHORTEST_S = 600.0
REBOUND = 0.05  # of the span from empty to full; a larger rise ends a discharge
ENDS_PCT = 4.0, 96.0  # a complete discharge falls by the ratio of the curve's voltages at these, whatever the gain
SENSOR_GAIN = 0.05  # how far below full a discharge may seem to start, with nobody to vouch for it
SAME_TOP = 0.02  # and how far below the top that the device itself usually reaches
ONSET_FALL = 0.15  # of the whole fall: by here the load is certainly on
ONSET_SLOPE = 0.3  # of the slope in mid-discharge: slower than this is rest
SETTLING_S = 60.0  # the average is still filling


@dataclass(frozen=True, slots=True)
class Discharge:
    time_s: Floats
    average_v: Floats  # of a cell, as the method sees it
    soc_pct: Floats

    @property
    def largest_rise_v(self) -> float:
        return float((self.average_v - np.minimum.accumulate(self.average_v)).max())


def find_discharges(history: Series, profile: Profile, cells: int, sensor_gain: float = SENSOR_GAIN) -> list[Discharge]:
    """The unbroken falls from full to empty, oldest first. The load is taken as steady, so SOC falls with time."""
    time_s, volts, average_v, _ = _known_rows(history, cells)
    reference = reference_of(profile)
    curve_v, curve_pct = tabulate(reference)
    low_v, high_v = np.interp(ENDS_PCT, curve_pct, curve_v)
    # A log may begin under load, but a device's history shows the rested or charging voltage before it.
    top_v = profile.ocv.voltage_v[-1] if sensor_gain <= SENSOR_GAIN else high_v
    least_top_v = (1 - sensor_gain) * top_v / (reference.compensators or Compensators()).pre
    falls = [
        fall
        for fall in _falls(time_s, average_v, REBOUND * (profile.full_v - profile.empty_v))
        if fall.stop - fall.start >= LEAST_ROWS
        and least_top_v <= average_v[fall.start] >= volts[fall].min() * high_v / low_v
    ]
    if not falls:
        return []
    usual_top_v = np.quantile([average_v[fall.start] for fall in falls], 0.75)
    found = []
    for fall in falls:
        first, last = (fall.start + row for row in _under_load(time_s[fall], volts[fall]))
        rows = slice(first, last + 1)
        long_enough = last - first >= LEAST_ROWS and time_s[last] - time_s[first] >= SHORTEST_S
        if long_enough and average_v[fall.start] >= (1 - SAME_TOP) * usual_top_v:
            soc_pct = np.interp(time_s[rows], time_s[[first, last]], [100, 0])
            settled = time_s[rows] >= time_s[first] + SETTLING_S
            found.append(Discharge(time_s[rows][settled], average_v[rows][settled], soc_pct[settled]))
    return found


def labelled_discharges(logs: Sequence[Series], profile: Profile, cells: int) -> list[Discharge]:
    """From logs that a user chose: labelled by `soc_ref` where it is given, else found as in a device's history."""
    found = []
    for log in logs:
        time_s, _, average_v, soc_ref = _known_rows(log, cells)
        if np.isnan(soc_ref).all():
            found += find_discharges(log, profile, cells, 1 - COMPENSATOR_RANGE[0])
            continue
        known = np.flatnonzero(np.isfinite(soc_ref))
        falling = known[1:][np.diff(soc_ref[known]) < 0]
        if len(falling) >= LEAST_ROWS:
            found.append(Discharge(time_s[falling], average_v[falling], 100 * soc_ref[falling].clip(0, 1)))
    if not found:
        raise PackwatchError(
            "the logs hold no complete discharge: log one from full to empty under a steady load "
            f"({LEAST_ROWS} rows or more), or add a soc_ref column"
        )
    return found


def _known_rows(series: Series, cells: int) -> tuple[Floats, Floats, Floats, Floats]:
    volts = mean_voltage(series, cells)
    known = np.isfinite(volts) & np.isfinite(series.time_s)
    time_s, volts = series.time_s[known], volts[known]
    return time_s, volts, moving_average(time_s, volts), series.soc_ref[known]


def _falls(time_s: Floats, volts: Floats, rebound_v: float) -> Iterator[slice]:
    """From each peak to where the voltage has come back up from its trough, or the readings break off."""
    peak, high_v, low_v = 0, -np.inf, np.inf
    gaps = np.diff(time_s, prepend=time_s[:1]) > GAP_S
    for row, (level_v, gap) in enumerate(zip(volts.tolist(), gaps.tolist(), strict=True)):
        ended = gap or level_v > low_v + rebound_v
        if ended:
            yield slice(peak, row)
        if ended or level_v > high_v:
            peak, high_v, low_v = row, level_v, level_v
        low_v = min(low_v, level_v)
    yield slice(peak, len(volts))


def _under_load(time_s: Floats, volts: Floats) -> tuple[int, int]:
    """The first and last row of the load, without the rest at full before it.

    Tilted by a share of the discharge's own slope, the voltage rises through a rest and falls under load.
    """
    last = int(volts.argmin())
    top_v = volts[: last + 1].max()
    loaded = int(np.flatnonzero(volts[: last + 1] >= top_v - ONSET_FALL * (top_v - volts[last]))[-1])
    if time_s[last] <= time_s[loaded]:
        return last, last
    middle_s = np.linspace(time_s[loaded], time_s[last], 5)[[1, 3]]
    slope = max(-np.diff(np.interp(middle_s, time_s, volts)).item() / np.diff(middle_s).item(), 0.0)
    tilted_v = volts + ONSET_SLOPE * slope * (time_s - time_s[0])
    return int(tilted_v[: loaded + 1].argmax()), loaded + int(tilted_v[loaded:].argmin())
