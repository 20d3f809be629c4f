"""Correcting the hypotheses by the voltage, without taking a thousand alike samples for a thousand proofs.

The model's error is much the same from one sample to the next. So the filter keeps a credit: the precision that it
has already drawn from the voltage here. The credit fades as the SOC moves on, and a window counts only for the share
by which its own precision exceeds the credit. A rest therefore counts once, and fully, as the overvoltage dies away.
"""

import math

from packwatch.devices.compiling import Record, step
from packwatch.devices.series import Floats
from packwatch.server.estimation.aekf import bank, gaussian
from packwatch.server.estimation.aekf.circuit import REST_C
from packwatch.server.estimation.aekf.gaussian import clip
from packwatch.server.estimation.aekf.model import (
    HYSTERESIS,
    RC_8S,
    RC_60S,
    RESISTANCES,
    ROOM_TEMPERATURE_C,
    STEEP_V,
    curve_at,
    point_at,
    tables_at,
)
from packwatch.server.estimation.aekf.state import (
    GAIN,
    HOUR_S,
    HYPOTHESES,
    HYSTERESIS_ERROR,
    LEVEL_ERROR,
    LOAD_ERROR,
    SHIFT_ERROR,
    SHIFT_KNOTS,
    SLOTS,
    SOC,
)

# The model's error is a new one after this much SOC or time.
_CREDIT_TRAVEL = 0.1
_CREDIT_S = 4 * HOUR_S
_DRAWING_S = 60.0  # new precision is drawn over this long, which averages noise and outvotes one odd window
_FIRST_WINDOW_S = 10.0
_LARGEST_SHARE = 0.1  # more is taken in several steps, each linearised afresh
_LEAST_SHARE = 0.005  # less is left to add up
_VAGUE_SOC_SIGMA = 0.1

_SENSOR_OFFSET_SIGMA_V = 0.003
_LEVEL_SHARE = 0.7  # of the curve's least sigma: the error that the whole curve shares
_LOCAL_SHARE = 0.8  # of the curve's sigma: the error too fine for the knots to follow

_LARGEST_NOISE_FACTOR = 25.0  # on the variance; it never falls below 1
_ADAPTING_SHARES = 5.0
_UNLEARNING = 0.02  # how fast a poor fit loosens the curve
_OUTLIER_SIGMAS = 2.0
_OUTLIER_FREEDOM = 4.0
_LOST_SURPRISE = 36.0  # six sigmas
_LOST_SOC_SIGMA = 0.1
ARRIVED_SIGMA = 0.015  # once anchors have given this precision, the pack is staying at an end, not arriving
_FLAT_V = 0.4  # where the slope is below this, small errors of shape outweigh what the voltage says of capacity

# The surface lag, in SOC per C at room temperature. A charge is slower to even out than a discharge.
_CHARGE_LAG, _DISCHARGE_LAG = 0.05, 0.01
_DIFFUSION_K = 6000.0
_KELVIN = 273.15
_LARGEST_LAG = 0.05
_UNMODELLED_LAG = 3.3  # times the profile's overvoltage sigma: all of the lag for a preset, a third once fitted


@step
def overvoltage_v(pack: Record, model: Record, soc: float) -> tuple[float, float]:
    """What the window's load, and what hysteresis, would add to the rested voltage at an SOC."""
    table = tables_at(model, soc, pack.circuit.temperature_c)
    load_v = 0.0
    for term in range(RESISTANCES):
        load_v += table[term] * pack.resistance.mean[term] * pack.window.drive[term]
    return load_v, table[HYSTERESIS] * pack.window.drive[HYSTERESIS]


@step
def surface_lag(pack: Record) -> float:
    """About how far the SOC at the electrodes' surface, which sets the voltage, runs ahead of the cell's."""
    drive, lasting_c = pack.window.drive, 0.0
    for term in range(RC_8S, RESISTANCES):
        lasting_c = drive[term] if abs(drive[term]) > abs(lasting_c) else lasting_c
    colder = 1 / (pack.circuit.temperature_c + _KELVIN) - 1 / (ROOM_TEMPERATURE_C + _KELVIN)
    return (_CHARGE_LAG if lasting_c > 0 else _DISCHARGE_LAG) * math.exp(_DIFFUSION_K * colder) * lasting_c


