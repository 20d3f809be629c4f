"""Running the filter over a track, and noting what it believed along the way."""

from dataclasses import dataclass

import numpy as np

from packwatch.devices.series import Floats
from packwatch.server.estimation.aekf import Aekf
from packwatch.server.estimation.aekf.model import RESISTANCES, TABLE_SOC, TABLE_TEMPERATURES_C, tables_on_grid
from packwatch.server.estimation.aekf.state import PACK, PACK_FLOATS
from packwatch.server.estimation.fitting.track import Indices, Track, bracket, evidence
from packwatch.server.estimation.method import OUTPUTS, Pack

_MOST_STOPS = 4000


@dataclass(frozen=True, slots=True)
class Replay:
    """The track is cut into stretches, of about a point of SOC each."""

    track: Track
    pack: Pack
    ends: Indices  # the last row of each stretch
    beliefs: np.ndarray[tuple[int], np.dtype[np.void]]  # the filter's `PACK` record after each stretch

    @property
    def stretch(self) -> Indices:
        """The stretch of each row."""
        return np.searchsorted(self.ends, np.arange(len(self.track)))

    @property
    def soc(self) -> Floats:
        """Of the median cell, at the end of each stretch."""
        summary = self.beliefs["summary"]
        return np.asarray(summary["soc"] + summary["gain"] * self.beliefs["window"]["charge"])

    def totals(self, values: Floats) -> Floats:
        """The sum over each stretch of a value per row."""
        return np.add.reduceat(values, np.r_[0, self.ends[:-1] + 1])

    def terms_v(self, soc: Floats, belief: Indices) -> Floats:
        """The overvoltage as (row, term), at each row's SOC and with the resistances of the given beliefs."""
        track, tables = self.track, tables_on_grid(self.pack.profile).transpose(1, 2, 0)
        row, warm = bracket(track.temperature_c, TABLE_TEMPERATURES_C)
        column, full = bracket(soc, TABLE_SOC)
        warm, full = warm[:, None], full[:, None]
        colder, warmer = (tables[r, column] * (1 - full) + tables[r, column + 1] * full for r in (row, row + 1))
        values = colder * (1 - warm) + warmer * warm
        values[:, :RESISTANCES] *= self.beliefs["resistance"]["mean"][belief, :RESISTANCES]
        return np.asarray(values * track.drives)


def replay(track: Track, pack: Pack) -> Replay:
    progress = np.cumsum(evidence(track))
    marks = np.floor(progress / max(1.0, progress[-1] / _MOST_STOPS))
    before_gap = track.gap_s[1:] > 0
    ends = np.flatnonzero(np.r_[(np.diff(marks) > 0) | before_gap, True] | (np.arange(len(track)) == 0))
    method, out = Aekf(pack), np.empty((len(track), OUTPUTS))
    states = np.empty((len(ends), PACK_FLOATS))
    for index, end in enumerate(ends):
        method.advance(track.series, int(ends[index - 1]) + 1 if index else 0, int(end) + 1, out)
        states[index] = method.state[:PACK_FLOATS]
    return Replay(track, pack, ends, states.view(PACK)[:, 0])
