"""The bank of hypotheses about the median cell: a weighted sum of Kalman filters, spread over SOC.

One filter cannot say "anywhere on the plateau, but not at either end". Several narrow ones can.
"""

import math

import numpy as np

from packwatch.server.estimation.aekf import gaussian
from packwatch.server.estimation.aekf.compiling import Record, compiled
from packwatch.server.estimation.aekf.gaussian import at, clip
from packwatch.server.estimation.aekf.sensor import band_c
from packwatch.server.estimation.aekf.state import (
    DAY_S,
    GAIN,
    HIDDEN,
    HYPOTHESES,
    HYSTERESIS_ERROR,
    LOAD_ERROR,
    OFFSET,
    SLOTS,
    SOC,
)

OFFSET_SIGMA_C = 0.01
HIDDEN_SIGMA = 0.5
UNKNOWN_SOC_SIGMA = 1.0
_GAIN_RANGE = (0.4, 8.0)
_OVERSHOOT = 0.03  # how far past full or empty a hypothesis may count

_REACH_SIGMAS = 2.8  # how far out the outermost hypotheses are placed
_REGROUP_SHARE = 0.5  # regroup when this much of the variance lies within hypotheses rather than between them
_LEAST_LOG_WEIGHT = -30.0


@compiled
def start(pack: Record, model: Record, soc: float, soc_sigma: float) -> None:
    first = pack.hypotheses[0]
    gaussian.reset(first, SOC, soc, soc_sigma)
    gaussian.reset(first, OFFSET, 0.0, model.p[3])
    gaussian.reset(first, HIDDEN, 0.0, HIDDEN_SIGMA)
    gaussian.reset(first, GAIN, 1.0, model.capacity_sigma)
    reset_model_errors(first, model)
    spread(pack, 0.0, 0.0)


@compiled
def reset_model_errors(hypothesis: Record, model: Record) -> None:
    for slot in range(LOAD_ERROR, SLOTS):
        gaussian.reset(hypothesis, slot, 0.0, _error_sigma(model, slot))


@compiled
def _error_sigma(model: Record, slot: int) -> float:
    if slot == LOAD_ERROR:
        return float(model.p[4] * model.overvoltage_sigma)
    return float(model.p[5] * model.overvoltage_sigma) if slot == HYSTERESIS_ERROR else model.p[6]


@compiled
def normalise(pack: Record) -> None:
    log_weights = pack.log_weights
    best = -math.inf
    for index in range(HYPOTHESES):
        best = max(best, log_weights[index])
    total = 0.0
    for index in range(HYPOTHESES):
        total += math.exp(log_weights[index] - best)
    shift = best + math.log(total)
    for index in range(HYPOTHESES):
        log_weights[index] = max(log_weights[index] - shift, _LEAST_LOG_WEIGHT)


@compiled
def summarise(pack: Record) -> float:
    """Bring the summary up to date. Returns the share of the SOC's variance that lies within hypotheses."""
    soc = square = within = offset_c = hidden = gain = total = 0.0
    origin = pack.hypotheses[0].mean[SOC]
    for index in range(HYPOTHESES):
        hypothesis, weight = pack.hypotheses[index], math.exp(pack.log_weights[index])
        total += weight
        soc += weight * (hypothesis.mean[SOC] - origin)
        square += weight * (hypothesis.mean[SOC] - origin) ** 2
        within += weight * gaussian.variance(hypothesis, SOC)
        offset_c += weight * hypothesis.mean[OFFSET]
        hidden += weight * hypothesis.mean[HIDDEN]
        gain += weight * hypothesis.mean[GAIN]
    summary = pack.summary
    summary.soc = origin + soc
    summary.soc_variance = within + max(square - soc * soc, 0.0)
    summary.offset_c = offset_c
    summary.hidden_c = hidden * band_c(pack.sensor)
    summary.gain = gain
    return float(within / summary.soc_variance)


@compiled
def merge(pack: Record) -> None:
    """Leave the mean and covariance of the whole mixture in the first hypothesis; `spread` must follow."""
    first, total = pack.hypotheses[0], math.exp(pack.log_weights[0])
    for index in range(1, HYPOTHESES):
        other, weight = pack.hypotheses[index], math.exp(pack.log_weights[index])
        total += weight
        share = weight / total
        for row in range(SLOTS):
            for column in range(row + 1):
                apart = (other.mean[row] - first.mean[row]) * (other.mean[column] - first.mean[column])
                place = at(row, column)
                first.cov[place] = (1 - share) * (first.cov[place] + share * apart) + share * other.cov[place]
        for row in range(SLOTS):
            first.mean[row] += share * (other.mean[row] - first.mean[row])