@step
def load_variance(pack: Record, model: Record) -> float:
    """Of the window's modelled overvoltage."""
    window, unlearned = pack.window, 0.0
    for term in range(RESISTANCES):
        unlearned += gaussian.variance(pack.resistance, term) * (pack.circuit.table[term] * window.drive[term]) ** 2
    return float((model.overvoltage_sigma * window.stress_v) ** 2 + window.doubt_v**2 + unlearned)


@step
def _predict_v(
    pack: Record, model: Record, mean: Floats, soc: float, weight: float, sensitivity: Floats
) -> tuple[float, float]:
    """The voltage that a hypothesis expects at an SOC, and the curve's sigma there. Adds to `sensitivity`."""
    ocv_v, sigma_v, _ = curve_at(model, soc)
    load_v, hysteresis_v = overvoltage_v(pack, model, soc)
    shift_v = math.sqrt(max(sigma_v**2 - model.least_sigma_v**2, 0.0))
    position = clip(soc, 0.0, 1.0) * (SHIFT_KNOTS - 1)
    knot = min(int(position), SHIFT_KNOTS - 2)
    errors = (
        (LOAD_ERROR, load_v),
        (HYSTERESIS_ERROR, hysteresis_v),
        (LEVEL_ERROR, math.sqrt((_LEVEL_SHARE * model.least_sigma_v) ** 2 + _SENSOR_OFFSET_SIGMA_V**2)),
        (SHIFT_ERROR + knot, shift_v * (knot + 1 - position)),
        (SHIFT_ERROR + knot + 1, shift_v * (position - knot)),
    )
    voltage_v = ocv_v + load_v + hysteresis_v
    for slot, size_v in errors:
        sensitivity[slot] += weight * size_v
        voltage_v += mean[slot] * size_v
    return voltage_v, sigma_v


@step
def _correct_hypotheses(pack: Record, model: Record, voltage_v: float, load_noise: float, share: float) -> float:
    """Take in a share of one independent measurement.

    Returns the surprise, in squared sigmas, under the hypothesis that explains it best, given how unlikely that was.
    That the others miss it is no fault of the model.
    """
    sensitivity, cross = pack.work.sensitivity, pack.work.cross
    lag = min(abs(surface_lag(pack)), _LARGEST_LAG) * _UNMODELLED_LAG * model.overvoltage_sigma
    surprise, likeliest = math.inf, -math.inf
    for index in range(HYPOTHESES):
        hypothesis = pack.hypotheses[index]
        mean = hypothesis.mean
        gaussian.clear(sensitivity)
        # Three Gauss-Hermite points give the slope across the hypothesis, and how far the curve bends from it.
        reach = math.sqrt(3 * gaussian.variance(hypothesis, SOC))
        low_v, low_sigma_v = _predict_v(pack, model, mean, mean[SOC] - reach, 1 / 6, sensitivity)
        middle_v, sigma_v = _predict_v(pack, model, mean, mean[SOC], 2 / 3, sensitivity)
        high_v, high_sigma_v = _predict_v(pack, model, mean, mean[SOC] + reach, 1 / 6, sensitivity)
        sensitivity[SOC] = (high_v - low_v) / (2 * reach)
        bend_v = (low_v + high_v - 2 * middle_v) / 6
        sigma_v = (low_sigma_v + 4 * sigma_v + high_sigma_v) / 6
        residual_v = voltage_v - middle_v - bend_v

        predicted = gaussian.project(hypothesis, sensitivity, cross)
        noise = (_LOCAL_SHARE * sigma_v) ** 2 + load_noise + 2 * bend_v**2 + (sensitivity[SOC] * lag) ** 2
        surprise = min(surprise, residual_v**2 / (noise + predicted) - 2 * pack.log_weights[index])
        likeliest = max(likeliest, pack.log_weights[index])
        # An outlier moves a hypothesis less, and costs it about as much weight as under Student's t distribution.
        noise *= pack.noise_factor
        outlying = max((residual_v / _OUTLIER_SIGMAS) ** 2 / (noise + predicted), 1.0)
        pack.log_weights[index] -= share * _OUTLIER_FREEDOM / 2 * math.log(outlying)
        noise += (outlying - 1) * (noise + predicted)
        total = predicted + noise / share
        gaussian.correct(hypothesis, cross, residual_v, total)
        # The likelihood raised to the power `share`, averaged over the hypothesis.
        pack.log_weights[index] -= (residual_v**2 / total + math.log(total / noise) + share * math.log(noise)) / 2
    bank.normalise(pack)
    return surprise + 2 * likeliest


