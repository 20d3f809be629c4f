"""A profile as the compiled code reads it, and the look-ups in it."""

import zlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from packwatch.devices.presets import TABLE_SOC_PCT, TABLE_TEMPERATURE_C
from packwatch.devices.profile import MAX_OCV_POINTS, Profile
from packwatch.devices.series import Floats
from packwatch.server.estimation.aekf.compiling import Record, compiled
from packwatch.server.estimation.aekf.gaussian import clip

# The overvoltage is a sum of terms, each a table's value times a drive. The drive of the series resistance is
# the current in C, that of a branch is the current lagged by its time constant, that of hysteresis is -1 to 1.
SERIES, RC_8S, RC_60S, RC_600S, HYSTERESIS = range(5)
TERMS = 5
RESISTANCES = 4
TIME_CONSTANTS_S = (0.0, 8.0, 60.0, 600.0)
HYSTERESIS_SWING_SOC = 0.1  # the charge that takes a cell from one side of its hysteresis to the other
ROOM_TEMPERATURE_C = 25.0  # assumed until a temperature is reported

TABLE_SOC = np.array(TABLE_SOC_PCT) / 100
TABLE_TEMPERATURES_C = np.array(TABLE_TEMPERATURE_C, dtype=np.float64)
_WALL = 3.0  # beyond its ends the curve goes on at this many times its mean slope

P = [
    0.1,
    0.03,
    0.05,
    0.01,
    0.5,
    1.0,
    0.8,
    0.7,
    0.003,
    0.003,
    0.0001,
    30,
    1.0,
    0.6,
    5,
    1.0,
    0.1,
    4,
    1.0,
    60,
    0.003,
    3,
    4,
    0.005,
    1.0,
]

MODEL = np.dtype(
    [
        ("fingerprint", "f8"),
        ("points", "i8"),
        ("soc", "f8", MAX_OCV_POINTS),
        ("ocv_v", "f8", MAX_OCV_POINTS),
        ("sigma_v", "f8", MAX_OCV_POINTS),
        ("tables", "f8", (len(TABLE_TEMPERATURES_C), len(TABLE_SOC), TERMS)),
        ("charge_efficiency", "f8"),
        ("resistance_sigma", "f8"),
        ("overvoltage_sigma", "f8"),
        ("capacity_sigma", "f8"),
        ("p", "f8", 40),
    ]
)


@lru_cache(maxsize=1024)
def prepare(profile: Profile) -> NDArray[np.void]:
    """The profile as an array of one `MODEL` record, shared by all packs that use it."""
    model = np.zeros(1, MODEL)
    points = len(profile.ocv.soc_pct)
    model["points"] = points
    model["soc"][0, :points] = np.array(profile.ocv.soc_pct) / 100
    model["ocv_v"][0, :points] = profile.ocv.voltage_v
    model["sigma_v"][0, :points] = profile.ocv.sigma_v
    model["tables"] = tables_on_grid(profile).transpose(1, 2, 0)
    model["charge_efficiency"] = profile.charge_efficiency_pct / 100
    model["resistance_sigma"] = profile.uncertainty.resistance_pct / 100
    model["overvoltage_sigma"] = profile.uncertainty.overvoltage_pct / 100
    model["capacity_sigma"] = profile.uncertainty.capacity_pct / 100
    model["p"][0, : len(P)] = P
    model["fingerprint"] = 1 + zlib.crc32(model.tobytes())
    return model


def tables_on_grid(profile: Profile) -> Floats:
    """The overvoltage tables as an array of (term, `TABLE_TEMPERATURES_C`, `TABLE_SOC`)."""
    given = profile.overvoltage
    by_temperature = interpolation_weights(TABLE_TEMPERATURES_C, np.array(given.temperature_c))
    by_soc = interpolation_weights(TABLE_SOC, np.array(given.soc_pct) / 100)
    return np.einsum("ai,kij,bj->kab", by_temperature, np.array(given.tables), by_soc, optimize=True)  # type: ignore[no-any-return]


def interpolation_weights(points: Floats, knots: Floats) -> Floats:
    """The matrix that takes values at the knots to values at the points."""
    return np.column_stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))])


@compiled
def _locate(knots: Floats, count: int, value: float) -> tuple[int, float]:
    """The segment that holds a value, and how far along it the value is; the nearest end for one outside."""
    low, high = 0, count - 1
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= value:
            low = middle
        else:
            high = middle
    return low, clip((value - knots[low]) / (knots[high] - knots[low]), 0.0, 1.0)


@compiled
def _between(values: Floats, index: int, share: float) -> float:
    return float(values[index] + share * (values[index + 1] - values[index]))


@compiled
def span_v(model: Record) -> float:
    return float(model.ocv_v[model.points - 1] - model.ocv_v[0])


@compiled
def curve_at(model: Record, soc: float) -> tuple[float, float, float]:
    """The rested voltage, its sigma and its slope."""
    index, share = _locate(model.soc, model.points, soc)
    slope_v = (model.ocv_v[index + 1] - model.ocv_v[index]) / (model.soc[index + 1] - model.soc[index])
    beyond_v = _WALL * span_v(model) * (soc - clip(soc, 0.0, 1.0))
    return _between(model.ocv_v, index, share) + beyond_v, _between(model.sigma_v, index, share), slope_v


@compiled
def soc_at(model: Record, ocv_v: float) -> float:
    """The SOC, from 0 to 1, of a rested voltage."""
    index, share = _locate(model.ocv_v, model.points, ocv_v)
    return _between(model.soc, index, share)


@compiled
def tables_at(model: Record, soc: float, temperature_c: float, values: Floats) -> None:
    """Fill `values` with each term's table value."""
    row, warm = _locate(TABLE_TEMPERATURES_C, len(TABLE_TEMPERATURES_C), temperature_c)
    column, full = _locate(TABLE_SOC, len(TABLE_SOC), soc)
    tables = model.tables
    for term in range(TERMS):
        colder = (1 - full) * tables[row, column, term] + full * tables[row, column + 1, term]
        warmer = (1 - full) * tables[row + 1, column, term] + full * tables[row + 1, column + 1, term]
        values[term] = (1 - warm) * colder + warm * warmer
