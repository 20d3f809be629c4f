"""Generic profiles, one per chemistry, for packs that nobody has measured.

A preset describes no particular cell. It says how far real cells lie from it, so that the estimator leans on
counting and on the ends of the curve, where cells of one chemistry agree, until it has learned the pack.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from packwatch.devices.errors import PackwatchError
from packwatch.devices.profile import (
    MAX_PROFILE_BYTES,
    OcvCurve,
    Overvoltage,
    Profile,
    Table,
    Uncertainty,
    parse_profile,
)
from packwatch.devices.series import Floats

# The grids of every preset and fitted profile: denser at the ends, where the curves bend.
OCV_SOC_PCT = (0, 0.5, 1, 2, 3, 4, 5, 6.5, 8, *(2.5 * step for step in range(4, 39)), 96, 97, 98, 98.5, 99, 99.5, 100)
TABLE_SOC_PCT = (0, 3, 6, *range(10, 101, 5))
TABLE_TEMPERATURE_C = (-30, -20, -10, 0, 10, 20, 30, 40, 50)

_TIP_PCT = 7  # the distance from full at which the curves of real cells begin to draw together
_ROOM_C = 25
_KELVIN = 273.15
# Arrhenius temperatures of the part of a resistance that is not metal, and that part's share at room temperature.
_ACTIVATION_K = 3500
_ACTIVATED_SHARE = (0.4, 0.7, 0.8, 0.8)
# How much more resistance a nearly empty cell has, per branch, and over how much SOC the excess fades.
_EMPTY_EXCESS = (0.4, 1.5, 2.0, 2.0)
_EMPTY_FADE_PCT = 8


@dataclass(frozen=True, kw_only=True)
class _Chemistry:
    source: str
    empty_v: float
    full_v: float
    ocv_v: dict[float, float]  # by SOC in percent
    ohm_ah: tuple[float, float, float, float]  # series, then the 8, 60 and 600 s branches, at room temperature
    hysteresis_v: float
    level_sigma_v: float  # how far the curves of real cells lie above or below this one
    shift_sigma_pct: float  # and to either side of it, away from the ends
    foot_pct: float = 6.0  # the SOC below which they draw together again
    charge_efficiency_pct: float = 100.0


_TYPICAL = "Only typical of the chemistry: not measured, and not checked against a measured cell."

# fmt: off
_CHEMISTRIES = {
    "lfp": _Chemistry(
        source="A generic curve, rounded from the mean of a slow charge and discharge of an A123 cell (CALCE, "
        "University of Maryland), with its upper step 5 points lower. Resistances are only typical.",
        empty_v=2.5, full_v=3.65,
        ocv_v={0: 2.5, 0.5: 2.68, 1: 2.78, 2: 2.9, 3: 2.98, 5: 3.09, 8: 3.18, 10: 3.205, 15: 3.222, 20: 3.245,
               25: 3.263, 30: 3.278, 35: 3.29, 40: 3.297, 50: 3.301, 60: 3.305, 65: 3.311, 70: 3.328, 75: 3.337,
               80: 3.339, 90: 3.343, 95: 3.348, 97: 3.356, 98: 3.368, 99: 3.405, 99.5: 3.45, 100: 3.52},
        ohm_ah=(0.06, 0.015, 0.025, 0.035), hysteresis_v=0.018, level_sigma_v=0.008, shift_sigma_pct=3,
        foot_pct=14,
    ),
    "nmc": _Chemistry(
        source="A generic curve, drawn between those of an LG 18650HG2 (McMaster University) and a Samsung "
        "INR18650-20R (CALCE, University of Maryland), and equal to neither. Resistances are only typical.",
        empty_v=2.8, full_v=4.2,
        ocv_v={0: 2.95, 1: 3.07, 2: 3.145, 3: 3.2, 5: 3.28, 10: 3.4, 15: 3.47, 20: 3.52, 30: 3.59, 40: 3.64,
               50: 3.695, 60: 3.78, 70: 3.88, 80: 3.98, 90: 4.075, 95: 4.12, 98: 4.155, 100: 4.19},
        ohm_ah=(0.08, 0.02, 0.035, 0.03), hysteresis_v=0.008, level_sigma_v=0.008, shift_sigma_pct=5,
    ),
    "nca": _Chemistry(
        source=_TYPICAL,
        empty_v=2.7, full_v=4.2,
        ocv_v={0: 2.85, 1: 3.0, 2: 3.09, 5: 3.23, 10: 3.34, 15: 3.41, 20: 3.47, 30: 3.56, 40: 3.63, 50: 3.7,
               60: 3.79, 70: 3.88, 80: 3.97, 90: 4.07, 95: 4.115, 98: 4.155, 100: 4.19},
        ohm_ah=(0.1, 0.025, 0.04, 0.035), hysteresis_v=0.008, level_sigma_v=0.008, shift_sigma_pct=5,
    ),
    "lco": _Chemistry(
        source="Only typical of the chemistry: not derived from a measured cell.",
        empty_v=3.0, full_v=4.2,
        ocv_v={0: 3.1, 1: 3.35, 2: 3.48, 3: 3.56, 5: 3.65, 10: 3.69, 20: 3.74, 30: 3.775, 40: 3.795, 50: 3.825,
               60: 3.87, 70: 3.935, 80: 4.005, 90: 4.09, 100: 4.19},
        ohm_ah=(0.1, 0.02, 0.03, 0.03), hysteresis_v=0.005, level_sigma_v=0.01, shift_sigma_pct=5,
    ),
    "lto": _Chemistry(
        source=_TYPICAL,
        empty_v=1.8, full_v=2.7,
        ocv_v={0: 1.85, 1: 1.97, 2: 2.03, 5: 2.09, 10: 2.125, 20: 2.165, 30: 2.195, 40: 2.22, 50: 2.25,
               60: 2.29, 70: 2.345, 80: 2.41, 90: 2.49, 95: 2.55, 98: 2.61, 100: 2.67},
        ohm_ah=(0.03, 0.008, 0.012, 0.012), hysteresis_v=0.005, level_sigma_v=0.015, shift_sigma_pct=8,
    ),
    "lead-acid": _Chemistry(
        source=_TYPICAL + " One cell is 2 V, so a 12 V block has six. The steep top stands for the surface charge.",
        empty_v=1.75, full_v=2.4,
        ocv_v={0: 1.88, 5: 1.915, 10: 1.93, 20: 1.955, 40: 2.005, 60: 2.05, 80: 2.09, 95: 2.122, 98: 2.14,
               99: 2.17, 100: 2.22},
        ohm_ah=(0.1, 0.06, 0.12, 0.2), hysteresis_v=0.015, level_sigma_v=0.015, shift_sigma_pct=7,
        charge_efficiency_pct=92,
    ),
}
# fmt: on

CHEMISTRIES = tuple(_CHEMISTRIES)


@cache
def preset(name: str) -> Profile:
    """The generic profile of a chemistry."""
    if name not in _CHEMISTRIES:
        raise PackwatchError(f"There is no preset for {name!r}: choose one of {', '.join(CHEMISTRIES)}.")
    chemistry = _CHEMISTRIES[name]
    return Profile(
        name=name,
        chemistry=name,
        source=chemistry.source,
        empty_v=chemistry.empty_v,
        full_v=chemistry.full_v,
        charge_efficiency_pct=chemistry.charge_efficiency_pct,
        ocv=_ocv(chemistry),
        overvoltage=overvoltage_on_grid(_tables(chemistry)),
        uncertainty=Uncertainty(resistance_pct=70, overvoltage_pct=30, capacity_pct=5, scale_pct=1.5),
    )


def load_profile(preset_name_or_path: str) -> Profile:
    """A preset by its name, or else a profile file."""
    if preset_name_or_path.lower() in _CHEMISTRIES:
        return preset(preset_name_or_path.lower())
    try:
        with Path(preset_name_or_path).open("rb") as file:
            return parse_profile(file.read(MAX_PROFILE_BYTES + 1))
    except (OSError, ValueError) as error:
        raise PackwatchError(
            f"{preset_name_or_path!r} is neither a preset ({', '.join(CHEMISTRIES)}) nor a profile file "
            f"that can be read: {getattr(error, 'strerror', error)}."
        ) from error
    except PackwatchError as error:
        raise PackwatchError(f"{preset_name_or_path}: {error}") from error


def ocv_on_grid(voltage_v: Floats, sigma_v: Floats) -> OcvCurve:
    """A curve from its values at `OCV_SOC_PCT`."""
    return OcvCurve(soc_pct=_rounded(np.array(OCV_SOC_PCT)), voltage_v=_rounded(voltage_v), sigma_v=_rounded(sigma_v))


def overvoltage_on_grid(tables: Floats) -> Overvoltage:
    """Tables from an array of (table, `TABLE_TEMPERATURE_C`, `TABLE_SOC_PCT`)."""
    rounded: list[Table] = [tuple(map(_rounded, table)) for table in tables]
    series, rc_8s, rc_60s, rc_600s, hysteresis = rounded
    return Overvoltage(
        soc_pct=_rounded(np.array(TABLE_SOC_PCT)),
        temperature_c=_rounded(np.array(TABLE_TEMPERATURE_C)),
        series_ohm_ah=series,
        rc_8s_ohm_ah=rc_8s,
        rc_60s_ohm_ah=rc_60s,
        rc_600s_ohm_ah=rc_600s,
        hysteresis_v=hysteresis,
    )


def _rounded(values: Floats) -> tuple[float, ...]:
    return tuple(round(float(value), 5) for value in values)


def _ocv(chemistry: _Chemistry) -> OcvCurve:
    soc_pct = np.array(OCV_SOC_PCT)
    voltage_v = np.interp(soc_pct, list(chemistry.ocv_v), list(chemistry.ocv_v.values()))
    # Full and empty are defined by their voltage, so there the curves of all cells meet.
    shift_pct = chemistry.shift_sigma_pct * np.minimum(
        1, np.minimum(soc_pct / chemistry.foot_pct, (100 - soc_pct) / _TIP_PCT)
    )
    left_v, right_v = (np.interp(soc_pct + side * shift_pct, soc_pct, voltage_v) for side in (-1, 1))
    return ocv_on_grid(voltage_v, np.hypot(chemistry.level_sigma_v, (right_v - left_v) / 2))


def _tables(chemistry: _Chemistry) -> Floats:
    kelvin = np.array(TABLE_TEMPERATURE_C)[:, None] + _KELVIN
    arrhenius = np.exp(_ACTIVATION_K * (1 / kelvin - 1 / (_ROOM_C + _KELVIN)))
    near_empty = np.exp(-np.array(TABLE_SOC_PCT) / _EMPTY_FADE_PCT)
    resistances = [
        ohm_ah * (1 - share + share * arrhenius) * (1 + excess * near_empty)
        for ohm_ah, share, excess in zip(chemistry.ohm_ah, _ACTIVATED_SHARE, _EMPTY_EXCESS, strict=True)
    ]
    return np.array([*resistances, chemistry.hysteresis_v * arrhenius**0.25 * (1 + 2 * near_empty)])
