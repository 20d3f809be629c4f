"""Records the response to a pulse that starts from rest. Training and the method both use it, so they see alike."""

import math

import numpy as np

from packwatch.devices.compiling import step
from packwatch.devices.method_parameters import PULSE_BINS, PULSE_INPUTS
from packwatch.devices.series import Floats
from packwatch.server.estimation.classic.cell import PCT_PER_C_S, REST_RATE_C, ROOM_C, counted_pct
from packwatch.server.estimation.classic.counting import COUNT_SIZE, RESTED_S

REST_BEFORE_S = 300.0
SETTLED_S = 3600.0  # a longer rest changes little
BINS_PER_STEP = 2  # readings further apart than this many bins cannot show the response
RECENT_FADES_S = 1800.0

# The network's inputs. The bins hold the mean current, and the mean change from the rested voltage.
RESTED_V, TEMPERATURE_C, SETTLED, RECENT_PCT, LOG_RESISTANCE, FIRST_RATE = range(6)
FIRST_RESPONSE = FIRST_RATE + PULSE_BINS

# The recorder's state follows a count.
READY, RECORDING, RECORDED_MS, MOVED_PCT, FADED_PCT, FIRST_INPUT = range(COUNT_SIZE, COUNT_SIZE + 6)
RECORDER_SIZE = FIRST_INPUT + PULSE_INPUTS


@step
def _separate(inputs: Floats) -> bool:
    """Split the response into its size, as a resistance, and its shape: what a plain resistor would not explain.

    The size varies tenfold with temperature and current, and would drown the shape. False if there is no response.
    """
    power, drop = 0.0, 0.0
    for index in range(PULSE_BINS):
        power += inputs[FIRST_RATE + index] ** 2
        drop += inputs[FIRST_RATE + index] * inputs[FIRST_RESPONSE + index]
    if not drop > 0:
        return False
    ohm_ah, rms_c = drop / power, math.sqrt(power / PULSE_BINS)
    inputs[LOG_RESISTANCE] = math.log(ohm_ah)
    for index in range(PULSE_BINS):
        inputs[FIRST_RESPONSE + index] = (inputs[FIRST_RESPONSE + index] / ohm_ah - inputs[FIRST_RATE + index]) / rms_c
    return True


@step
def record(
    state: Floats, facts: Floats, duration_s: float, step_s: float, rate_c: float, volts: float, temperature_c: float
) -> bool:
    """Take in a row that has been counted. True when it completes a pulse, whose inputs then start at FIRST_INPUT."""
    inputs = state[FIRST_INPUT:RECORDER_SIZE]
    known = math.isfinite(volts) and math.isfinite(rate_c)
    loaded = abs(rate_c) > REST_RATE_C
    # The charge that moved lately tells how far the rested voltage still has to relax.
    state[FADED_PCT] *= math.exp(-step_s / RECENT_FADES_S)
    state[FADED_PCT] += rate_c * min(step_s, RECENT_FADES_S) * PCT_PER_C_S if loaded else 0.0
    if not state[RECORDING]:
        if not loaded:
            if known:
                inputs[RESTED_V], inputs[RECENT_PCT] = volts, state[FADED_PCT]
                inputs[TEMPERATURE_C] = temperature_c if math.isfinite(temperature_c) else ROOM_C
                inputs[SETTLED] = min(state[RESTED_S] / SETTLED_S, 1.0)
                state[READY] = state[RESTED_S] >= REST_BEFORE_S
            return False
        state[RECORDING], state[READY] = state[READY], False
        state[RECORDED_MS] = state[MOVED_PCT] = 0.0
        inputs[FIRST_RATE:] = 0.0
    bin_ms = np.rint(duration_s * 1000 / PULSE_BINS)
    left_ms = np.rint(step_s * 1000)
    if (
        not (state[RECORDING] and known)
        or min(left_ms, PULSE_BINS * bin_ms - state[RECORDED_MS]) > BINS_PER_STEP * bin_ms
    ):
        state[RECORDING] = False
        return False
    state[MOVED_PCT] += counted_pct(facts, rate_c, step_s)
    while left_ms > 0 and state[RECORDED_MS] < PULSE_BINS * bin_ms:
        index = int(state[RECORDED_MS] // bin_ms)
        taken_ms = min(left_ms, (index + 1) * bin_ms - state[RECORDED_MS])
        inputs[FIRST_RATE + index] += rate_c * taken_ms / bin_ms
        inputs[FIRST_RESPONSE + index] += (volts - inputs[RESTED_V]) * taken_ms / bin_ms
        state[RECORDED_MS] += taken_ms
        left_ms -= taken_ms
    if state[RECORDED_MS] < PULSE_BINS * bin_ms:
        return False
    state[RECORDING] = False
    return _separate(inputs)
