"""Working out the SOC of logs that have no reference, with hindsight.

The filter's estimate is the first guess. One least-squares problem then takes all logs together and finds the SOC
at the end of each stretch, the sensor's errors, and how the cell's curve departs from the profile's. Counted charge
ties each stretch to the next, anchors pin the ends, and the voltage ties together all passes over the same SOC.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from packwatch.devices.series import Floats
from packwatch.server.estimation.aekf.bank import HIDDEN_SIGMA, OFFSET_SIGMA_C
from packwatch.server.estimation.aekf.model import RESISTANCES
from packwatch.server.estimation.aekf.sensor import LEAST_ACTIVITY_C, WIDEST_BAND_C
from packwatch.server.estimation.aekf.state import EMPTY, FULL, HOUR_S
from packwatch.server.estimation.fitting.replay import Replay
from packwatch.server.estimation.fitting.track import Indices, bracket, evidence

# The unknowns that all logs share come first, then each stretch's SOC.
_GAIN, _OFFSET, _HIDDEN_AFTER_DISCHARGE, _HIDDEN_AFTER_CHARGE, _LOAD_ERROR, _CURVE_ERROR = range(6)
_CURVE_SOC = np.linspace(0, 1, 21)
_CURVE_LENGTH = 0.3  # over how much SOC the curve's errors are alike
_SHARED = _CURVE_ERROR + len(_CURVE_SOC)

_RATING_TAIL = 1.5
_IDLE_S = 120.0
_STANDBY_SIGMA_C = 0.003
_ROUNDS = 8
_SLOPE_REACH = 0.02
_ALIKE_STRETCHES = 10.0  # stretches whose voltage errors are alike count as one
_QUIET_V = 0.02
_COUNT_SIGMA = 0.005  # per square root of a capacity counted
_LAG_SOC = 0.01
_SIGMA_SAMPLES = 30


@dataclass(frozen=True, slots=True)
class Labels:
    soc: list[Floats]  # per track, per row
    sigma: float
    gain: float  # the rated capacity over the counted one


class _Equations:
    """Sparse linear equations in the unknowns, each divided by its sigma."""

    def __init__(self, unknowns: int) -> None:
        self._unknowns = unknowns
        self._blocks: list[sparse.csr_array] = []
        self._targets: list[Floats] = []

    def add(self, terms: Sequence[tuple[Indices | int, ArrayLike]], target: Floats, sigma: Floats | float) -> None:
        """For each target: the sum of factor * unknown over the terms equals it."""
        rows = np.tile(np.arange(len(target)), len(terms))
        columns = np.concatenate([np.broadcast_to(unknown, target.shape) for unknown, _ in terms])
        factors = np.concatenate([np.broadcast_to(factor, target.shape) / sigma for _, factor in terms])
        self._blocks.append(sparse.csr_array((factors, (rows, columns)), shape=(len(target), self._unknowns)))
        self._targets.append(target / sigma)

    def solve(self) -> tuple[Floats, float]:
        """The unknowns, and the sigma of the less certain SOCs."""
        design = sparse.vstack(self._blocks, format="csr")
        # With the shared unknowns last, the factors stay as sparse as the chain of stretches.
        backward = sparse.csc_array((design.T @ design)[::-1, ::-1])
        factors = splu(backward, permc_spec="NATURAL", diag_pivot_thresh=0.0)
        sampled = np.linspace(0, self._unknowns - _SHARED - 1, _SIGMA_SAMPLES).astype(np.intp)
        units = np.zeros((self._unknowns, _SIGMA_SAMPLES))
        units[sampled, np.arange(_SIGMA_SAMPLES)] = 1
        variances = factors.solve(units)[sampled, np.arange(_SIGMA_SAMPLES)]
        return factors.solve((design.T @ np.concatenate(self._targets))[::-1])[::-1], float(
            np.sqrt(np.quantile(variances, 0.9))
        )


def label(replays: Sequence[Replay], rating_sigma: float) -> Labels:
    """`rating_sigma` says how near its rated capacity the pack is expected to be."""
    firsts = np.cumsum([_SHARED, *(len(replay.ends) for replay in replays)])
    slots = [np.arange(first, first + len(replay.ends)) for first, replay in zip(firsts, replays, strict=False)]
    guess = np.concatenate([np.eye(_SHARED)[_GAIN], *(replay.soc for replay in replays)])
    observed = [_Observed.of(replay) for replay in replays]
    for round_ in range(_ROUNDS):
        equations = _Equations(len(guess))
        _add_priors(equations, replays[0], guess[_GAIN], rating_sigma)
        for replay, voltages, own in zip(replays, observed, slots, strict=True):
            _add_count(equations, replay, own)
            _add_anchors(equations, replay, own)
            _add_voltages(equations, replay, voltages, own, guess)
        _add_idle_reading(equations, replays)
        solution, sigma = equations.solve()
        # Half steps after the first keep the guess from swinging across a bend of the curve.
        guess += (solution - guess) * (0.5 if round_ else 1.0)
    soc = [_per_row(replay, guess[own], guess[_GAIN]) for replay, own in zip(replays, slots, strict=True)]
    return Labels(soc, sigma, float(guess[_GAIN]))


def _per_row(replay: Replay, soc: Floats, gain: float) -> Floats:
    counted, stretch = gain * np.cumsum(replay.track.charge), replay.stretch
    return np.asarray(counted + (soc - counted[replay.ends])[stretch])


@dataclass(frozen=True, slots=True)
class _Observed:
    """Means over each stretch, favouring rows under light load."""

    rested_v: Floats
    load_v: Floats
    stress_v: Floats
    charge_to_end: Floats
    evidence: Floats

    @classmethod
    def of(cls, replay: Replay) -> "_Observed":
        track, stretch = replay.track, replay.stretch
        terms_v = replay.terms_v(_per_row(replay, replay.soc, 1.0), stretch)
        stress_v = np.abs(terms_v[:, :RESISTANCES]).sum(axis=1)
        heard = np.isfinite(track.voltage_v)
        weight = heard * (track.step_s + 1e-3) / (_QUIET_V**2 + stress_v**2) + 1e-12
        counted = np.cumsum(track.charge)
        rested_v = np.where(heard, track.voltage_v - terms_v.sum(axis=1), 0.0)
        columns = rested_v, terms_v.sum(axis=1), stress_v, counted[replay.ends][stretch] - counted
        rested_v, load_v, stress_v, to_end = (replay.totals(weight * c) / replay.totals(weight) for c in columns)
        return cls(rested_v, load_v, stress_v, to_end, replay.totals(heard * (evidence(track) + 1e-3)))


def _add_priors(equations: _Equations, replay: Replay, gain: float, rating_sigma: float) -> None:
    uncertainty = replay.pack.profile.uncertainty
    band_c = float(replay.beliefs["sensor"]["smallest_c"][-1])
    sigmas = [
        np.hypot(
            rating_sigma, (gain - 1) / _RATING_TAIL
        ),  # a heavy tail: the further off it seems, the weaker the pull
        OFFSET_SIGMA_C,
        HIDDEN_SIGMA * min(band_c, WIDEST_BAND_C),
        HIDDEN_SIGMA * min(band_c, WIDEST_BAND_C),
        uncertainty.overvoltage_pct / 100,
        1.0,
    ]
    equations.add([(np.arange(len(sigmas)), 1.0)], np.eye(len(sigmas))[_GAIN], np.array(sigmas))
    knots, kept = np.arange(_CURVE_ERROR + 1, _SHARED), np.exp(-_CURVE_SOC[1] / _CURVE_LENGTH)
    equations.add([(knots, 1.0), (knots - 1, -kept)], np.zeros(len(knots)), np.sqrt(1 - kept**2))


def _add_idle_reading(equations: _Equations, replays: Sequence[Replay]) -> None:
    """What the sensor reads while the pack idles is its offset, give or take a standby load."""
    idle_c = np.concatenate(
        [replay.track.current_c[replay.beliefs["circuit"]["rest_s"][replay.stretch] > _IDLE_S] for replay in replays]
    )
    idle_c = idle_c[(idle_c != 0) & (np.abs(idle_c) < 3 * OFFSET_SIGMA_C)]
    if len(idle_c):
        equations.add([(_OFFSET, 1.0)], np.median(idle_c, keepdims=True), _STANDBY_SIGMA_C)


def _add_count(equations: _Equations, replay: Replay, own: Indices) -> None:
    track, efficiency = replay.track, replay.pack.profile.charge_efficiency_pct / 100
    hours, is_zero = track.step_s / HOUR_S, track.current_c == 0
    band_c = min(float(replay.beliefs["sensor"]["smallest_c"][-1]), WIDEST_BAND_C)
    after_charge = track.current_c[np.maximum.accumulate(np.where(is_zero, 0, np.arange(len(track))))] > 0
    variance = (
        _COUNT_SIGMA**2 * np.abs(track.charge)
        + (np.diff(track.current_c, prepend=0.0) * hours) ** 2 / 12
        + (band_c / 2) ** 2 * hours * is_zero
        + np.minimum(np.maximum(np.abs(track.current_c), LEAST_ACTIVITY_C) * track.gap_s / HOUR_S, 1.0) ** 2
    )
    terms: list[tuple[Indices | int, ArrayLike]] = [
        (own[1:], 1.0),
        (own[:-1], -1.0),
        (_GAIN, -replay.totals(np.where(track.charge > 0, efficiency, 1.0) * track.charge)[1:]),
        (_OFFSET, replay.totals(hours * ~is_zero)[1:]),
        (_HIDDEN_AFTER_DISCHARGE, -replay.totals(hours * is_zero * ~after_charge)[1:]),
        (_HIDDEN_AFTER_CHARGE, -replay.totals(hours * is_zero * after_charge)[1:]),
    ]
    equations.add(terms, np.zeros(len(own) - 1), np.sqrt(replay.totals(variance)[1:] + 1e-10))
    # A faint pull to the filter's own estimate, for a log that nothing else places.
    equations.add([(own, 1.0)], replay.soc, np.sqrt(len(own)))


def end_anchors(replay: Replay) -> Indices:
    """The stretch with the best anchor of each visit to full or empty."""
    beliefs = replay.beliefs
    is_new = np.diff(beliefs["anchor_time_s"], prepend=-np.inf) != 0
    anchored = np.flatnonzero(is_new & np.isin(beliefs["anchor_kind"], (FULL, EMPTY)))
    visits = np.split(anchored, np.flatnonzero(np.diff(anchored) > _ALIKE_STRETCHES) + 1)
    return np.array([visit[beliefs["anchor_sigma"][visit].argmin()] for visit in visits if len(visit)], dtype=np.intp)


def _add_anchors(equations: _Equations, replay: Replay, own: Indices) -> None:
    stretches = end_anchors(replay)
    beliefs, counted = replay.beliefs[stretches], np.cumsum(replay.track.charge)
    since = counted[replay.ends[stretches]] - np.interp(beliefs["anchor_time_s"], replay.track.series.time_s, counted)
    equations.add([(own[stretches], 1.0)], beliefs["anchor_soc"] + since, beliefs["anchor_sigma"])


def _add_voltages(equations: _Equations, replay: Replay, observed: _Observed, own: Indices, guess: Floats) -> None:
    profile = replay.pack.profile
    knots = np.array(profile.ocv.soc_pct) / 100

    def curve_v(soc: Floats) -> Floats:
        sigma_v = np.interp(soc, knots, profile.ocv.sigma_v)
        error = np.interp(soc, _CURVE_SOC, guess[_CURVE_ERROR:_SHARED])
        return np.asarray(np.interp(soc, knots, profile.ocv.voltage_v) + sigma_v * error)

    soc = guess[own] - observed.charge_to_end
    inside = np.clip(soc, 0, 1)
    low, high = np.maximum(inside - _SLOPE_REACH, 0), np.minimum(inside + _SLOPE_REACH, 1)
    slope_v = np.maximum((curve_v(high) - curve_v(low)) / (high - low), 0.0)
    sigma_v = np.interp(soc, knots, profile.ocv.sigma_v)
    residual_v = observed.rested_v - curve_v(soc) - slope_v * (soc - inside) - guess[_LOAD_ERROR] * observed.load_v
    noise_v = np.sqrt(
        (sigma_v / 2) ** 2
        + (_LAG_SOC * slope_v) ** 2
        + (profile.uncertainty.overvoltage_pct / 100 * observed.stress_v) ** 2
    )
    noise_v = np.hypot(noise_v, residual_v / 2) * np.sqrt(_ALIKE_STRETCHES / (observed.evidence + 1e-12))
    knot, upper = bracket(soc, _CURVE_SOC)
    terms: list[tuple[Indices | int, Floats]] = [
        (own, slope_v),
        (_LOAD_ERROR, observed.load_v),
        (_CURVE_ERROR + knot, sigma_v * (1 - upper)),
        (_CURVE_ERROR + knot + 1, sigma_v * upper),
    ]
    equations.add(terms, residual_v + sum(factor * guess[unknown] for unknown, factor in terms), noise_v)
