"""Anchors: moments when the voltage alone fixes the SOC, whatever the shape of the curve in between."""

import math

from packwatch.devices.compiling import Record, step
from packwatch.server.estimation.aekf import bank, circuit, gaussian
from packwatch.server.estimation.aekf.model import (
    HYSTERESIS,
    LIMIT_SOC,
    RC_8S,
    SERIES,
    curve_at,
    point_at,
    soc_at,
    tables_at,
)
from packwatch.server.estimation.aekf.state import (
    DAY_S,
    EMPTY,
    FULL,
    GAIN,
    HIDDEN,
    HOUR_S,
    HYPOTHESES,
    NO_ANCHOR,
    OFFSET,
    RESTED,
    SOC,
)
from packwatch.server.estimation.aekf.voltage import ARRIVED_SIGMA, load_variance, overvoltage_v, surface_lag

_END_SOC = 0.06  # a cell that is surely this near an end anchors the pack
_FOOT_SOC = 0.08  # the same at empty, where the curves of real cells lie further apart
_FULL_SIGMA, _EMPTY_SIGMA = 0.003, 0.005
_LARGEST_LAG = 0.02  # at room temperature, a charge at 0.4 C or a discharge at 2 C
_LIGHT_LAG = 0.004
_LAG_BIAS = 0.5  # the share of the surface lag that an anchor is corrected for
# Reaching the cut-off voltage means empty only under such a load and at such a temperature.
_HEAVIEST_CUT_OFF_C = 1.25
_COLDEST_CUT_OFF_C = 10.0

_LEAST_SHARE = 0.02
_CREDIT_TRAVEL = 0.1
_CREDIT_S = 3 * HOUR_S
_BLEED_DRIFT = 0.004  # of SOC, per square root of an hour
_HEADROOM_S = 30 * DAY_S

_SURPRISE_SOC = 0.03
_SURPRISE_SIGMAS = 2.5
_LARGEST_STRETCH = 3.0
_WIDEST = (
    (SOC, 1.0),
    (GAIN, bank.WIDEST_GAIN_SIGMA),
    (OFFSET, bank.OFFSET_SIGMA_C),
    (HIDDEN, bank.HIDDEN_SIGMA),
    (HIDDEN + 1, bank.HIDDEN_SIGMA),
)

_RESTED_S = 1800.0
_RESTED_SIGMA = 0.06  # on a plateau a rested voltage says less than this, and is no anchor


@step
def soc_range(model: Record, rested_v: float, noise: float) -> tuple[float, float, float]:
    """The SOC that a rested voltage of variance `noise` suggests, and the two-sigma bounds below and above it."""
    soc, sigma_v, _ = point_at(model, rested_v)
    reach_v = 2 * math.sqrt(sigma_v**2 + noise)
    return soc, soc_at(model, rested_v - reach_v), soc_at(model, rested_v + reach_v)


@step
def _find_full(pack: Record, model: Record, highest_v: float, noise: float, lag: float) -> tuple[int, float, float]:
    load_v, _ = overvoltage_v(pack, model, 1.0)
    highest_v -= tables_at(model, 1.0, pack.circuit.temperature_c)[HYSTERESIS]  # a full cell was last charged
    # A discharge can only lower the voltage, so the test leaves its overvoltage in.
    _, surely, _ = soc_range(model, highest_v - max(load_v, 0.0), noise if load_v > 0 else 0.0)
    pack.headroom = max(pack.headroom, surely - max(lag, 0.0) - LIMIT_SOC)
    soc, low, high = soc_range(model, highest_v - load_v, noise)
    return FULL if surely > 1 - _END_SOC else NO_ANCHOR, soc, math.hypot((high - low) / 4, _FULL_SIGMA)


@step
def _find_empty(pack: Record, model: Record, lowest_v: float, noise: float, lag: float) -> tuple[int, float, float]:
    load_c = -min(pack.window.drive[SERIES], pack.window.drive[RC_8S])
    moderate = load_c < _HEAVIEST_CUT_OFF_C and pack.circuit.temperature_c > _COLDEST_CUT_OFF_C
    if lowest_v <= model.empty_v and moderate:
        return EMPTY, 0.0, _EMPTY_SIGMA
    load_v, _ = overvoltage_v(pack, model, _END_SOC)
    hysteresis_v = tables_at(model, _END_SOC, pack.circuit.temperature_c)[HYSTERESIS]
    soc, low, high = soc_range(model, lowest_v - load_v + hysteresis_v, noise)
    is_empty = high < _FOOT_SOC and abs(lag) < _LIGHT_LAG
    return EMPTY if is_empty else NO_ANCHOR, soc, math.hypot((high - low) / 4, _EMPTY_SIGMA)