@step
def _adapt_noise(pack: Record, surprise: float, share: float) -> None:
    """Trust the voltage less, within bounds, while it keeps missing the model. Only a gross miss doubts the count."""
    change = share / _ADAPTING_SHARES * (min(surprise, _LARGEST_NOISE_FACTOR) - pack.noise_factor)
    pack.noise_factor = max(pack.noise_factor + change, 1.0)
    for index in range(HYPOTHESES):
        if surprise > _LOST_SURPRISE and pack.circuit.ocv_slope_v < STEEP_V:
            gaussian.widen(pack.hypotheses[index], SOC, share * _LOST_SOC_SIGMA**2)
        for slot in range(SHIFT_ERROR, SLOTS):
            if gaussian.variance(pack.hypotheses[index], slot) < pack.noise_factor:
                gaussian.widen(pack.hypotheses[index], slot, _UNLEARNING * share * (pack.noise_factor - 1))


@step
def fade_credit(pack: Record) -> None:
    pack.voltage_credit *= math.exp(-pack.window.travel / _CREDIT_TRAVEL - pack.window.elapsed_s / _CREDIT_S)


@step
def correct(pack: Record, model: Record, voltage_v: float, anchored: bool) -> None:
    """Correct the bank by the window's voltage of the median cell."""
    load_noise = load_variance(pack, model)
    _, sigma_v, slope_v = curve_at(model, pack.summary.soc)
    if pack.summary.soc_variance > _VAGUE_SOC_SIGMA**2:
        # Credit booked at the sigma of a wrong guess would shut out the very voltage that is to correct it.
        load_v, hysteresis_v = overvoltage_v(pack, model, pack.summary.soc)
        sigma_v = max(sigma_v, point_at(model, voltage_v - load_v - hysteresis_v)[1])
    precision = 1 / ((_LOCAL_SHARE * sigma_v) ** 2 + load_noise)
    share = (pack.voltage_credit / precision - 1) * math.expm1(
        -max(pack.window.elapsed_s, _FIRST_WINDOW_S) / _DRAWING_S
    )
    if share < _LEAST_SHARE:
        return
    pack.voltage_credit += share * precision
    # Below the curve the voltage says "empty", and no more.
    load_v, hysteresis_v = overvoltage_v(pack, model, 0.0)
    voltage_v = max(voltage_v, model.ocv_v.knots[0] + load_v + hysteresis_v)
    gain = bank.moments(pack, GAIN)
    steps = math.ceil(share / _LARGEST_SHARE)
    # The shape of a steep top depends on the charger and the balancer as much as on the cell.
    load_v, hysteresis_v = overvoltage_v(pack, model, 1.0)
    shown_soc, _, shown_slope_v = point_at(model, voltage_v - load_v - hysteresis_v)
    leaving = slope_v > STEEP_V and pack.window.drive[RC_60S] < REST_C
    at_steep_top = shown_soc > 0.5 and (leaving or shown_slope_v > STEEP_V)
    if at_steep_top and (anchored or pack.anchor_credit * ARRIVED_SIGMA**2 > 1):
        return
    for _ in range(steps):
        surprise = _correct_hypotheses(pack, model, voltage_v, load_noise, share / steps)
        if not at_steep_top:
            _adapt_noise(pack, surprise, share / steps)
        bank.regroup(pack)
    bank.take_back(pack, GAIN, gain, 1.0 if at_steep_top else 1 / (1 + (slope_v / _FLAT_V) ** 4))
