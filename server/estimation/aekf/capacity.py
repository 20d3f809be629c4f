"""The capacity that is reported, from the gain that the hypotheses have learned.

Partial cycles measure capacity against the OCV curve, and every cycle repeats the curve's error. So the error bar
has a floor, which only deeper cycles or a better curve can lower.
"""

import math

from packwatch.server.estimation.aekf import bank, gaussian
from packwatch.server.estimation.aekf.compiling import Record, compiled
from packwatch.server.estimation.aekf.gaussian import clip
from packwatch.server.estimation.aekf.state import DAY_S, GAIN, HYPOTHESES

_RANGE_MEMORY_S = 180 * DAY_S
_KNOWN_SOC_SIGMA = 0.06  # a vaguer estimate does not extend the range
_END_SIGMA = 0.008
_SHIFT_PER_SCALE = 2.0  # the curve's sideways error at one place, over that of its whole scale
_NEAR_EMPTY = 0.15
_ABOVE_RATING_SIGMA = 0.03  # cells are often far below their rating, but seldom far above it
_HEAVY_TAIL = 5.0
_LEAST_DEPTH = 0.05


@compiled
def loosen_prior(pack: Record, model: Record) -> None:
    """Most packs are near their rating and some far below it: once evidence points away, let the gain move faster."""
    gain, variance = bank.moments(pack, GAIN)
    wanted = min((model.capacity_sigma**2 + _HEAVY_TAIL * (gain - 1) ** 2), bank.WIDEST_GAIN_SIGMA**2)
    if gain > 1 and wanted > pack.gain_prior_variance:
        # The less the estimate still owes to its prior, the less there is to give back.
        added = (wanted - pack.gain_prior_variance) * min(variance / pack.gain_prior_variance, 1.0) ** 2
        for index in range(HYPOTHESES):
            gaussian.widen(pack.hypotheses[index], GAIN, added)
        pack.gain_prior_variance = wanted


@compiled
def update(pack: Record, model: Record) -> None:
    """Bring the summary's health and its sigma up to date. The cells' limits must be."""
    summary = pack.summary
    if summary.soc_variance < _KNOWN_SOC_SIGMA**2:
        creep = pack.window.elapsed_s / _RANGE_MEMORY_S
        pack.lowest_soc = min(pack.lowest_soc + creep, summary.soc)
        pack.highest_soc = max(pack.highest_soc - creep, summary.soc)
    shift = _SHIFT_PER_SCALE * model.scale_sigma * clip(pack.lowest_soc / _NEAR_EMPTY, 0.0, 1.0)
    floor = (_END_SIGMA + shift) / max(pack.highest_soc - pack.lowest_soc, _LEAST_DEPTH)
    floor = min(floor, bank.WIDEST_GAIN_SIGMA)
    gain, variance = bank.moments(pack, GAIN)
    median = (1 + pack.headroom) / gain
    if median > 1:
        median = 1 + (median - 1) / (1 + (floor / _ABOVE_RATING_SIGMA) ** 2)
    summary.health = median * summary.weakest
    summary.health_sigma = summary.health * max(math.sqrt(variance) / gain, floor)
