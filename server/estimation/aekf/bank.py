"""The bank of hypotheses about the median cell: a weighted sum of Kalman filters, spread over SOC.

One filter cannot say "anywhere on the plateau, but not at either end". Several narrow ones can.
"""

import math

from packwatch.devices.compiling import Record, step
from packwatch.server.estimation.aekf import gaussian
from packwatch.server.estimation.aekf.gaussian import at, clip
from packwatch.server.estimation.aekf.sensor import band_c
from packwatch.server.estimation.aekf.state import (
    DAY_S,
    GAIN,
    HIDDEN,
    HYPOTHESES,
    HYSTERESIS_ERROR,
    LEVEL_ERROR,
    LOAD_ERROR,
    OFFSET,
    SHIFT_ERROR,
    SIDES,
    SLOTS,
    SOC,
)

OFFSET_SIGMA_C = 0.008
HIDDEN_SIGMA = 0.5
WIDEST_GAIN_SIGMA = 0.15
UNKNOWN_SOC_SIGMA = 1.0
_LOAD_ERROR_SHARE, _HYSTERESIS_ERROR_SHARE = 0.4, 0.5  # the parts of the overvoltage's error that last
_SHIFT_SIGMA = 0.8
_SHIFT_CORRELATION = 0.5  # between neighbouring knots

# How fast knowledge goes stale. A drift is a sigma per square root of the capacities moved, or of the days.
_COUNT_DRIFT = 0.003
_GAIN_DRIFT = 0.003
_GAIN_DRIFT_PER_DAY = 0.0005
_OFFSET_DRIFT_C_PER_DAY = 0.0001
_HIDDEN_SCATTER = 0.22  # of the hidden current from hour to hour, in dead bands
_HIDDEN_MEMORY_DAYS = 30.0
_LOAD_ERROR_TRAVEL = 1.0
_SHIFT_TRAVEL = 4.0  # kept for longer, the shifts would bend to fit details of shape, and take the gain along

_LARGEST_OFFSET_C = 0.05
_GAIN_RANGE = (0.4, 8.0)
_OVERSHOOT = 0.03  # how far past full or empty a hypothesis may count

_REACH_SIGMAS = 2.8  # how far out the outermost hypotheses are placed
_REGROUP_SHARE = 0.5  # regroup when this much of the variance lies within hypotheses rather than between them
_LEAST_LOG_WEIGHT = -30.0


@step
def start(pack: Record, model: Record, soc: float, soc_sigma: float) -> None:
    first = pack.hypotheses[0]
    gaussian.reset(first, SOC, soc, soc_sigma)
    gaussian.reset(first, OFFSET, 0.0, OFFSET_SIGMA_C)
    for side in range(SIDES):
        gaussian.reset(first, HIDDEN + side, 0.0, HIDDEN_SIGMA)
    gaussian.reset(first, GAIN, 1.0, model.capacity_sigma)
    pack.gain_prior_variance = model.capacity_sigma**2
    reset_model_errors(first, model)
    spread(pack, 0.0, 0.0)


@step
def reset_model_errors(hypothesis: Record, model: Record) -> None:
    for slot in range(LOAD_ERROR, SLOTS):
        gaussian.reset(hypothesis, slot, 0.0, _error_sigma(model, slot))
    for slot in range(SHIFT_ERROR, SLOTS):
        for other in range(SHIFT_ERROR, slot):
            hypothesis.cov[at(slot, other)] = _SHIFT_SIGMA**2 * _SHIFT_CORRELATION ** (slot - other)


@step
def _error_sigma(model: Record, slot: int) -> float:
    if slot == LOAD_ERROR:
        return float(_LOAD_ERROR_SHARE * model.overvoltage_sigma)
    if slot == HYSTERESIS_ERROR:
        return float(_HYSTERESIS_ERROR_SHARE * model.overvoltage_sigma)
    return 1.0 if slot == LEVEL_ERROR else _SHIFT_SIGMA


@step
def normalise(pack: Record) -> None:
    log_weights = pack.log_weights
    best = -math.inf
    for index in range(HYPOTHESES):
        best = max(best, log_weights[index])
    total = 0.0
    for index in range(HYPOTHESES):
        pack.weights[index] = math.exp(log_weights[index] - best)
        total += pack.weights[index]
    shift = best + math.log(total)
    for index in range(HYPOTHESES):
        log_weights[index] = max(log_weights[index] - shift, _LEAST_LOG_WEIGHT)
        pack.weights[index] = max(pack.weights[index] / total, math.exp(_LEAST_LOG_WEIGHT))


