"""Training the pulse network. This alone needs scikit-learn."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from packwatch.devices.errors import PackwatchError
from packwatch.devices.method_parameters import MAX_NUMBERS, PULSE_INPUTS, Perceptron, PulseNetwork
from packwatch.devices.profile import OcvCurve
from packwatch.devices.series import Floats
from packwatch.server.estimation.classic.pulse_test import matrix_of
from packwatch.server.estimation.pulse.estimator import SHAPE_TOLERANCE
from packwatch.server.estimation.pulse.pulses import Pulse
from packwatch.server.estimation.pulse.recorder import (
    FIRST_RATE,
    FIRST_RESPONSE,
    LOG_RESISTANCE,
    RECENT_PCT,
    RESTED_V,
    SETTLED,
    TEMPERATURE_C,
)

MEMBERS = 8
HIDDEN = 16, 16
PENALTY, ITERATIONS = 0.3, 500
MOST_PULSES = 20_000
STEP_PCT = 4.0  # neighbouring pulses this close in SOC are near copies, and are held back together
MARGIN = 0.25  # of an input's spread: how far beyond the training pulses the network is trusted

# Each group of inputs is scaled as a whole, to a weight. The least spread keeps a constant input's noise small.
GROUPS = (  # inputs, weight, least spread
    (slice(RESTED_V, RESTED_V + 1), 1.0, 3.0),  # looked up, so in points of SOC
    (slice(TEMPERATURE_C, TEMPERATURE_C + 1), 1.0, 5.0),
    (slice(SETTLED, SETTLED + 1), 0.3, 0.1),
    (slice(RECENT_PCT, RECENT_PCT + 1), 0.3, 0.5),
    (slice(LOG_RESISTANCE, LOG_RESISTANCE + 1), 0.5, 0.1),
    (slice(FIRST_RATE, FIRST_RESPONSE), 0.15, 0.3),
    (slice(FIRST_RESPONSE, PULSE_INPUTS), 0.3, 0.1),
)


def train_network(pulses: Sequence[Pulse], ocv: OcvCurve, duration_s: float) -> PulseNetwork:
    """From pulses in the order of their logs. Each member is judged on SOC steps that it was not shown."""
    pulses = [pulse for pulse in pulses if math.isfinite(pulse.soc_pct)]
    steps = _steps(pulses)
    if len(set(steps.tolist())) < MEMBERS or len(pulses) > MOST_PULSES:
        raise PackwatchError(
            f"training needs pulses at {MEMBERS} or more SOC steps, and at most {MOST_PULSES:,} pulses, each with a "
            f"soc_ref and a dozen readings or more; the logs have {len(pulses):,} at {len(set(steps.tolist()))} steps"
        )
    inputs = np.array([pulse.inputs for pulse in pulses])
    inputs[:, RESTED_V] = np.interp(inputs[:, RESTED_V], ocv.voltage_v, ocv.soc_pct)
    wanted_pct = np.array([pulse.soc_pct for pulse in pulses]) - inputs[:, RESTED_V]
    centre, scale, margin = inputs.mean(axis=0), np.empty(PULSE_INPUTS), np.empty(PULSE_INPUTS)
    for group, weight, least in GROUPS:
        spread = math.sqrt(inputs[:, group].var(axis=0).sum())
        scale[group], margin[group] = weight / max(spread, least), max(MARGIN * spread, least)

    scaled, members, errors_pct = (inputs - centre) * scale, [], np.empty(len(pulses))
    folds = np.random.default_rng(0).permutation(steps.max() + 1)[steps] % MEMBERS
    for fold in range(MEMBERS):
        held = folds == fold
        (first, second, output), guess_pct = _fit(scaled[~held], wanted_pct[~held], scaled[held], fold)
        errors_pct[held] = guess_pct - wanted_pct[held]
        # The scaling goes into the first layer, so that inference takes the inputs as they are.
        first[:, :-1] *= scale
        first[:, -1] -= first[:, :-1] @ centre
        members.append(Perceptron(first=matrix_of(first), second=matrix_of(second), output=matrix_of(output)[0]))
    lowest, highest = matrix_of(np.array([inputs.min(axis=0) - margin, inputs.max(axis=0) + margin]))
    return PulseNetwork(
        duration_s=duration_s,
        shapes_c=matrix_of(_shapes(inputs[:, FIRST_RATE:FIRST_RESPONSE])),
        lowest=lowest,
        highest=highest,
        rested_v=ocv.voltage_v,
        rested_soc_pct=ocv.soc_pct,
        members=tuple(members),
        rmse_pct=min(round(math.sqrt(np.mean(errors_pct**2)), 3), 100.0),
    )


def _steps(pulses: Sequence[Pulse]) -> NDArray[np.intp]:
    steps, step, level_pct = [], -1, math.inf
    for pulse in pulses:
        if abs(pulse.soc_pct - level_pct) > STEP_PCT:
            step, level_pct = step + 1, pulse.soc_pct
        steps.append(step)
    return np.array(steps, np.intp)


def _fit(inputs: Floats, wanted_pct: Floats, held: Floats, seed: int) -> tuple[list[Floats], Floats]:
    """One member's layers, and its answers for the inputs held back."""
    try:
        from sklearn.exceptions import ConvergenceWarning  # type: ignore[import-untyped]
        from sklearn.neural_network import MLPRegressor  # type: ignore[import-untyped]
    except ImportError:
        raise PackwatchError("training needs scikit-learn: install Packwatch with its `train` extra") from None

    model = MLPRegressor(
        hidden_layer_sizes=HIDDEN, solver="lbfgs", alpha=PENALTY, max_iter=ITERATIONS, random_state=seed
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the iterations are a budget
        model.fit(inputs, wanted_pct)
    layers = zip(model.coefs_, model.intercepts_, strict=True)
    return [np.column_stack([weights.T, biases]) for weights, biases in layers], model.predict(held)


def _shapes(rates_c: Floats) -> Floats:
    """Few enough to store, such that every training pulse lies well within the tolerance of one."""
    kept = rates_c[:1]
    for shape_c in rates_c:
        apart = np.linalg.norm(kept - shape_c, axis=1) / np.linalg.norm(kept, axis=1)
        if apart.min() > SHAPE_TOLERANCE / 2 and len(kept) < MAX_NUMBERS:
            kept = np.vstack([kept, shape_c])
    return kept
