"""Kalman filter steps, which know nothing of batteries.

A belief is a record with a `mean` and a `cov`, the lower triangle of its covariance, row after row.
"""

import numpy as np

from packwatch.devices.compiling import Record, step
from packwatch.devices.series import Floats

_MOST_SLOTS = 16
_ROWS, _COLUMNS = np.tril_indices(_MOST_SLOTS)
_PLACES = np.zeros((_MOST_SLOTS, _MOST_SLOTS), np.uint8)
_PLACES[_ROWS, _COLUMNS] = _PLACES[_COLUMNS, _ROWS] = range(len(_ROWS))


def belief_dtype(size: int) -> np.dtype[np.void]:
    return np.dtype([("mean", "f8", size), ("cov", "f8", size * (size + 1) // 2)])


@step
def at(row: int, column: int) -> int:
    """Where an element of the covariance is kept."""
    return int(_PLACES[row, column])


@step
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@step
def variance(belief: Record, slot: int) -> float:
    return max(float(belief.cov[at(slot, slot)]), 1e-30)


@step
def widen(belief: Record, slot: int, added_variance: float) -> None:
    belief.cov[at(slot, slot)] += added_variance


@step
def reset(belief: Record, slot: int, mean: float, sigma: float) -> None:
    """Forget all that is known of one slot."""
    for other in range(len(belief.mean)):
        belief.cov[at(slot, other)] = 0.0
    belief.mean[slot] = mean
    belief.cov[at(slot, slot)] = sigma * sigma


@step
def stretch(belief: Record, slot: int, factor: float) -> None:
    """Multiply a slot's sigma, keeping its mean and its correlations."""
    for other in range(len(belief.mean)):
        belief.cov[at(slot, other)] *= factor
    belief.cov[at(slot, slot)] *= factor


@step
def fade(belief: Record, slot: int, kept: float, sigma: float) -> None:
    """Let a slot drift back to its prior, of mean zero and the given sigma, keeping a share of what it was."""
    belief.mean[slot] *= kept
    stretch(belief, slot, kept)
    widen(belief, slot, (1 - kept * kept) * sigma * sigma)


@step
def accumulate(belief: Record, slot: int, source: int, factor: float) -> None:
    """Add `factor` times the slot `source` to `slot`."""
    cov = belief.cov
    belief.mean[slot] += factor * belief.mean[source]
    cov[at(slot, slot)] += factor * (2 * cov[at(slot, source)] + factor * cov[at(source, source)])
    for other in range(len(belief.mean)):
        if other != slot:
            cov[at(slot, other)] += factor * cov[at(source, other)]


@step
def project(belief: Record, sensitivity: Floats, cross: Floats) -> float:
    """The variance of a linear measurement's prediction. Fills `cross` with its covariance with each slot."""
    cov, size = belief.cov, len(belief.mean)
    predicted = 0.0
    for row in range(size):
        total = 0.0
        for column in range(size):
            total += cov[at(row, column)] * sensitivity[column]
        cross[row] = total
        predicted += total * sensitivity[row]
    return max(predicted, 0.0)


@step
def correct(belief: Record, cross: Floats, residual: float, residual_variance: float) -> None:
    """The Kalman update for the measurement that `project` prepared."""
    mean, cov = belief.mean, belief.cov
    index, precision = 0, 1 / residual_variance
    for row in range(len(mean)):
        gain = cross[row] * precision
        mean[row] += gain * residual
        for column in range(row + 1):
            cov[index] -= gain * cross[column]
            index += 1


@step
def clear(values: Floats) -> None:
    for index in range(len(values)):
        values[index] = 0.0