@step
def moments(pack: Record, slot: int) -> tuple[float, float]:
    """One slot's mean and variance over all hypotheses."""
    origin, shift, square = pack.hypotheses[0].mean[slot], 0.0, 0.0
    for index in range(HYPOTHESES):
        hypothesis, weight = pack.hypotheses[index], pack.weights[index]
        shift += weight * (hypothesis.mean[slot] - origin)
        square += weight * ((hypothesis.mean[slot] - origin) ** 2 + gaussian.variance(hypothesis, slot))
    return origin + shift, max(square - shift * shift, 1e-30)


@step
def take_back(pack: Record, slot: int, before: tuple[float, float], share: float) -> None:
    """Undo a share of what a correction did to one slot, given its `moments` before (a partial Schmidt update)."""
    mean_before, variance_before = before
    mean, variance = moments(pack, slot)
    for index in range(HYPOTHESES):
        pack.hypotheses[index].mean[slot] += share * (mean_before - mean)
        gaussian.widen(pack.hypotheses[index], slot, share * share * max(variance_before - variance, 0.0))
    summarise(pack)


@step
def summarise(pack: Record) -> float:
    """Bring the summary up to date. Returns the share of the SOC's variance that lies within hypotheses."""
    origin = pack.hypotheses[0].mean[SOC]
    shift = square = within = offset_c = gain = after_discharge = after_charge = 0.0
    for index in range(HYPOTHESES):
        hypothesis, weight = pack.hypotheses[index], pack.weights[index]
        mean = hypothesis.mean
        shift += weight * (mean[SOC] - origin)
        square += weight * (mean[SOC] - origin) ** 2
        within += weight * gaussian.variance(hypothesis, SOC)
        offset_c += weight * mean[OFFSET]
        gain += weight * mean[GAIN]
        after_discharge += weight * mean[HIDDEN]
        after_charge += weight * mean[HIDDEN + 1]
    summary, band = pack.summary, band_c(pack.sensor)
    summary.soc, summary.soc_variance = origin + shift, within + max(square - shift * shift, 0.0)
    summary.offset_c, summary.gain = offset_c, gain
    summary.hidden_c[0], summary.hidden_c[1] = after_discharge * band, after_charge * band
    return float(within / summary.soc_variance)


@step
def gain_spread(pack: Record) -> tuple[float, float]:
    """The gain's variance over all hypotheses, and its covariance with the SOC. The summary must be up to date."""
    variance = covariance = 0.0
    for index in range(HYPOTHESES):
        hypothesis, weight = pack.hypotheses[index], pack.weights[index]
        apart = hypothesis.mean[GAIN] - pack.summary.gain
        variance += weight * (gaussian.variance(hypothesis, GAIN) + apart * apart)
        covariance += weight * (hypothesis.cov[at(SOC, GAIN)] + apart * (hypothesis.mean[SOC] - pack.summary.soc))
    return variance, covariance


@step
def merge(pack: Record) -> None:
    """Leave the mean and covariance of the whole mixture in the first hypothesis; `spread` must follow."""
    first, total = pack.hypotheses[0], pack.weights[0]
    for index in range(1, HYPOTHESES):
        other, weight = pack.hypotheses[index], pack.weights[index]
        total += weight
        share = weight / total
        for row in range(SLOTS):
            for column in range(row + 1):
                apart = (other.mean[row] - first.mean[row]) * (other.mean[column] - first.mean[column])
                place = at(row, column)
                first.cov[place] = (1 - share) * (first.cov[place] + share * apart) + share * other.cov[place]
        for row in range(SLOTS):
            first.mean[row] += share * (other.mean[row] - first.mean[row])


@step
def spread(pack: Record, jump_variance: float, stay_probability: float) -> None:
    """Split the first hypothesis into a row of narrow ones.

    The SOC may have jumped by `jump_variance`; with `stay_probability` it has not, and the first stays as it is.
    """
    first = pack.hypotheses[0]
    begin = 1 if stay_probability > 0 else 0
    centre, variance = first.mean[SOC], gaussian.variance(first, SOC) + jump_variance
    reach = _REACH_SIGMAS * math.sqrt(variance)
    # A wide row stays within 0 to 1. A narrow one may reach past an end, or it would be pushed away from there.
    margin = min(_OVERSHOOT, reach) if reach < 3 * _OVERSHOOT else -_OVERSHOOT
    low = max(centre - reach, min(-margin, centre))
    high = min(centre + reach, max(1 + pack.headroom + margin, centre))
    spacing = (high - low) / (HYPOTHESES - begin - 1)
    # Each is what the whole would become on measuring its SOC, so the other slots follow their correlations.
    narrow = (spacing / 2) ** 2
    between = variance - narrow
    cross = pack.work.cross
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
        pack.weights[index] = math.exp(pack.log_weights[index])
        total += pack.weights[index]
    for index in range(begin, HYPOTHESES):
        pack.log_weights[index] += math.log((1 - stay_probability) / total)
        pack.weights[index] *= (1 - stay_probability) / total
    if begin:
        pack.log_weights[0], pack.weights[0] = math.log(stay_probability), stay_probability
    summarise(pack)


