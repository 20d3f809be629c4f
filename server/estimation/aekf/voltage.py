"""Correcting the hypotheses by the voltage, without taking a thousand alike samples for a thousand proofs.

The model's error is much the same from one sample to the next. So the filter keeps a credit: the precision that it
has already drawn from the voltage here. The credit fades as the SOC moves on, and a window counts only for the share
by which its own precision exceeds the credit. A rest therefore counts once, and fully, as the overvoltage dies away.
"""

import math

import numpy as np

from packwatch.devices.series import Floats
from packwatch.server.estimation.aekf import bank, gaussian
from packwatch.server.estimation.aekf.compiling import Record, compiled
from packwatch.server.estimation.aekf.gaussian import clip
from packwatch.server.estimation.aekf.model import HYSTERESIS, RESISTANCES, TERMS, curve_at, tables_at
from packwatch.server.estimation.aekf.state import (
    CURVE_ERROR,
    CURVE_KNOTS,
    HOUR_S,
    HYPOTHESES,
    HYSTERESIS_ERROR,
    LOAD_ERROR,
    SLOTS,
    SOC,
)

_LARGEST_SHARE = 0.1  # more is taken in several steps, each linearised afresh
_LEAST_SHARE = 0.002
_NOISE_FACTOR_RANGE = (1.0, 25.0)  # of variance
_OUTLIER_SIGMAS = 2.0


@compiled
def overvoltage_v(pack: Record, model: Record, soc: float, table: Floats) -> tuple[float, float]:
    """What the window's load, and what hysteresis, would add to the rested voltage at an SOC."""
    tables_at(model, soc, pack.circuit.temperature_c, table)
    load_v = 0.0
    for term in range(RESISTANCES):
        load_v += table[term] * pack.resistance.mean[term] * pack.window.drive[term]
    return load_v, table[HYSTERESIS] * pack.window.drive[HYSTERESIS]


@compiled
def load_variance(pack: Record, model: Record) -> float:
    """Of the window's modelled overvoltage."""
    unlearned = 0.0
    for term in range(RESISTANCES):
        unlearned += (
            gaussian.variance(pack.resistance, term) * (pack.circuit.table[term] * pack.window.drive[term]) ** 2
        )
    return float((model.overvoltage_sigma * pack.window.stress_v) ** 2 + pack.window.doubt_v**2 + unlearned)


@compiled
def _predict_v(
    pack: Record, model: Record, mean: Floats, soc: float, weight: float, sensitivity: Floats, table: Floats
) -> tuple[float, float]:
    """The voltage that a hypothesis expects at an SOC, and the curve's sigma there. Adds to `sensitivity`."""
    ocv_v, sigma_v, _ = curve_at(model, soc)
    load_v, hysteresis_v = overvoltage_v(pack, model, soc, table)
    position = clip(soc, 0.0, 1.0) * (CURVE_KNOTS - 1)
    knot = min(int(position), CURVE_KNOTS - 2)
    upper = position - knot
    slot = CURVE_ERROR + knot
    sensitivity[LOAD_ERROR] += weight * load_v
    sensitivity[HYSTERESIS_ERROR] += weight * hysteresis_v
    sensitivity[slot] += weight * sigma_v * (1 - upper)
    sensitivity[slot + 1] += weight * sigma_v * upper
    ocv_v += sigma_v * ((1 - upper) * mean[slot] + upper * mean[slot + 1])
    return ocv_v + load_v * (1 + mean[LOAD_ERROR]) + hysteresis_v * (1 + mean[HYSTERESIS_ERROR]), sigma_v


@compiled
def _correct_bank(pack: Record, model: Record, voltage_v: float, load_noise: float, share: float) -> None:
    sensitivity, cross, table = np.empty(SLOTS), np.empty(SLOTS), np.empty(TERMS)
    surprise = 0.0
    for index in range(HYPOTHESES):
        hypothesis = pack.hypotheses[index]
        mean = hypothesis.mean
        gaussian.clear(sensitivity)
        # Three Gauss-Hermite points give the slope across the hypothesis, and how far the curve bends from it.
        reach = math.sqrt(3 * gaussian.variance(hypothesis, SOC))
        low_v, low_sigma_v = _predict_v(pack, model, mean, mean[SOC] - reach, 1 / 6, sensitivity, table)
        middle_v, sigma_v = _predict_v(pack, model, mean, mean[SOC], 2 / 3, sensitivity, table)
        high_v, high_sigma_v = _predict_v(pack, model, mean, mean[SOC] + reach, 1 / 6, sensitivity, table)
        sensitivity[SOC] = (high_v - low_v) / (2 * reach)
        bend_v = (low_v + high_v - 2 * middle_v) / 6
        sigma_v = (low_sigma_v + 4 * sigma_v + high_sigma_v) / 6
        residual_v = voltage_v - middle_v - bend_v

        predicted = gaussian.project(hypothesis, sensitivity, cross)
        noise = (model.p[13] * sigma_v) ** 2 + load_noise + 2 * bend_v**2
        surprise += math.exp(pack.log_weights[index]) * residual_v**2 / (noise + predicted)
        noise = max(noise * pack.noise_factor, (residual_v / _OUTLIER_SIGMAS) ** 2 - predicted)
        total = bank.weigh(pack, index, residual_v, predicted, noise, share)
        gaussian.correct(hypothesis, cross, residual_v, total)
    adapted = pack.noise_factor + share / model.p[14] * (min(surprise, _NOISE_FACTOR_RANGE[1]) - pack.noise_factor)
    pack.noise_factor = clip(adapted, model.p[15], _NOISE_FACTOR_RANGE[1])
    bank.regroup(pack)


@compiled
def fade_credit(pack: Record, model: Record) -> None:
    window = pack.window
    pack.voltage_credit *= math.exp(-window.travel / model.p[16] - window.elapsed_s / (model.p[17] * HOUR_S))


@compiled
def correct(pack: Record, model: Record, voltage_v: float) -> None:
    """Correct the bank by the window's voltage of the median cell."""
    load_noise = model.p[18] ** 2 * load_variance(pack, model)
    precision = 1 / ((model.p[13] * curve_at(model, pack.summary.soc)[1]) ** 2 + load_noise)
    share = 1 - pack.voltage_credit / precision
    # Drawing it over a minute or so averages the sensor's noise, and keeps one odd window from deciding.
    share *= 1 - math.exp(-max(pack.window.elapsed_s, 10.0) / model.p[19])
    if share < _LEAST_SHARE:
        return
    pack.voltage_credit += share * precision
    # Past the ends of the curve the voltage says "full" or "empty", and no more.
    table = np.empty(TERMS)
    load_v, hysteresis_v = overvoltage_v(pack, model, 1.0, table)
    voltage_v = min(voltage_v, curve_at(model, 1.0)[0] + load_v + hysteresis_v)
    load_v, hysteresis_v = overvoltage_v(pack, model, 0.0, table)
    voltage_v = max(voltage_v, curve_at(model, 0.0)[0] + load_v + hysteresis_v)
    steps = math.ceil(share / _LARGEST_SHARE)
    for _ in range(steps):
        _correct_bank(pack, model, voltage_v, load_noise, share / steps)
