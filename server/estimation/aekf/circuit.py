"""The equivalent circuit: what the current adds to the rested voltage, and learning its resistances."""

import math

from packwatch.devices.series import Floats
from packwatch.server.estimation.aekf import gaussian
from packwatch.server.estimation.aekf.compiling import Record, compiled
from packwatch.server.estimation.aekf.gaussian import at, clip
from packwatch.server.estimation.aekf.model import (
    HYSTERESIS,
    HYSTERESIS_SWING_SOC,
    RC_60S,
    RC_600S,
    RESISTANCES,
    SERIES,
    TIME_CONSTANTS_S,
)
from packwatch.server.estimation.aekf.state import DAY_S, HOUR_S, LEVEL

REST_C = 0.03
_LEAD_S = 120.0  # the first currents after a start or a gap stand for those before it
_LEAST_DOUBT_C = 0.1

_SHARED = 0.6  # the part of each resistance's variance that all four have in common
_FACTOR_RANGE = (0.02, 30.0)
_VOLTAGE_NOISE_V = 0.003
_OUTLIER_SIGMAS = 3.0
_EXCITED_C = 0.04  # smaller changes of current may be the sensor's noise, which would pull resistances to zero


@compiled
def forget_load(circuit: Record, gap_s: float, moved_soc: float) -> None:
    """Nothing is known of the current for a while, during which about `moved_soc` may have flowed."""
    for term in range(1, RESISTANCES):
        kept = math.exp(-gap_s / TIME_CONSTANTS_S[term])
        circuit.lagged_c[term] *= kept
        circuit.unknown[term] = 1 - kept * (1 - circuit.unknown[term])
    swing = 2 * moved_soc / HYSTERESIS_SWING_SOC
    circuit.hysteresis_low = max(circuit.hysteresis_low - swing, -1.0)
    circuit.hysteresis_high = min(circuit.hysteresis_high + swing, 1.0)
    circuit.known_s = circuit.lead_weight = circuit.lead_c = circuit.lead_square = circuit.rest_s = 0.0


@compiled
def follow_load(circuit: Record, current_c: float, step_s: float) -> None:
    """Bring the drives up to date with a current that held for one step."""
    weight = math.exp(-circuit.known_s / _LEAD_S) * max(step_s, 1e-3)
    circuit.known_s = min(circuit.known_s + step_s, HOUR_S)
    circuit.lead_weight += weight
    circuit.lead_c += (current_c - circuit.lead_c) * weight / circuit.lead_weight
    circuit.lead_square += (current_c**2 - circuit.lead_square) * weight / circuit.lead_weight

    circuit.drive[SERIES] = current_c
    for term in range(1, RESISTANCES):
        kept = math.exp(-step_s / TIME_CONSTANTS_S[term])
        # The tiny constant keeps a long decay out of the subnormal numbers, which are slow.
        circuit.lagged_c[term] = kept * circuit.lagged_c[term] + (1 - kept) * current_c + 1e-30
        circuit.unknown[term] = kept * circuit.unknown[term] + 1e-30
        circuit.drive[term] = circuit.lagged_c[term] + circuit.unknown[term] * circuit.lead_c

    # Hysteresis is a backlash: a short reversal is undone by as much charge the other way. Both bounds of an
    # unknown start move alike, and meet once the charge has pushed them against one side.
    swing = 2 * current_c * step_s / HOUR_S / HYSTERESIS_SWING_SOC
    circuit.hysteresis_low = clip(circuit.hysteresis_low + swing, -1.0, 1.0)
    circuit.hysteresis_high = clip(circuit.hysteresis_high + swing, -1.0, 1.0)
    circuit.drive[HYSTERESIS] = (circuit.hysteresis_low + circuit.hysteresis_high) / 2
    circuit.rest_s = circuit.rest_s + step_s if abs(circuit.drive[RC_60S]) < REST_C else 0.0


@compiled
def settle_at_end(circuit: Record, side: float) -> None:
    """A full cell (`side` 1) was last charged and an empty one (-1) discharged, whatever went unseen."""
    circuit.hysteresis_low = circuit.hysteresis_high = side
    if side * circuit.lead_c <= REST_C:
        for term in range(1, RESISTANCES):
            circuit.unknown[term] = 0.0


@compiled
def ohm_ah(pack: Record, term: int) -> float:
    """One of the pack's resistances, as learned."""
    return float(pack.circuit.table[term] * pack.resistance.mean[term])