@step
def regroup(pack: Record) -> None:
    """Spread the hypotheses afresh if one has won, or they have come to overlap."""
    for index in range(HYPOTHESES):
        mean = pack.hypotheses[index].mean
        mean[SOC] = clip(mean[SOC], -_OVERSHOOT, 1 + pack.headroom + _OVERSHOOT)
        mean[GAIN] = clip(mean[GAIN], _GAIN_RANGE[0], _GAIN_RANGE[1])
        mean[OFFSET] = clip(mean[OFFSET], -_LARGEST_OFFSET_C, _LARGEST_OFFSET_C)
        for slot in range(HIDDEN, HIDDEN + SIDES):
            mean[slot] = clip(mean[slot], -1.0, 1.0)
    if summarise(pack) > _REGROUP_SHARE:
        merge(pack)
        spread(pack, 0.0, 0.0)


@step
def measure(pack: Record, slot: int, value: float, variance: float) -> None:
    """Correct by a measurement of one slot. It may lie beyond every hypothesis, so it is applied to their sum."""
    merge(pack)
    first, cross = pack.hypotheses[0], pack.work.cross
    for other in range(SLOTS):
        cross[other] = first.cov[at(slot, other)]
    gaussian.correct(first, cross, value - first.mean[slot], cross[slot] + variance)
    spread(pack, 0.0, 0.0)


@step
def count(pack: Record) -> None:
    """Move every hypothesis by the window's charge."""
    window, band = pack.window, band_c(pack.sensor)
    variance = window.count_variance + (_HIDDEN_SCATTER * band) ** 2 * (window.zero_h[0] + window.zero_h[1])
    for index in range(HYPOTHESES):
        hypothesis = pack.hypotheses[index]
        gain = hypothesis.mean[GAIN]
        missed = -hypothesis.mean[OFFSET] * window.sensed_h
        gaussian.accumulate(hypothesis, SOC, OFFSET, -gain * window.sensed_h)
        for side in range(SIDES):
            if window.zero_h[side] > 0:
                missed += hypothesis.mean[HIDDEN + side] * band * window.zero_h[side]
                gaussian.accumulate(hypothesis, SOC, HIDDEN + side, gain * band * window.zero_h[side])
        # The step is gain * (charge + missed), linearised in every factor; that counts gain * missed twice.
        gaussian.accumulate(hypothesis, SOC, GAIN, window.charge + missed)
        hypothesis.mean[SOC] -= gain * missed
        gaussian.widen(hypothesis, SOC, gain**2 * variance + _COUNT_DRIFT**2 * window.travel)


@step
def age(pack: Record, model: Record, travel: float, elapsed_s: float) -> None:
    """Let what the hypotheses have learned grow a little stale."""
    days = elapsed_s / DAY_S
    gain_variance = _GAIN_DRIFT**2 * travel + _GAIN_DRIFT_PER_DAY**2 * days
    hidden_kept = math.exp(-days / _HIDDEN_MEMORY_DAYS)
    load_kept, shift_kept = math.exp(-travel / _LOAD_ERROR_TRAVEL), math.exp(-travel / _SHIFT_TRAVEL)
    for index in range(HYPOTHESES):
        hypothesis = pack.hypotheses[index]
        gaussian.widen(hypothesis, GAIN, hypothesis.mean[GAIN] ** 2 * gain_variance)
        gaussian.widen(hypothesis, OFFSET, _OFFSET_DRIFT_C_PER_DAY**2 * days)
        for slot in range(HIDDEN, HIDDEN + SIDES):
            gaussian.fade(hypothesis, slot, hidden_kept, HIDDEN_SIGMA)
        gaussian.fade(hypothesis, LOAD_ERROR, load_kept, _error_sigma(model, LOAD_ERROR))
        for slot in range(SHIFT_ERROR, SLOTS):
            gaussian.fade(hypothesis, slot, shift_kept, _SHIFT_SIGMA)
