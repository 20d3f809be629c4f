"""The simulated cells. Every figure is illustrative: typical of its chemistry, and fitted to no real cell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from packwatch.devices.series import Floats

# The curves go on past empty and full, where a particle's surface or an abused cell can be.
CURVE_FROM, CURVE_TO, CURVE_POINTS = -0.25, 1.25, 6001
_CURVE_RANGE_V = (0.5, 5.0)


class Kinetics(NamedTuple):
    """At 25 °C. Resistances are times the rated capacity, which makes them volts per C."""

    ohmic_ohm_ah: float
    exchange_c: float  # the exchange current of Butler-Volmer kinetics, at half charge
    diffusion_s: float  # a particle's radius squared, over its diffusivity
    electrolyte_ohm_ah: float
    electrolyte_s: float
    relaxation_ohm_ah: float  # the slow evening-out between particles
    relaxation_s: float
    hysteresis_v: float  # half the gap at half charge
    hysteresis_soc: float  # the change of SOC that takes it most of the way across
    charge_efficiency: float


class Setpoints(NamedTuple):
    """Of the charger, the inverter and the BMS, per cell."""

    absorption_v: float
    float_v: float
    cutoff_v: float  # the load is shed here
    over_v: float
    over_release_v: float
    under_v: float
    under_release_v: float
    balance_v: float


@dataclass(frozen=True, slots=True)
class Chemistry:
    ocv_v: Floats  # at even steps from CURVE_FROM to CURVE_TO
    kinetics: Kinetics
    setpoints: Setpoints


def _step(soc: Floats, at: float, width: float) -> Floats:
    return np.asarray(1 / (1 + np.exp((at - soc) / width)))


def _lfp_v(soc: Floats) -> Floats:
    """A flat cathode, so the steps between the plateaus are the graphite's."""
    plateaus = 3.205 + 0.022 * soc + 0.075 * _step(soc, 0.2, 0.045) + 0.032 * _step(soc, 0.67, 0.025)
    emptying = 0.42 * np.exp(-soc / 0.035) + 0.28 * np.exp(-soc / 0.008)
    filling = 0.02 * np.exp((soc - 1) / 0.03) + 0.18 * np.exp((soc - 1) / 0.006)
    return np.asarray(plateaus - emptying + filling)


def _nmc_v(soc: Floats) -> Floats:
    slope = 3.44 + 0.52 * soc + 0.13 * _step(soc, 0.58, 0.08) + 0.04 * _step(soc, 0.78, 0.03)
    emptying = 0.22 * np.exp(-soc / 0.06) + 0.22 * np.exp(-soc / 0.02)
    return np.asarray(slope - emptying + 0.06 * np.exp((soc - 1) / 0.04))


def _tabulated(curve: Callable[[Floats], Floats]) -> Floats:
    """Straight beyond the ends, where the exponentials would explode."""
    soc = np.linspace(CURVE_FROM, CURVE_TO, CURVE_POINTS)
    inside = soc.clip(0, 1)
    nudge = soc[1] - soc[0]
    slope = (curve(inside + nudge) - curve(inside)) / nudge
    return np.asarray((curve(inside) + slope * (soc - inside)).clip(*_CURVE_RANGE_V))


CHEMISTRIES = {
    "lfp": Chemistry(
        _tabulated(_lfp_v),
        Kinetics(
            ohmic_ohm_ah=0.045,
            exchange_c=0.8,
            diffusion_s=1500.0,
            electrolyte_ohm_ah=0.03,
            electrolyte_s=35.0,
            relaxation_ohm_ah=0.03,
            relaxation_s=1500.0,
            hysteresis_v=0.017,
            hysteresis_soc=0.06,
            charge_efficiency=0.998,
        ),
        Setpoints(
            absorption_v=3.5,
            float_v=3.37,
            cutoff_v=3.1,
            over_v=3.65,
            over_release_v=3.4,
            under_v=2.5,
            under_release_v=3.05,
            balance_v=3.4,
        ),
    ),
    "nmc": Chemistry(
        _tabulated(_nmc_v),
        Kinetics(
            ohmic_ohm_ah=0.055,
            exchange_c=1.1,
            diffusion_s=1800.0,
            electrolyte_ohm_ah=0.025,
            electrolyte_s=25.0,
            relaxation_ohm_ah=0.015,
            relaxation_s=900.0,
            hysteresis_v=0.005,
            hysteresis_soc=0.03,
            charge_efficiency=0.999,
        ),
        Setpoints(
            absorption_v=4.18,
            float_v=4.13,
            cutoff_v=3.25,
            over_v=4.25,
            over_release_v=4.1,
            under_v=2.8,
            under_release_v=3.35,
            balance_v=4.05,
        ),
    ),
}
