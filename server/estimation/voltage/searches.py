"""Three ways to find the compensator, between 0.85 and 1.15, at which a cost is least."""

import math
from collections.abc import Callable

import numpy as np

from packwatch.devices.method_parameters import COMPENSATOR_RANGE

Cost = Callable[[float], float]
LOWEST, HIGHEST = COMPENSATOR_RANGE
STEP = 0.001
ANNEALING_TRIES, COOLING = 600, 0.99
FIRST_LEAP = 0.05


def _within(value: float, step: float = STEP) -> float:
    return min(max(round(round(value / step) * step, 6), LOWEST), HIGHEST)


def grid(cost: Cost) -> float:
    return min(map(_within, np.arange(LOWEST, HIGHEST + STEP / 2, STEP).tolist()), key=cost)


def hill_climb(cost: Cost, best: float = 1.0, step: float = STEP) -> float:
    while (better := min(best, _within(best - step, step), _within(best + step, step), key=cost)) != best:
        best = better
    return best


def anneal(cost: Cost) -> float:
    """Seeded, so the same logs give the same answer."""
    rng = np.random.default_rng(0)
    best = here = 1.0
    start_cost = best_cost = here_cost = cost(here)
    for heat in COOLING ** np.arange(ANNEALING_TRIES):
        there = _within(here + rng.normal(0, STEP + FIRST_LEAP * heat))
        there_cost = cost(there)
        if there_cost - here_cost <= -start_cost * heat**2 * math.log1p(-rng.random()):
            here, here_cost = there, there_cost
            best_cost, best = min((best_cost, best), (here_cost, here))
    return best


SEARCHES: dict[str, Callable[[Cost], float]] = {"grid": grid, "hill": hill_climb, "anneal": anneal}
