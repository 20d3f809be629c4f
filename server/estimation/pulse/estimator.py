"""`pulse`: charge counting that a network re-anchors whenever a pulse like those it was trained on arrives."""

import math
from functools import lru_cache

import msgspec
import numpy as np

from packwatch.devices.compiling import allocating_kernel, kernel, step
from packwatch.devices.errors import PackwatchError
from packwatch.devices.method_parameters import PULSE_BINS, PULSE_INPUTS, PulseNetwork
from packwatch.devices.series import Floats
from packwatch.server.estimation.classic.base import CompiledMethod, Rated, Rows
from packwatch.server.estimation.classic.cell import (
    CURVE_PCT,
    CURVE_V,
    LEAST_SIGMA_PCT,
    PROFILES_KEPT,
    along,
    cell_of,
    clamp,
)
from packwatch.server.estimation.classic.counting import count_row, new_count, offer, reanchor, write_count
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pulse.recorder import (
    FIRST_INPUT,
    FIRST_RATE,
    MOVED_PCT,
    RECORDER_SIZE,
    RESTED_V,
    record,
)

SHAPE_TOLERANCE = 0.2  # how far a pulse's current may lie from a trained one, as a share of that one's size
SEEN, MATCHED, MATCHED_S, MATCHED_SOC_PCT, SIZE = range(RECORDER_SIZE, RECORDER_SIZE + 5)

# The look-up, the shapes, the inputs' range, and each layer's (member, neuron, input) weights
Network = tuple[Floats, Floats, Floats, Floats, Floats, Floats]


class PulseReport(msgspec.Struct, frozen=True, kw_only=True):
    pulses_seen: int  # loads that began from rest, with readings close enough together
    pulses_matched: int
    last_match_s: float | None  # on the readings' clock
    last_match_soc_pct: float | None


@lru_cache(PROFILES_KEPT)
def arrays_of(network: PulseNetwork) -> Network:
    def floats(*rows: object) -> Floats:
        return np.array(rows, np.float64)

    return (
        floats(network.rested_soc_pct, network.rested_v),
        floats(*network.shapes_c),
        floats(network.lowest, network.highest),
        floats(*(member.first for member in network.members)),
        floats(*(member.second for member in network.members)),
        floats(*((member.output,) for member in network.members)),
    )


@step
def _matches(network: Network, inputs: Floats) -> bool:
    _, shapes_c, limits, _, _, _ = network
    for index in range(PULSE_INPUTS):
        if not limits[0, index] <= inputs[index] <= limits[1, index]:
            return False
    for shape_c in shapes_c:
        apart, size = 0.0, 0.0
        for index in range(PULSE_BINS):
            apart += (inputs[FIRST_RATE + index] - shape_c[index]) ** 2
            size += shape_c[index] ** 2
        if apart <= SHAPE_TOLERANCE**2 * size:
            return True
    return False


@allocating_kernel
def _layer(weights: Floats, values: Floats, floor: float) -> Floats:
    result = np.empty(len(weights))
    for neuron in range(len(weights)):
        total = weights[neuron, -1]
        for index in range(len(values)):
            total += weights[neuron, index] * values[index]
        result[neuron] = max(total, floor)
    return result


@allocating_kernel
def infer(network: Network, recorded: Floats) -> tuple[float, bool]:
    """The SOC before a pulse, and whether the pulse is like those that the network was trained on."""
    rested, _, _, first, second, output = network
    inputs = recorded.copy()
    soc_pct = inputs[RESTED_V] = along(rested, CURVE_V, CURVE_PCT, recorded[RESTED_V])
    for member in range(len(first)):
        hidden = _layer(second[member], _layer(first[member], inputs, 0.0), 0.0)
        soc_pct += _layer(output[member], hidden, -math.inf)[0] / len(first)
    return clamp(soc_pct, 0.0, 100.0), _matches(network, inputs)


@kernel
def _advance(
    state: Floats,
    curve: Floats,
    grid: Floats,
    facts: Floats,
    network: Network,
    duration_s: float,
    sigma_pct: float,
    rated: Rated,
    rows: Rows,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    time_s = rows[0]
    for row in range(start, stop):
        counted = count_row(state, facts, rated, rows, row)
        reanchor(state, curve, grid, facts, counted)
        step_s, rate_c, temperature_c, (_, mean_v, _) = counted
        if record(state, facts, duration_s, step_s, rate_c, mean_v, temperature_c):
            state[SEEN] += 1
            before_pct, matches = infer(network, state[FIRST_INPUT:RECORDER_SIZE])
            if matches:
                state[MATCHED] += 1
                state[MATCHED_S], state[MATCHED_SOC_PCT] = time_s[row], clamp(before_pct + state[MOVED_PCT], 0.0, 100.0)
                offer(state, facts, state[MATCHED_SOC_PCT], sigma_pct)
        write_count(state, facts, rated, out, row)


class PulseAnchored(CompiledMethod):
    """All that `cc` does, and the pulses besides."""

    def __init__(self, pack: Pack, state: Floats | None = None) -> None:
        network = pack.profile.pulse_network
        if network is None:
            raise PackwatchError(
                f"the method pulse needs a trained network, and the profile {pack.profile.name!r} has none; "
                "add one with `packwatch train-pulse`"
            )
        tables = arrays_of(network), float(network.duration_s), max(float(network.rmse_pct), LEAST_SIGMA_PCT)
        self._bind(_advance, pack, new_count(pack.initial_soc_pct, SIZE), state, *cell_of(pack.profile), *tables)

    def report(self) -> PulseReport:
        matched = int(self.state[MATCHED])
        return PulseReport(
            pulses_seen=int(self.state[SEEN]),
            pulses_matched=matched,
            last_match_s=self.state.item(MATCHED_S) if matched else None,
            last_match_soc_pct=self.state.item(MATCHED_SOC_PCT) if matched else None,
        )
