"""Follows one capacity test through a pack's readings. No database or clock is involved."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import msgspec
import numpy as np

from packwatch.devices.series import Floats
from packwatch.server.control.capacity_steps import RUNNING, Step
from packwatch.server.estimation.aekf import AekfReport
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.rollup import CHANNELS
from packwatch.server.estimation.usage import GAP_STEPS, HOUR_S, LEAST_GAP_S, SLOWEST_STEP_S

SOC, SIGMA, CURRENT, PACK_V, CELL_MIN, COLDEST, HOTTEST = map(
    CHANNELS.index, ("soc_pct", "soc_sigma_pct", "current_a", "pack_v", "cell_min_v", "coldest_c", "hottest_c")
)

STEP_DECAY = 0.7  # of the node's usual step, with each shorter one
TOP_SIGMA_PCT, BOTTOM_SIGMA_PCT = 3.0, 5.0  # the ends must be known this well
TOP_PCT, FULL_PCT = 95.0, 97.0  # the count may start from the first; the second ends the charge, once it has lasted
ABSORPTION_S = 1800.0
EMPTY_PCT, LOW_PCT = 3.0, 15.0  # the first ends the discharge; the second does once the loads stop
TURN_PCT = 5.0  # a move this large shows that a charge or a discharge has begun
HEAVY_LOAD_C = 0.5  # under more, a low voltage may be a mere sag
IDLE_C = 0.005
STOPPED_S = 900.0  # with no load for this long, the loads have cut out, if the pack is low enough for that
CUT_OUT_PCT = 30.0
UNUSED_S = 12 * HOUR_S  # above it the sun may be feeding them, and an open window closes only after this long
LEAST_DEPTH_PCT = 50.0
MOST_OFFSET_SHARE = 0.3  # of the count
SENSOR_GAIN_SIGMA = 0.01  # no count can show the error of the sensor's own scale


class Point(msgspec.Struct, frozen=True):
    time_s: float
    soc_pct: float
    sigma_pct: float
    drawn_ah: float  # since the top
    cells_v: list[float | None]


class CellShare(msgspec.Struct, frozen=True):
    cell: int
    full_v: float | None
    end_v: float | None
    capacity_ah: float | None
    share_pct: float | None  # of the mean cell's capacity


class Result(msgspec.Struct, frozen=True, kw_only=True):
    start_s: float
    end_s: float
    charge_ah: float
    depth_pct: float
    capacity_ah: float
    sigma_ah: float
    health_pct: float
    current_a: float
    temperature_c: float | None
    lowest_cell: int | None  # at the end
    cells: list[CellShare]


class Progress(msgspec.Struct, kw_only=True):
    """All that a test remembers."""

    step: Step = Step.CHARGE
    note: str = ""
    last_s: float
    usual_step_s: float = SLOWEST_STEP_S
    full_since_s: float | None = None
    top: Point | None = None
    bottom: Point | None = None  # the emptiest well-known point since
    drawn_ah: float = 0.0
    probed_s: float = 0.0
    celsius_s: float = 0.0
    loaded_s: float = 0.0  # when it last gave current, or the discharge began
    low_readings: int = 0  # in a row, at or below the end voltage
    result: Result | None = None


@dataclass(slots=True)
class RunningTest:
    id: int
    pack: Pack
    end_v: float  # the discharge ends when a cell falls to this
    opens_window: bool
    expires_s: float
    progress: Progress

    def advance(self, time_s: Floats, rows: Floats, report: Callable[[], AekfReport | None]) -> None:
        """Take in new rows of `rollup.samples`. The estimator's report is asked for when a result is due."""
        progress = self.progress
        for at_s, sample in zip(time_s.tolist(), rows.tolist(), strict=True):
            if progress.step not in RUNNING:
                return
            if at_s >= self.expires_s:
                progress.step = Step.EXPIRED
            elif at_s > progress.last_s and not math.isnan(sample[CURRENT]):
                is_gap = self._is_gap(at_s - progress.last_s)
                self._count(at_s, sample)
                if progress.step is Step.RECHARGE:
                    self._follow_recharge(at_s, sample, is_gap, report)
                    continue
                if is_gap and progress.top:
                    self._start_again("Readings were missing for a time, so the count has to start from full again.")
                self._follow_charge(at_s, sample)
                if progress.step is Step.DISCHARGE and self._discharge_ends(at_s, sample):
                    self._begin_recharge(report())

    def _is_gap(self, step_s: float) -> bool:
        usual_s = self.progress.usual_step_s
        self.progress.usual_step_s = max(min(step_s, SLOWEST_STEP_S), STEP_DECAY * usual_s)
        return step_s > max(LEAST_GAP_S, GAP_STEPS * usual_s)

    def _begin_recharge(self, report: AekfReport | None) -> None:
        progress = self.progress
        offset = (report.current_offset_a, report.current_offset_sigma_a) if report else (0.0, 0.0)
        self._conclude(*offset, report)
        progress.step, progress.full_since_s = Step.RECHARGE, None
        if self.pack.profile.charge_efficiency_pct < 100:  # what such cells lose in a charge would pass for an offset
            self._finish()

    def _follow_recharge(
        self, at_s: float, sample: list[float], is_gap: bool, report: Callable[[], AekfReport | None]
    ) -> None:
        """From full to full no charge is gained or lost, so what the sensor has counted by then is its offset."""
        progress, top = self.progress, self.progress.top
        assert top and progress.bottom
        if is_gap:
            progress.note = progress.note or "Readings were missing during the recharge, so it was not counted."
            self._finish()
        elif self._has_absorbed(at_s, sample) and sample[SIGMA] <= TOP_SIGMA_PCT:
            point_ah = progress.bottom.drawn_ah / (top.soc_pct - progress.bottom.soc_pct)
            hours = (at_s - top.time_s) / HOUR_S
            excess_ah = (top.soc_pct - sample[SOC]) * point_ah - progress.drawn_ah
            sigma_ah = math.hypot(top.sigma_pct, sample[SIGMA]) * point_ah
            self._conclude(excess_ah / hours, sigma_ah / hours, report())
            self._finish()

    def _finish(self) -> None:
        self.progress.step = Step.DONE if self.progress.result else Step.CANCELLED

    def _conclude(self, offset_a: float, offset_sigma_a: float, report: AekfReport | None) -> None:
        progress = self.progress
        top, bottom = progress.top, progress.bottom
        assert top and bottom
        hours, depth_pct = (bottom.time_s - top.time_s) / HOUR_S, top.soc_pct - bottom.soc_pct
        charge_ah = bottom.drawn_ah + offset_a * hours
        if abs(offset_a * hours) >= MOST_OFFSET_SHARE * bottom.drawn_ah:
            progress.result = None
            progress.note = "The current sensor's offset seems too large beside this load."
            return
        capacity_ah = 100 * charge_ah / depth_pct
        ends = math.hypot(top.sigma_pct, bottom.sigma_pct) / depth_pct
        end_v = [math.inf if volts is None else volts for volts in bottom.cells_v]
        by_cell = len(end_v) > 1 and min(end_v) < math.inf
        progress.note = ""
        progress.result = Result(
            start_s=top.time_s,
            end_s=bottom.time_s,
            charge_ah=charge_ah,
            depth_pct=depth_pct,
            capacity_ah=capacity_ah,
            sigma_ah=capacity_ah * math.hypot(ends, SENSOR_GAIN_SIGMA, offset_sigma_a * hours / charge_ah),
            health_pct=100 * capacity_ah / self.pack.capacity_ah,
            current_a=-charge_ah / hours,
            temperature_c=progress.celsius_s / progress.probed_s if progress.probed_s else None,
            lowest_cell=end_v.index(min(end_v)) + 1 if by_cell else None,
            cells=_shares(top, bottom, capacity_ah, report) if by_cell else [],
        )

    def _start_again(self, why: str) -> None:
        progress = self.progress
        progress.step, progress.note, progress.drawn_ah, progress.low_readings = Step.CHARGE, why, 0.0, 0
        progress.top = progress.bottom = progress.full_since_s = None

    def _count(self, at_s: float, sample: list[float]) -> None:
        progress = self.progress
        step_s, progress.last_s = at_s - progress.last_s, at_s
        if progress.top is None:
            return
        kept = self.pack.profile.charge_efficiency_pct / 100 if sample[CURRENT] > 0 else 1.0
        progress.drawn_ah -= kept * sample[CURRENT] * step_s / HOUR_S
        if progress.step is not Step.RECHARGE and not math.isnan(celsius := (sample[COLDEST] + sample[HOTTEST]) / 2):
            progress.probed_s += step_s
            progress.celsius_s += celsius * step_s

    def _follow_charge(self, at_s: float, sample: list[float]) -> None:
        """The count starts anew whenever the pack is as full as it has been, so a day of sun spoils nothing."""
        progress, soc_pct = self.progress, sample[SOC]
        if sample[SIGMA] <= TOP_SIGMA_PCT and soc_pct >= TOP_PCT:
            topped_up = soc_pct >= FULL_PCT and sample[CURRENT] > 0
            if progress.top is None or topped_up or soc_pct > progress.top.soc_pct:
                progress.drawn_ah = progress.probed_s = progress.celsius_s = 0.0
                progress.top, progress.bottom = self._point(at_s, sample, soc_pct, sample[SIGMA]), None
        absorbed = self._has_absorbed(at_s, sample)
        if progress.step is Step.CHARGE and progress.top and (absorbed or soc_pct <= progress.top.soc_pct - TURN_PCT):
            progress.step, progress.note, progress.loaded_s = Step.DISCHARGE, "", at_s

    def _has_absorbed(self, at_s: float, sample: list[float]) -> bool:
        progress = self.progress
        if progress.full_since_s is None and sample[SOC] >= FULL_PCT and sample[SIGMA] <= TOP_SIGMA_PCT:
            progress.full_since_s = at_s
        return progress.full_since_s is not None and at_s - progress.full_since_s >= ABSORPTION_S

    def _discharge_ends(self, at_s: float, sample: list[float]) -> bool:
        progress, soc_pct, rated_ah = self.progress, sample[SOC], self.pack.capacity_ah
        assert progress.top
        lowest_v = sample[PACK_V] / self.pack.cells if math.isnan(sample[CELL_MIN]) else sample[CELL_MIN]
        telling = soc_pct <= LOW_PCT or sample[CURRENT] >= -HEAVY_LOAD_C * rated_ah
        if not math.isnan(lowest_v):
            progress.low_readings = progress.low_readings + 1 if lowest_v <= self.end_v and telling else 0
        is_low = soc_pct <= LOW_PCT and sample[SIGMA] <= BOTTOM_SIGMA_PCT
        if is_low and (progress.bottom is None or progress.drawn_ah > progress.bottom.drawn_ah):
            progress.bottom = self._point(at_s, sample, soc_pct, sample[SIGMA])
        if progress.low_readings >= 2 and not is_low:
            # The estimate has not seen the end coming. A voltage under load shows too little, so the bar is wide.
            curve = self.pack.profile.ocv
            shown_pct = float(np.interp(lowest_v, curve.voltage_v, curve.soc_pct))
            progress.bottom = self._point(at_s, sample, shown_pct, max(shown_pct, TOP_SIGMA_PCT))
        if sample[CURRENT] < -IDLE_C * rated_ah:
            progress.loaded_s = at_s
        idle_s = at_s - progress.loaded_s
        if progress.bottom is None:
            return self.opens_window and self._ends_unused(at_s, sample, idle_s)
        if progress.top.soc_pct - progress.bottom.soc_pct < LEAST_DEPTH_PCT:
            progress.step = Step.CANCELLED
            progress.note = "A cell reached the under-voltage warning with over half of the charge left."
            return False
        return progress.low_readings >= 2 or progress.bottom.soc_pct <= EMPTY_PCT or idle_s >= STOPPED_S

    def _ends_unused(self, at_s: float, sample: list[float], idle_s: float) -> bool:
        """An inverter may cut out early. Charging must not then wait for a discharge that will never end."""
        progress = self.progress
        assert progress.top
        if idle_s < (STOPPED_S if sample[SOC] <= CUT_OUT_PCT else UNUSED_S):
            return False
        if progress.top.soc_pct - sample[SOC] >= LEAST_DEPTH_PCT and sample[SIGMA] <= BOTTOM_SIGMA_PCT:
            progress.bottom = self._point(at_s, sample, sample[SOC], sample[SIGMA])
            return True
        progress.step = Step.CANCELLED
        progress.note = "The loads stopped before the pack was low enough, so charging was allowed again."
        return False

    def _point(self, at_s: float, sample: list[float], soc_pct: float, sigma_pct: float) -> Point:
        cells_v = [None if math.isnan(volts) else volts for volts in sample[len(CHANNELS) :]]
        return Point(at_s, soc_pct, sigma_pct, self.progress.drawn_ah, cells_v)


def _shares(top: Point, bottom: Point, capacity_ah: float, report: AekfReport | None) -> list[CellShare]:
    """The same charge went through every cell, so the smallest holds the result and the others more in proportion."""
    voltages = list(enumerate(zip(top.cells_v, bottom.cells_v, strict=False), 1))
    if report is None:
        return [CellShare(number, full_v, end_v, None, None) for number, (full_v, end_v) in voltages]
    sizes_ah = [cell.capacity_ah for cell in report.cells]
    least_ah, mean_ah = min(sizes_ah), sum(sizes_ah) / len(sizes_ah)
    return [
        CellShare(number, full_v, end_v, capacity_ah * size_ah / least_ah, 100 * size_ah / mean_ah)
        for (number, (full_v, end_v)), size_ah in zip(voltages, sizes_ah, strict=False)
    ]
