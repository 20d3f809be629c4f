"""An ideal cell whose answers can be worked out by hand, and logs of it."""

from functools import cache

import numpy as np
from msgspec.structs import replace

from packwatch.devices.profile import OcvCurve, Overvoltage, Profile, Uncertainty
from packwatch.devices.series import Series
from packwatch.server.estimation.method import OUTPUTS, Pack
from packwatch.server.estimation.methods import method_class
from packwatch.server.estimation.pulse.pulses import find_pulses
from packwatch.server.estimation.pulse.training import train_network

SERIES_OHM, RC_OHM, RC_TIME_S = 0.04, 0.03, 60.0  # of a cell of 1 Ah


def ideal(hysteresis_v=0.0, soc_pct=(0, 100), voltage_v=(3.1, 4.1), **fields):
    """By default 10 mV for each point of SOC."""
    return Profile(
        name="ideal",
        chemistry="nmc",
        source="",
        empty_v=3.0,
        full_v=4.2,
        ocv=OcvCurve(soc_pct=soc_pct, voltage_v=voltage_v, sigma_v=(0.005,) * len(soc_pct)),
        overvoltage=Overvoltage(
            soc_pct=(50,),
            temperature_c=(25,),
            series_ohm_ah=((SERIES_OHM,),),
            rc_8s_ohm_ah=((0,),),
            rc_60s_ohm_ah=((RC_OHM,),),
            rc_600s_ohm_ah=((0,),),
            hysteresis_v=((hysteresis_v,),),
        ),
        uncertainty=Uncertainty(resistance_pct=10, overvoltage_pct=10, capacity_pct=2),
        **fields,
    )


def driven(spans, soc_pct, step_s=2.0, profile=None, rc_ohm=lambda soc_pct: RC_OHM):
    """The ideal cell through spans of (seconds, amperes), after one row at rest."""
    ocv = (profile or ideal()).ocv
    current_a = np.concatenate([[0.0], *(np.full(round(span_s / step_s), float(amps)) for span_s, amps in spans)])
    socs = soc_pct + np.cumsum(current_a) * step_s / 36
    decay, branch_v = np.exp(-step_s / RC_TIME_S), [0.0]
    for amps, soc in zip(current_a[1:], socs[1:], strict=True):
        branch_v.append(decay * branch_v[-1] + (1 - decay) * rc_ohm(soc) * amps)
    volts = np.interp(socs, ocv.soc_pct, ocv.voltage_v) + SERIES_OHM * current_a + branch_v
    return Series.of(step_s * np.arange(len(socs)), current_a=current_a, pack_v=volts, soc_ref=socs / 100)


def run(name, series, profile=None, initial_soc_pct=None, cells=1):
    """The method after the series, and its SOC and sigma for each row."""
    method = method_class(name)(Pack(profile or ideal(), 1.0, cells, initial_soc_pct))
    out = np.empty((len(series), OUTPUTS))
    method.advance(series, 0, len(series), out)
    return method, out[:, 0], out[:, 1]


FLAT = ideal(soc_pct=(0, 5, 95, 100), voltage_v=(3.1, 3.6, 3.61, 4.1))
PULSE = [(400, 0), (60, 1), (60, 0), (60, -1)]


def pulsed(soc_pct, spans=PULSE, **options):
    """A cell with a flat rested curve, whose SOC shows in its polarisation alone."""
    return driven(spans, soc_pct, profile=FLAT, rc_ohm=lambda soc: 0.08 - 0.0006 * soc, **options)


@cache
def flat_with_network():
    pulses = [pulse for soc in range(10, 91, 5) for pulse in find_pulses(pulsed(soc), Pack(FLAT, 1.0, 1), 180)]
    return replace(FLAT, pulse_network=train_network(pulses, FLAT.ocv, 180))