@step
def find(pack: Record, model: Record, lowest_v: float, highest_v: float) -> tuple[int, float, float]:
    """Whether the highest cell is full or the lowest empty: the kind of anchor, that cell's SOC, and its sigma.

    A charge anchors only as its current tails off, and a cold cell that a load drags to its limit does not.
    """
    noise, lag = (model.overvoltage_sigma * pack.window.stress_v) ** 2, surface_lag(pack)
    kind, soc, sigma = _find_full(pack, model, highest_v, noise, lag)
    if kind == NO_ANCHOR:
        kind, soc, sigma = _find_empty(pack, model, lowest_v, noise, lag)
    # The cut-off is what empty means, so the lag does not shift it, and matters only as loads differ.
    soc, sigma = (soc - _LAG_BIAS * lag, math.hypot(sigma, lag)) if soc > 0 else (soc, math.hypot(sigma, lag / 2))
    return kind if abs(lag) < _LARGEST_LAG else NO_ANCHOR, soc, sigma


@step
def fits_median(pack: Record, model: Record, soc: float, median_v: float) -> bool:
    """Whether the median cell's own voltage allows this SOC. One stray cell at its limit must not move the rest."""
    load_v, hysteresis_v = overvoltage_v(pack, model, soc)
    _, low, high = soc_range(model, median_v - load_v - hysteresis_v, load_variance(pack, model))
    return low - _END_SOC < soc < high + _END_SOC


@step
def fade_credit(pack: Record) -> None:
    pack.anchor_credit *= math.exp(-pack.window.travel / _CREDIT_TRAVEL - pack.window.elapsed_s / _CREDIT_S)
    pack.headroom *= math.exp(-pack.window.elapsed_s / _HEADROOM_S)


@step
def allow_bleed(pack: Record) -> None:
    """While the pack is held full, some of the charge that is counted goes to the balancer."""
    for index in range(HYPOTHESES):
        gaussian.widen(pack.hypotheses[index], SOC, _BLEED_DRIFT**2 * pack.window.elapsed_s / HOUR_S)


@step
def fresh_share(pack: Record, sigma: float) -> float:
    """How much of an anchor is news: one visit to an end counts once, at its best precision."""
    share = 1 - pack.anchor_credit * sigma * sigma
    return share if share >= _LEAST_SHARE else 0.0


@step
def _admit_surprise(pack: Record, soc: float, variance: float) -> None:
    """An anchor far outside the error bar shows that the count was trusted too much: widen all that it rests on."""
    summary = pack.summary
    needed = ((soc - summary.soc) / _SURPRISE_SIGMAS) ** 2 - variance
    if needed <= summary.soc_variance or abs(soc - summary.soc) < _SURPRISE_SOC:
        return
    factor = min(math.sqrt(needed / summary.soc_variance), _LARGEST_STRETCH)
    bank.merge(pack)
    first = pack.hypotheses[0]
    for slot, widest in _WIDEST:
        gaussian.stretch(first, slot, gaussian.clip(widest / math.sqrt(gaussian.variance(first, slot)), 1.0, factor))
    # What the stretch leaves unexplained is put down to charge that went unseen.
    bank.spread(pack, max(needed - gaussian.variance(first, SOC), 0.0), 0.0)


@step
def apply(pack: Record, kind: int, soc: float, sigma: float, share: float) -> None:
    """Correct the bank by an anchor that puts the median cell at `soc`."""
    variance = sigma * sigma / share
    _admit_surprise(pack, soc, variance)
    gain, offset = bank.moments(pack, GAIN), bank.moments(pack, OFFSET)
    bank.measure(pack, SOC, soc, variance)
    # Arriving at an end tells of the capacity and the sensor. Staying there tells only of the curve's tip, and of
    # the balancer, whose bleed would pass for an offset.
    stayed = min(pack.anchor_credit * ARRIVED_SIGMA**2, 1.0)
    bank.take_back(pack, GAIN, gain, stayed)
    bank.take_back(pack, OFFSET, offset, stayed)
    pack.anchor_credit += 1 / variance
    circuit.settle_at_end(pack.circuit, 1.0 if kind == FULL else -1.0)
    record(pack, kind, soc, sigma)


@step
def note_rest(pack: Record, model: Record) -> None:
    """Name a long rest as the last anchor. The voltage correction has already drawn on it."""
    soc = pack.summary.soc
    if pack.circuit.rest_s >= _RESTED_S and _END_SOC < soc < 1 - _END_SOC:
        _, low, high = soc_range(model, curve_at(model, soc)[0], load_variance(pack, model))
        if (high - low) / 4 < _RESTED_SIGMA:
            record(pack, RESTED, soc, (high - low) / 4)


@step
def record(pack: Record, kind: int, soc: float, sigma: float) -> None:
    pack.anchor_kind, pack.anchor_time_s = kind, pack.sensor.time_s
    pack.anchor_soc, pack.anchor_sigma = soc, sigma
    pack.sensor.unseen_variance = 0.0
