"""All that the filter remembers of a pack: one `PACK` record, then one `CELL` record per cell.

Every field is a float64, so the whole is also a flat array. SOC runs from 0 to 1. Currents are in C, which is
amperes over the rated capacity, and charges are in rated capacities.
"""

import numpy as np

from packwatch.server.estimation.aekf.gaussian import belief_dtype
from packwatch.server.estimation.aekf.model import RESISTANCES, TERMS

HOUR_S = 3600.0
DAY_S = 86400.0

# The slots of a hypothesis about the pack's median cell.
SOC = 0
OFFSET = 1  # what the current sensor reads too high, in C
GAIN = 2  # SOC per charge counted: the rated capacity over the real one
# The mean current while the sensor reads exactly zero, in dead bands. It has a slot for each side from which the
# reading can fall to zero: after a discharge a small load often goes on, and after a charge the pack is often held.
HIDDEN = 3
SIDES = 2
LOAD_ERROR = 5  # the relative error of the modelled overvoltage
HYSTERESIS_ERROR = 6  # the same for hysteresis
LEVEL_ERROR = 7  # the error that the whole OCV curve shares, as from the voltage sensor, in its sigmas
SHIFT_ERROR = 8  # the first of the curve's errors to either side, in its sigmas, at knots spread evenly over SOC
SHIFT_KNOTS = 4
SLOTS = SHIFT_ERROR + SHIFT_KNOTS
HYPOTHESES = 9

# The resistance filter has a slot per resistance, its factor over the profile's, and then this one.
LEVEL = RESISTANCES  # the voltage behind the resistances

# The slots of a cell, each its difference from the median cell.
CELL_SOC, CELL_GAIN, CELL_LEAK, CELL_TAP = range(4)  # the leak is SOC per day; the tap is its voltage sensor's error
CELL_SLOTS = 4

NO_ANCHOR, GIVEN, FULL, EMPTY, RESTED = range(5)


def _floats(*names: str) -> list[tuple[str, str]]:
    return [(name, "f8") for name in names]


HYPOTHESIS = belief_dtype(SLOTS)

# The current sensor and the clock.
SENSOR = np.dtype(
    _floats(
        "time_s",
        "usual_step_s",
        "last_c",  # the latest reading of current
        "activity_c",  # the mean size of the current over the last day
        "observed_s",  # the time that this mean rests on
        "smallest_c",  # the smallest reading other than zero
        "side",  # 1 if the latest reading other than zero was a charge, else 0
        "edge_crossings",  # how often the reading went between zero and about the smallest
        "idle_count",  # the run of small readings up to now: their number, and sums over them
        "idle_sum_c",
        "idle_square",
        "idle_step_square",
        "idle_runs",  # the runs that were nothing but noise: their number, and means over them
        "idle_mean_c",
        "idle_noise",
        "last_v",  # the latest row's mean cell voltage
        "steps_with",  # the recent steps of the current that the voltage followed, and that it went against
        "steps_against",
        "reversed",  # 1 while they show the sign to be wrong
        "blind_s",  # how long the current has been missing
        "unseen_variance",  # of SOC, from gaps and missing current since the last anchor
    )
)

# What the current has done to the cell lately.
CIRCUIT = np.dtype(
    [
        ("lagged_c", "f8", RESISTANCES),
        ("unknown", "f8", RESISTANCES),  # the share of each lagged current that stems from before the record
        ("drive", "f8", TERMS),
        ("table", "f8", TERMS),  # the tables' values at the latest estimate
        *_floats("hysteresis_low", "hysteresis_high", "temperature_c", "ocv_slope_v", "rest_s"),
        *_floats("known_s", "lead_weight", "lead_c", "lead_square"),  # the first currents, a guess at those before
    ]
)

# The rows since the last correction.
WINDOW = np.dtype(
    [
        *_floats("elapsed_s", "charge", "travel", "sensed_h", "count_variance"),
        ("zero_h", "f8", SIDES),
        *_floats("weight", "voltage_v", "doubt_v", "stress_v"),  # weighted sums, as is the drive
        ("drive", "f8", TERMS),
    ]
)

# The mixture of the hypotheses, as of the last correction.
SUMMARY = np.dtype(
    [
        *_floats("soc", "soc_variance", "offset_c", "gain"),
        ("hidden_c", "f8", SIDES),
        # These three are in capacities of the median cell.
        *_floats("reserve"),  # what the emptiest cell holds
        *_floats("usable"),  # that, plus what the fullest cell can still take
        *_floats("weakest"),  # the smallest cell's capacity
        *_floats("added_variance"),  # of the pack's SOC, from imbalance and wear, which the hypotheses leave out
        *_floats("health", "health_sigma"),  # the smallest cell's capacity, over the rated one
    ]
)

# Room for the steps, which cannot make arrays. Nothing here is needed after the step that wrote it.
WORK = np.dtype([("sensitivity", "f8", SLOTS), ("cross", "f8", SLOTS)])

PACK = np.dtype(
    [
        *_floats("started", "fingerprint"),  # the latter is that of the profile in use
        *_floats("noise_factor", "voltage_credit", "anchor_credit"),
        *_floats("anchor_kind", "anchor_time_s", "anchor_soc", "anchor_sigma"),
        *_floats("gain_prior_variance", "lowest_soc", "highest_soc"),
        *_floats("headroom"),  # how far past the profile's full this pack is charged
        *_floats("cell_share", "cell_charge", "cell_s"),  # since the cells were last corrected
        ("sensor", SENSOR),
        ("circuit", CIRCUIT),
        ("window", WINDOW),
        ("summary", SUMMARY),
        ("resistance", belief_dtype(RESISTANCES + 1)),
        ("work", WORK),
        ("log_weights", "f8", HYPOTHESES),
        ("weights", "f8", HYPOTHESES),  # the same, to spare an exponential at each use
        ("hypotheses", HYPOTHESIS, HYPOTHESES),
    ]
)

CELL = np.dtype(
    [
        ("belief", belief_dtype(CELL_SLOTS)),
        *_floats("deviation_v", "weight"),  # from the mean of the cells: a weighted sum over the window
        *_floats("last_deviation_v", "step_response", "step_weight"),  # for the cell's resistance
        *_floats("ordered_v"),  # room for sorting the cells
    ]
)

PACK_FLOATS = PACK.itemsize // 8
CELL_FLOATS = CELL.itemsize // 8
