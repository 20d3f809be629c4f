"""The optional sections of a profile, each of which serves one kind of method. Units are as in the profile."""

from itertools import pairwise
from typing import Annotated

import msgspec
from msgspec import Meta

COMPENSATOR_RANGE = 0.85, 1.15
PULSE_BINS = 24  # a pulse is cut into this many equal spans of time
PULSE_INPUTS = 5 + 2 * PULSE_BINS
MAX_PULSE_S = 900.0
MAX_NUMBERS = 256  # in a row, and rows in a matrix

Number = Annotated[float, Meta(ge=-1e9, le=1e9)]
Numbers = Annotated[tuple[Number, ...], Meta(min_length=1, max_length=MAX_NUMBERS)]
Matrix = Annotated[tuple[Numbers, ...], Meta(min_length=1, max_length=MAX_NUMBERS)]
ErrorPct = Annotated[float, Meta(ge=0, le=100)]
Gain = Annotated[float, Meta(ge=COMPENSATOR_RANGE[0], le=COMPENSATOR_RANGE[1])]


def _rises(values: tuple[float, ...]) -> bool:
    return all(before < after for before, after in pairwise(values))


def _has_shape(matrix: Matrix, rows: int, columns: int) -> bool:
    return len(matrix) == rows and all(len(row) == columns for row in matrix)


class OneRc(msgspec.Struct, frozen=True, kw_only=True):
    """A series resistance and one RC branch, from a pulse test: a row per temperature and a column per SOC."""

    soc_pct: Numbers
    temperature_c: Numbers
    series_ohm_ah: Matrix
    rc_ohm_ah: Matrix
    rc_time_s: Matrix

    @property
    def tables(self) -> tuple[Matrix, ...]:
        return self.series_ohm_ah, self.rc_ohm_ah, self.rc_time_s

    def __post_init__(self) -> None:
        if not (_rises(self.soc_pct) and _rises(self.temperature_c)):
            raise ValueError("soc_pct and temperature_c must rise from each point to the next")
        if not all(_has_shape(table, len(self.temperature_c), len(self.soc_pct)) for table in self.tables):
            raise ValueError("each table must have a row per temperature and a column per SOC")
        if min(map(min, self.series_ohm_ah + self.rc_ohm_ah)) < 0 or min(map(min, self.rc_time_s)) <= 0:
            raise ValueError("resistances must not be negative, and rc_time_s must be above 0")


class Compensators(msgspec.Struct, frozen=True, kw_only=True):
    """What fits one device to its fleet's curve."""

    pre: Gain = 1.0  # multiplies the voltage
    post: Gain = 1.0  # multiplies the SOC
    rmse_pct: ErrorPct = 0.0  # what remained


class VoltageCurve(msgspec.Struct, frozen=True, kw_only=True):
    """SOC from the voltage under a fleet's usual load: a table, or a cubic between two voltages."""

    voltage_v: Numbers
    soc_pct: Numbers | None = None
    cubic: tuple[Number, Number, Number, Number] | None = None  # gives SOC from 0 to 1; highest power first
    rmse_pct: ErrorPct = 0.0  # on the logs that it was fitted to
    compensators: Compensators | None = None
    charger_threshold_v: Annotated[float, Meta(gt=0, le=100)] | None = None

    def __post_init__(self) -> None:
        if len(self.voltage_v) < 2 or not _rises(self.voltage_v):
            raise ValueError("voltage_v must have two or more points, and rise from each to the next")
        if (self.soc_pct is None) == (self.cubic is None):
            raise ValueError("give either soc_pct or cubic")
        if self.soc_pct and not (
            len(self.soc_pct) == len(self.voltage_v)
            and _rises(self.soc_pct)
            and 0 <= self.soc_pct[0] < self.soc_pct[-1] <= 100
        ):
            raise ValueError("soc_pct must have a point for each voltage, and rise within 0 to 100")


class Perceptron(msgspec.Struct, frozen=True, kw_only=True):
    """Two hidden ReLU layers and one output. A row holds one neuron's weights, then its bias."""

    first: Matrix
    second: Matrix
    output: Numbers


class PulseNetwork(msgspec.Struct, frozen=True, kw_only=True, cache_hash=True):
    """Maps the response to a pulse to how far the SOC before it lay from a plain look-up of the rested voltage."""

    duration_s: Annotated[float, Meta(ge=1, le=MAX_PULSE_S)]
    shapes_c: Matrix  # the currents that it was trained on, a row per shape and a column per bin
    lowest: Numbers  # the range of each input over which it is trusted
    highest: Numbers
    rested_v: Numbers  # the look-up, kept here so that the network outlives a refit of the profile's own curve
    rested_soc_pct: Numbers
    members: Annotated[tuple[Perceptron, ...], Meta(min_length=1, max_length=16)]  # their mean is the answer
    rmse_pct: ErrorPct  # on pulses held back from training

    def __post_init__(self) -> None:
        if not _has_shape(self.shapes_c, len(self.shapes_c), PULSE_BINS):
            raise ValueError(f"each of shapes_c must have {PULSE_BINS} currents")
        if not len(self.lowest) == len(self.highest) == PULSE_INPUTS:
            raise ValueError(f"lowest and highest must each have {PULSE_INPUTS} numbers")
        if len(self.rested_v) != len(self.rested_soc_pct) or not _rises(self.rested_v):
            raise ValueError("rested_v must rise, and have a point for each of rested_soc_pct")
        first, second = len(self.members[0].first), len(self.members[0].second)
        if not all(
            _has_shape(member.first, first, PULSE_INPUTS + 1)
            and _has_shape(member.second, second, first + 1)
            and len(member.output) == second + 1
            for member in self.members
        ):
            raise ValueError(
                f"the members must be of one size, with layers that fit together and {PULSE_INPUTS} inputs"
            )
