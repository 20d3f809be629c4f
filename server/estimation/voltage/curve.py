"""The fleet's curve as arrays."""

from functools import lru_cache

import numpy as np

from packwatch.devices.method_parameters import Compensators, VoltageCurve
from packwatch.devices.profile import Profile
from packwatch.devices.series import Floats
from packwatch.server.estimation.classic.cell import (
    CURVE_PCT,
    CURVE_SIGMA_V,
    CURVE_V,
    GRID_C,
    HYSTERESIS_V,
    PROFILES_KEPT,
    ROOM_C,
    SERIES,
    UNSEEN_RATE_C,
    cell_of,
)

CUBIC_POINTS = 256
CHARGER_THRESHOLD = 0.03  # of the span from empty to full, unless the device has its own
GAIN_DOUBT, COMPENSATED_GAIN_DOUBT = 0.015, 0.002  # of a device's voltage, before and after it is fitted

PRE, POST, RMSE_PCT, THRESHOLD_V, CHARGING_DOUBT_V = range(5)


def reference_of(profile: Profile) -> VoltageCurve:
    """The profile's own voltage-only curve, or else its rested curve."""
    return profile.voltage_curve or VoltageCurve(voltage_v=profile.ocv.voltage_v, soc_pct=profile.ocv.soc_pct)


def tabulate(reference: VoltageCurve) -> tuple[Floats, Floats]:
    """Voltages and their SOC. A cubic is kept from falling, but may pass 100 until the post-compensator has acted."""
    if reference.cubic is None:
        return np.array(reference.voltage_v, np.float64), np.array(reference.soc_pct, np.float64)
    volts = np.linspace(reference.voltage_v[0], reference.voltage_v[-1], CUBIC_POINTS)
    return volts, np.maximum.accumulate(100 * np.polyval(reference.cubic, volts))


def least_threshold_v(profile: Profile) -> float:
    return CHARGER_THRESHOLD * (profile.full_v - profile.empty_v)


@lru_cache(PROFILES_KEPT)
def tables_of(profile: Profile) -> tuple[Floats, Floats]:
    """The curve, laid out like a rested one, and the settings from PRE to CHARGING_DOUBT_V."""
    reference, grid = reference_of(profile), cell_of(profile).grid
    volts, soc_pct = tabulate(reference)
    room = np.median(grid[:, abs(grid[GRID_C, :, 0] - ROOM_C).argmin()], axis=1)
    load_v = UNSEEN_RATE_C * room[SERIES:HYSTERESIS_V].sum() + room[HYSTERESIS_V]
    curve = np.empty((3, len(volts)))
    curve[CURVE_PCT], curve[CURVE_V] = soc_pct, volts
    curve[CURVE_SIGMA_V] = volts * (COMPENSATED_GAIN_DOUBT if reference.compensators else GAIN_DOUBT)
    if profile.voltage_curve is None:  # a rested curve, read under an unknown load
        curve[CURVE_SIGMA_V] = np.hypot(profile.ocv.sigma_v, load_v)
    fitted = reference.compensators or Compensators(rmse_pct=reference.rmse_pct)
    threshold_v = reference.charger_threshold_v or least_threshold_v(profile)
    return curve, np.array([fitted.pre, fitted.post, fitted.rmse_pct, threshold_v, 2 * load_v])
