"""The estimators' states as release 0.1.0 saved them, carried over into today's."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.aekf import Aekf, cells
from packwatch.server.estimation.aekf.cell_state import CELL
from packwatch.server.estimation.aekf.changes import take_over
from packwatch.server.estimation.aekf.state import PACK_FLOATS, RESISTANCES
from packwatch.server.estimation.method import OUTPUTS, Pack

# Where that release kept things. The other methods began with a count of nine slots, which now has ten.
_COUNT_SIZE, _COUNTING = 9, ("cc", "ocv", "ekf", "dcc-ekf", "aekf-1rc", "pulse")
_PACK_FLOATS, _CELL_FLOATS = 964, 20
_STARTED, _ANCHOR_KIND, _ANCHOR_TIME_S, _TIME_S, _TEMPERATURE_C, _UNCORRECTED_CHARGE = 0, 5, 6, 16, 57, 65
_SOC_VARIANCE, _OFFSET_C, _GAIN, _RESISTANCE_FACTORS = 81, 82, 83, 92
_RESERVE, _USABLE, _WEAKEST, _ADDED_VARIANCE, _HEALTH, _HEALTH_SIGMA = range(86, 92)
_SENSOR = {"usual_step_s": 17, "last_c": 18, "activity_c": 19, "observed_s": 20, "smallest_c": 21, "side": 22}
_SENSOR |= {"edge_crossings": 23, "steps_with": 32, "steps_against": 33, "reversed": 34}
# Its error bars were often too narrow.
_LEAST_SOC_SIGMA, _LEAST_HEALTH_SIGMA = 0.02, 0.03


def upgraded(states: Mapping[str, Floats], pack: Pack) -> dict[str, Floats]:
    new = {name: np.insert(old, _COUNT_SIZE, 0.0) if name in _COUNTING else old for name, old in states.items()}
    if "aekf" in states and len(states["aekf"]) > _PACK_FLOATS:
        new["aekf"] = _aekf(states["aekf"], pack)
    return new


def _aekf(old: Floats, pack: Pack) -> Floats:
    method = Aekf(replace(pack, initial_soc_pct=None))
    if not old[_STARTED]:
        return method.state
    balanced = max(old[_WEAKEST] / old[_USABLE], 1.0)
    soc = min(max((old[_RESERVE] + old[_GAIN] * old[_UNCORRECTED_CHARGE]) / old[_USABLE], 0.0), 1.0)
    soc_sigma = max(math.sqrt(old[_SOC_VARIANCE] + old[_ADDED_VARIANCE]), _LEAST_SOC_SIGMA)
    usable = old[_HEALTH] / balanced, max(old[_HEALTH_SIGMA], _LEAST_HEALTH_SIGMA)
    record = method.record
    take_over(record, method.model[0], usable, (soc, soc_sigma), old[_OFFSET_C])
    record["summary"]["balanced"] = balanced
    method.advance(Series.of([old[_TIME_S]], temperature_c=[old[_TEMPERATURE_C]]), 0, 1, np.empty((1, OUTPUTS)))
    record["resistance"]["mean"][:RESISTANCES] = old[_RESISTANCE_FACTORS : _RESISTANCE_FACTORS + RESISTANCES]
    for name, place in _SENSOR.items():
        record["sensor"][name] = old[place]
    record["anchor"]["kind"], record["anchor"]["totals"]["time_s"] = old[_ANCHOR_KIND], old[_ANCHOR_TIME_S]
    if len(old) == _PACK_FLOATS + pack.cells * _CELL_FLOATS:
        cells.take_over(method.state[PACK_FLOATS:].view(CELL), old[_PACK_FLOATS:].reshape(pack.cells, -1))
    return method.state