@compiled
def spread(pack: Record, jump_variance: float, stay_probability: float) -> None:
    """Split the first hypothesis into a row of narrow ones.

    The SOC may have jumped by `jump_variance`; with `stay_probability` it has not, and the first stays as it is.
    """
    first = pack.hypotheses[0]
    begin = 1 if stay_probability > 0 else 0
    centre, variance = first.mean[SOC], gaussian.variance(first, SOC) + jump_variance
    reach = _REACH_SIGMAS * math.sqrt(variance)
    margin = min(_OVERSHOOT, reach) if reach < 3 * _OVERSHOOT else -_OVERSHOOT
    low = max(centre - reach, min(-margin, centre))
    high = min(centre + reach, max(1 + margin, centre))
    spacing = (high - low) / (HYPOTHESES - begin - 1)
    # Each is what the whole would become on measuring its SOC, so the other slots follow their correlations.
    narrow = (spacing / 2) ** 2
    between = variance - narrow
    cross = np.empty(SLOTS)
    total = 0.0
    for index in range(HYPOTHESES - 1, begin - 1, -1):
        hypothesis = pack.hypotheses[index]
        for place in range(len(first.cov)):
            hypothesis.cov[place] = first.cov[place]
        gaussian.widen(hypothesis, SOC, jump_variance)
        for slot in range(SLOTS):
            hypothesis.mean[slot] = first.mean[slot]
            cross[slot] = hypothesis.cov[at(SOC, slot)]
        shift = low + (index - begin) * spacing - centre
        gaussian.correct(hypothesis, cross, shift * variance / between, variance * variance / between)
        pack.log_weights[index] = -0.5 * shift * shift / between
        total += math.exp(pack.log_weights[index])
    for index in range(begin, HYPOTHESES):
        pack.log_weights[index] += math.log((1 - stay_probability) / total)
    if begin:
        pack.log_weights[0] = math.log(stay_probability)
    summarise(pack)


@compiled
def regroup(pack: Record) -> None:
    """After a correction: spread the hypotheses afresh if one has won, or they have come to overlap."""
    normalise(pack)
    for index in range(HYPOTHESES):
        mean = pack.hypotheses[index].mean
        mean[SOC] = clip(mean[SOC], -_OVERSHOOT, 1 + _OVERSHOOT)
        mean[GAIN] = clip(mean[GAIN], _GAIN_RANGE[0], _GAIN_RANGE[1])
        mean[HIDDEN] = clip(mean[HIDDEN], -1.0, 1.0)
    if summarise(pack) > _REGROUP_SHARE:
        merge(pack)
        spread(pack, 0.0, 0.0)


@compiled
def count(pack: Record, model: Record) -> None:
    """Move every hypothesis by the window's charge, and let what it has learned grow a little stale."""
    window, band = pack.window, band_c(pack.sensor)
    days = window.elapsed_s / DAY_S
    hidden_variance = (model.p[7] * band) ** 2 * window.zero_h
    for index in range(HYPOTHESES):
        hypothesis = pack.hypotheses[index]
        gain = hypothesis.mean[GAIN]
        missed = hypothesis.mean[HIDDEN] * band * window.zero_h - hypothesis.mean[OFFSET] * window.sensed_h
        # The step is gain * (charge + missed), linearised in all three; that counts gain * missed twice.
        gaussian.accumulate(hypothesis, SOC, GAIN, window.charge + missed)
        gaussian.accumulate(hypothesis, SOC, OFFSET, -gain * window.sensed_h)
        gaussian.accumulate(hypothesis, SOC, HIDDEN, gain * band * window.zero_h)
        hypothesis.mean[SOC] -= gain * missed
        gaussian.widen(
            hypothesis, SOC, gain**2 * (window.count_variance + hidden_variance) + model.p[8] ** 2 * window.travel
        )
        gaussian.widen(hypothesis, GAIN, gain**2 * (model.p[9] ** 2 * window.travel + 0.0005**2 * days))
        gaussian.widen(hypothesis, OFFSET, model.p[10] ** 2 * days)
        gaussian.fade(hypothesis, HIDDEN, days / model.p[11], HIDDEN_SIGMA)
        gaussian.fade(hypothesis, LOAD_ERROR, window.travel / model.p[12], _error_sigma(model, LOAD_ERROR))
    pack.sensor.unseen_variance += hidden_variance


@compiled
def weigh(pack: Record, index: int, residual: float, predicted: float, noise: float, share: float) -> float:
    """Weigh a hypothesis by a `share` of one independent measurement. Returns the residual's variance."""
    total = predicted + noise / share
    pack.log_weights[index] -= 0.5 * (residual**2 / total + math.log(total * share / noise) + share * math.log(noise))
    return total