@compiled
def doubt_v(pack: Record) -> float:
    """The sigma of the overvoltage left by currents that nobody saw."""
    circuit = pack.circuit
    unknown_ohm_ah = 0.0
    for term in range(1, RESISTANCES):
        unknown_ohm_ah += circuit.unknown[term] * ohm_ah(pack, term)
    load_v = unknown_ohm_ah * math.sqrt(circuit.lead_square + _LEAST_DOUBT_C**2)
    return float(load_v + circuit.table[HYSTERESIS] * (circuit.hysteresis_high - circuit.hysteresis_low) / 3)


@compiled
def stress_v(pack: Record) -> float:
    """The size of the overvoltage, with no term cancelling another: the model's error grows with it."""
    total_v = 0.0
    for term in range(RESISTANCES):
        total_v += abs(ohm_ah(pack, term) * pack.circuit.drive[term])
    return total_v


@compiled
def reset_resistances(belief: Record, sigma: float) -> None:
    for term in range(RESISTANCES):
        gaussian.reset(belief, term, 1.0, 0.0)
    _drift_resistances(belief, sigma * sigma)
    lose_level(belief)


@compiled
def lose_level(belief: Record) -> None:
    gaussian.reset(belief, LEVEL, math.nan, 1.0)


@compiled
def _drift_resistances(belief: Record, relative_variance: float) -> None:
    for term in range(RESISTANCES):
        for other in range(term + 1):
            scale = max(belief.mean[term], 0.2) * max(belief.mean[other], 0.2)
            belief.cov[at(term, other)] += relative_variance * scale * (1.0 if term == other else _SHARED)


@compiled
def age_resistances(belief: Record, model: Record, travel: float, elapsed_s: float) -> None:
    """The profile errs differently at each SOC and temperature, and cells age."""
    widest = 0.0
    for term in range(RESISTANCES):
        widest = max(widest, gaussian.variance(belief, term) / max(belief.mean[term], 0.2) ** 2)
    if widest < model.resistance_sigma**2:
        _drift_resistances(belief, model.resistance_sigma**2 * min(model.p[0] * travel + 0.01 * elapsed_s / DAY_S, 1.0))


@compiled
def learn_resistances(
    pack: Record, model: Record, voltage_v: float, change_c: float, step_s: float, sensitivity: Floats, cross: Floats
) -> None:
    """Explain quick changes of voltage by the current. Slow ones go to the level, so no SOC is needed."""
    circuit, belief = pack.circuit, pack.resistance
    overvoltage_v = 0.0
    for term in range(RESISTANCES):
        sensitivity[term] = circuit.table[term] * circuit.drive[term]
        overvoltage_v += sensitivity[term] * belief.mean[term]
    sensitivity[LEVEL] = 1.0
    if math.isnan(belief.mean[LEVEL]):
        belief.mean[LEVEL] = voltage_v - overvoltage_v

    charge = circuit.drive[SERIES] * step_s / HOUR_S
    belief.mean[LEVEL] += circuit.ocv_slope_v * charge
    wander = (circuit.ocv_slope_v**2 + 0.3**2) * abs(charge) * (model.p[1] + abs(charge))
    gaussian.widen(belief, LEVEL, wander + (1e-8 + doubt_v(pack) ** 2 / _LEAD_S) * step_s)

    residual_v = voltage_v - overvoltage_v - belief.mean[LEVEL]
    predicted = gaussian.project(belief, sensitivity, cross)
    noise = _VOLTAGE_NOISE_V**2 + (0.2 * ohm_ah(pack, SERIES) * change_c) ** 2 + (model.p[2] * stress_v(pack)) ** 2
    total = max(predicted + noise, (residual_v / _OUTLIER_SIGMAS) ** 2)
    drive = circuit.drive
    if max(abs(change_c), abs(drive[SERIES] - drive[RC_60S]), abs(drive[RC_60S] - drive[RC_600S])) > _EXCITED_C:
        gaussian.correct(belief, cross, residual_v, total)
        for term in range(RESISTANCES):
            belief.mean[term] = clip(belief.mean[term], _FACTOR_RANGE[0], _FACTOR_RANGE[1])
    else:
        gain = cross[LEVEL] / (predicted + noise)
        belief.mean[LEVEL] += gain * residual_v
        for slot in range(RESISTANCES + 1):
            belief.cov[at(LEVEL, slot)] -= gain * cross[slot]
