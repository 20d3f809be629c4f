"""One-RC parameters by least squares from the pulses in logs."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from packwatch.devices.method_parameters import Matrix, OneRc
from packwatch.devices.profile import Profile
from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.classic.cell import GAP_S, PCT_PER_C_S, REST_RATE_C, ROOM_C, mean_voltage

REST_BEFORE_S = 300.0
RELAXATION_S = 300.0  # how much of the rest after a pulse is fitted
SHORTEST_S, LONGEST_S = 5.0, 1500.0
LEAST_ROWS = 8
LEAST_RATE_C = 0.2
STEADY = 0.1  # how far the current may stray from its median
LEAST_PULSES = 4
LEAST_SPAN_PCT = 30.0  # pulses at one end of the range say little of the rest
TIMES_S = np.geomspace(2, 600, 30)
SOC_STEP_PCT, TEMPERATURE_STEP_C = 10, 10


def fit_one_rc(logs: Sequence[Series], profile: Profile, capacity_ah: float, cells: int) -> OneRc | None:
    """None unless the logs hold enough steady pulses, each from rest to rest, over enough of the SOC range."""
    found = [_summarise(log[rows], profile, capacity_ah, cells) for log in logs for rows in _pulses(log, capacity_ah)]
    pulses = [pulse for pulse in found if pulse is not None]
    if len(pulses) < LEAST_PULSES:
        return None
    soc_pct, temperature_c, moments = map(np.array, zip(*pulses, strict=True))
    if np.ptp(soc_pct) < LEAST_SPAN_PCT:
        return None
    socs = np.arange(0.0, 101, SOC_STEP_PCT)
    temperatures = np.unique(np.round(temperature_c / TEMPERATURE_STEP_C)) * TEMPERATURE_STEP_C
    table = np.empty((3, len(temperatures), len(socs)))
    for row, column in np.ndindex(table.shape[1:]):
        apart = ((soc_pct - socs[column]) / SOC_STEP_PCT) ** 2
        apart += (2 * (temperature_c - temperatures[row]) / TEMPERATURE_STEP_C) ** 2
        table[:, row, column] = _solve(np.tensordot(np.exp(apart.min() - apart), moments, 1))
    series, branch, time_s = map(matrix_of, table)
    return OneRc(
        soc_pct=tuple(socs.tolist()),
        temperature_c=tuple(temperatures.tolist()),
        series_ohm_ah=series,
        rc_ohm_ah=branch,
        rc_time_s=time_s,
    )


def matrix_of(values: Floats) -> Matrix:
    """As a profile stores it, with no more digits than matter."""
    return tuple(tuple(float(f"{value:.6g}") for value in row) for row in values)


def _pulses(log: Series, capacity_ah: float) -> Iterator[slice]:
    """Each from the last row of the rest before it into the rest after it."""
    time_s, rate_c = log.time_s, log.current_a / capacity_ah
    resting = abs(rate_c) <= REST_RATE_C
    edges = [0, *(np.flatnonzero(np.diff(resting)) + 1).tolist(), len(log)]
    for (rest, first), (after, end) in zip(pairwise(edges), pairwise(edges[2:]), strict=False):
        if resting[first] or after - first < LEAST_ROWS or time_s[first - 1] - time_s[rest] < REST_BEFORE_S:
            continue
        level_c = np.median(rate_c[first:after])
        steady = abs(level_c) >= LEAST_RATE_C and np.quantile(abs(rate_c[first:after] / level_c - 1), 0.9) <= STEADY
        if steady and SHORTEST_S <= time_s[after - 1] - time_s[first - 1] <= LONGEST_S:
            yield slice(first - 1, min(end, int(np.searchsorted(time_s, time_s[after - 1] + RELAXATION_S, "right"))))


def _summarise(pulse: Series, profile: Profile, capacity_ah: float, cells: int) -> tuple[float, float, Floats] | None:
    """A pulse's SOC and temperature, and for each time constant the products of current, RC current and overvoltage."""
    volts, steps_s, rate_c = mean_voltage(pulse, cells), np.diff(pulse.time_s), pulse.current_a[1:] / capacity_ah
    if not np.isfinite(volts).all() or steps_s.max() > GAP_S:
        return None
    ocv = profile.ocv
    start_pct = 100 * pulse.soc_ref[0] if pulse.soc_ref[0] >= 0 else np.interp(volts[0], ocv.voltage_v, ocv.soc_pct)
    soc_pct = start_pct + np.append(0, np.cumsum(rate_c * steps_s)) * PCT_PER_C_S
    over_v = volts - np.interp(soc_pct, ocv.soc_pct, ocv.voltage_v)
    terms = np.empty((len(steps_s), len(TIMES_S), 3))
    terms[:, :, 0], terms[:, :, 2] = rate_c[:, None], (over_v[1:] - over_v[0])[:, None]
    through_c = np.zeros(len(TIMES_S))
    for row, decay in enumerate(np.exp(-steps_s[:, None] / TIMES_S)):
        terms[row, :, 1] = through_c = decay * through_c + (1 - decay) * rate_c[row]
    probed_c = pulse.temperature_c[np.isfinite(pulse.temperature_c)]
    moments = np.einsum("r,rti,rtj->tij", steps_s, terms, terms)
    return float(soc_pct.mean()), float(probed_c.mean()) if len(probed_c) else ROOM_C, moments


def _solve(moments: Floats) -> tuple[float, float, float]:
    """For a given time constant the problem is linear, so each is solved and the best is kept."""
    ohms_ah = (np.linalg.pinv(moments[:, :2, :2]) @ moments[:, :2, 2:])[..., 0].clip(0)
    misfit = np.column_stack([ohms_ah, -np.ones(len(TIMES_S))])
    best = np.einsum("ti,tij,tj->t", misfit, moments, misfit).argmin()
    return ohms_ah[best, 0], ohms_ah[best, 1], TIMES_S[best]
