"""The capacity that is reported, from the gain that the hypotheses have learned.

Partial cycles measure capacity against the OCV curve, and every cycle repeats the curve's error. So the error bar
has a floor, which only deeper cycles or a better curve can lower.
"""

import math

from packwatch.devices.compiling import Record, step
from packwatch.server.estimation.aekf import bank
from packwatch.server.estimation.aekf.gaussian import clip
from packwatch.server.estimation.aekf.model import curve_at
from packwatch.server.estimation.aekf.state import DAY_S, GAIN

_RANGE_MEMORY_S = 180 * DAY_S
_KNOWN_SOC_SIGMA = 0.06  # a vaguer estimate does not extend the range
_END_SIGMA = 0.008
_SHIFT_PER_SCALE = 2.0  # the curve's sideways error at one place, over that of its whole scale
_NEAR_EMPTY = 0.15
_WIDEST_SHIFT = 0.05  # on a plateau the curve says less than this, but the count carries the SOC there
_ABOVE_RATING_SIGMA = 0.03  # cells are often far below their rating, but seldom far above it
_HEAVY_TAIL = 4.0
_LOOSEST_SIGMA = 0.5
# Loosening moves the gain, which loosens further. From a half upwards this would run away with no new evidence.
_LARGEST_PULL = 1 / 3
_LEAST_LOOSENING = 1.2
_LEAST_DEPTH = 0.05


@step
def loosen_prior(pack: Record, model: Record) -> None:
    """Most packs are near their rating and some far below it: once evidence points away, let the gain move faster."""
    gain, prior = pack.summary.gain, pack.gain_prior_variance
    wanted = min(model.capacity_sigma**2 + _HEAVY_TAIL * (gain - 1) ** 2, _LOOSEST_SIGMA**2)
    if gain > 1 and wanted > _LEAST_LOOSENING * prior:
        # A prior is a measurement like any other, and one of negative variance takes a share of it back. That also
        # frees the SOC and the curve's errors, which had bent to fit the rating.
        variance = bank.gain_spread(pack)[0]
        held = max(prior, variance)
        pull = min(_LARGEST_PULL * held / variance, 1.0)
        bank.measure(pack, GAIN, gain - pull * (gain - 1), -held / (1 - prior / wanted))
        pack.gain_prior_variance = wanted


@step
def update(pack: Record, model: Record) -> None:
    """Bring the summary's health up to date, and add its doubt to the SOC's. Call it once after `cells.find_limits`."""
    summary = pack.summary
    if summary.soc_variance < _KNOWN_SOC_SIGMA**2:
        creep = pack.window.elapsed_s / _RANGE_MEMORY_S
        pack.lowest_soc = min(pack.lowest_soc + creep, summary.soc)
        pack.highest_soc = max(pack.highest_soc - creep, summary.soc)
    shift = _SHIFT_PER_SCALE * model.scale_sigma * clip(pack.lowest_soc / _NEAR_EMPTY, 0.0, 1.0)
    _, sigma_v, slope_v = curve_at(model, max(pack.lowest_soc, 0.0))
    shift = max(shift, min(sigma_v / slope_v, _WIDEST_SHIFT))
    floor = (_END_SIGMA + shift) / max(pack.highest_soc - pack.lowest_soc, _LEAST_DEPTH)
    floor = min(floor, bank.WIDEST_GAIN_SIGMA)
    gain = summary.gain
    variance, covariance = bank.gain_spread(pack)
    median = (1 + pack.headroom) / gain
    if median > 1:
        median = 1 + (median - 1) / (1 + (floor / _ABOVE_RATING_SIGMA) ** 2)
    summary.health = median * summary.weakest
    summary.health_sigma = summary.health * max(math.sqrt(variance) / gain, floor)
    # The estimate takes the pack to be near its rating, as most are. The error bar allows for one that is not.
    if model.generic:
        owed = covariance / max(pack.gain_prior_variance, variance)
        summary.added_variance += owed**2 * max(bank.WIDEST_GAIN_SIGMA**2 - pack.gain_prior_variance, 0.0)
