"""Anchors: moments when the voltage alone fixes the SOC, whatever the shape of the curve in between."""

import math

import numpy as np

from packwatch.server.estimation.aekf import bank, circuit, gaussian
from packwatch.server.estimation.aekf.compiling import Record, compiled
from packwatch.server.estimation.aekf.gaussian import at
from packwatch.server.estimation.aekf.model import TERMS, curve_at, soc_at
from packwatch.server.estimation.aekf.state import (
    EMPTY,
    FULL,
    GAIN,
    HIDDEN,
    HOUR_S,
    NO_ANCHOR,
    OFFSET,
    RESTED,
    SLOTS,
    SOC,
)
from packwatch.server.estimation.aekf.voltage import load_variance, overvoltage_v

_END_SOC = 0.06  # a cell that is surely this near an end anchors the pack
_LEAST_SHARE = 0.02
_CREDIT_TRAVEL = 0.1
_CREDIT_S = 3 * HOUR_S
_SURPRISE_SIGMAS = 2.5
_WIDEST_GAIN_SIGMA = 0.15

_RESTED_S = 1800.0
_RESTED_SIGMA = 0.06  # on a plateau a rested voltage says less than this, and is no anchor


@compiled
def soc_range(model: Record, rested_v: float, load_variance_v2: float) -> tuple[float, float, float]:
    """The SOC that a rested voltage suggests, and the two-sigma bounds below and above it."""
    soc = soc_at(model, rested_v)
    reach_v = 2 * math.sqrt(curve_at(model, soc)[1] ** 2 + load_variance_v2)
    return soc, soc_at(model, rested_v - reach_v), soc_at(model, rested_v + reach_v)


@compiled
def find(pack: Record, model: Record, lowest_v: float, highest_v: float) -> tuple[int, float, float]:
    """Whether the highest cell is full or the lowest empty: the kind of anchor, that cell's SOC, and its sigma.

    The overvoltage is taken off first. So a charge anchors as its current tails off, and a cold cell that a heavy
    load drags to its limit does not.
    """
    table, noise = np.empty(TERMS), load_variance(pack, model)
    load_v, hysteresis_v = overvoltage_v(pack, model, 1.0, table)
    # Only a charge can lift the voltage, so under discharge the overvoltage is not needed as evidence.
    soc, low, high = soc_range(model, highest_v - load_v - hysteresis_v, noise)
    if low > 1 - _END_SOC and load_v > -curve_at(model, 1.0)[1] * model.p[21]:
        return FULL, soc, math.hypot((high - low) / model.p[22], model.p[20])
    load_v, hysteresis_v = overvoltage_v(pack, model, _END_SOC / 2, table)
    soc, low, high = soc_range(model, lowest_v - load_v - hysteresis_v, noise)
    if high < _END_SOC:
        return EMPTY, soc, math.hypot((high - low) / 3, model.p[23])
    return NO_ANCHOR, 0.0, 1.0


@compiled
def fade_credit(pack: Record) -> None:
    pack.anchor_credit *= math.exp(-pack.window.travel / _CREDIT_TRAVEL - pack.window.elapsed_s / _CREDIT_S)


@compiled
def fresh_share(pack: Record, sigma: float) -> float:
    """How much of an anchor is news: one visit to an end counts once, at its best precision."""
    share = 1 - pack.anchor_credit * sigma * sigma
    return share if share >= _LEAST_SHARE else 0.0


@compiled
def _admit_surprise(pack: Record, soc: float, sigma: float) -> None:
    """An anchor far outside the error bar shows that the count was trusted too much: widen all that it rests on."""
    summary = pack.summary
    needed = ((soc - summary.soc) / _SURPRISE_SIGMAS) ** 2 - sigma * sigma
    if needed <= summary.soc_variance:
        return
    factor = math.sqrt(needed / summary.soc_variance)
    bank.merge(pack)
    first = pack.hypotheses[0]
    granted = factor
    for slot, widest in ((OFFSET, bank.OFFSET_SIGMA_C), (HIDDEN, bank.HIDDEN_SIGMA), (GAIN, _WIDEST_GAIN_SIGMA)):
        allowed = max(1.0, min(factor, widest / math.sqrt(gaussian.variance(first, slot))))
        gaussian.stretch(first, slot, allowed)
    gaussian.stretch(first, SOC, min(granted, 3.0))
    bank.spread(pack, max(needed - gaussian.variance(first, SOC), 0.0), 0.0)


@compiled
def apply(pack: Record, kind: int, soc: float, sigma: float, share: float) -> None:
    """Correct the bank by an anchor that puts the median cell at `soc`."""
    _admit_surprise(pack, soc, sigma / math.sqrt(share))
    # An anchor may lie between or beyond narrow hypotheses, so it is applied to their sum.
    bank.merge(pack)
    first, cross = pack.hypotheses[0], np.empty(SLOTS)
    for slot in range(SLOTS):
        cross[slot] = first.cov[at(SOC, slot)]
    gaussian.correct(first, cross, soc - first.mean[SOC], cross[SOC] + sigma * sigma / share)
    bank.spread(pack, 0.0, 0.0)
    bank.regroup(pack)
    pack.anchor_credit += share / (sigma * sigma)
    circuit.settle_at_end(pack.circuit, 1.0 if kind == FULL else -1.0)
    record(pack, kind, soc, sigma)


@compiled
def note_rest(pack: Record, model: Record) -> None:
    """Name a long rest as the last anchor. The voltage correction has already drawn on it."""
    soc = pack.summary.soc
    if pack.circuit.rest_s >= _RESTED_S and _END_SOC < soc < 1 - _END_SOC:
        _, low, high = soc_range(model, curve_at(model, soc)[0], load_variance(pack, model))
        if (high - low) / 4 < _RESTED_SIGMA:
            record(pack, RESTED, soc, (high - low) / 4)


@compiled
def record(pack: Record, kind: int, soc: float, sigma: float) -> None:
    pack.anchor_kind, pack.anchor_time_s = kind, pack.sensor.time_s
    pack.anchor_soc, pack.anchor_sigma = soc, sigma
    pack.sensor.unseen_variance = 0.0
