"""All that is computed from one device's readings in order, and can be saved and resumed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import msgspec

from packwatch.devices.profile import parse_profile
from packwatch.devices.series import Floats
from packwatch.server.estimation.aekf import Aekf, AekfReport
from packwatch.server.estimation.findings import Finding, diagnose
from packwatch.server.estimation.history import CapacityMeasurement
from packwatch.server.estimation.pipeline import Pipeline, Sheet
from packwatch.server.estimation.rollup import Bucket, Rollups
from packwatch.server.estimation.usage import Usage, UsageReport
from packwatch.server.registry.event_kinds import EventKind
from packwatch.server.worker.setup import DEFAULT, Setup, Stage

__all__ = ["Report", "Setup", "Tracker"]


@dataclass(frozen=True, slots=True)
class Report:
    cells: AekfReport
    usage: UsageReport
    findings: list[Finding]
    profile_source: str
    method: object  # the chosen method's own report, if it is not aekf and has one

    def as_document(self) -> dict[str, Any]:
        rest = {name: getattr(self, name) for name in ("usage", "findings", "profile_source", "method")}
        return msgspec.structs.asdict(self.cells) | rest


def _at_shunt(finding: Finding, shunt_id: str) -> Finding:
    """The pack's own calibration has no bearing on its shunt's current."""
    if not any(name.startswith("current_") for name in finding.remedy or ()):
        return finding
    advice = f"The current is that of {shunt_id}, so correct the calibration in that device's settings."
    return Finding(finding.code, finding.text, advice)


class Tracker:
    def __init__(self, setup: Setup, cursor_s: float = -math.inf, states: Mapping[str, Floats] | None = None) -> None:
        self.cursor_s = cursor_s  # it has taken in every reading up to and including this time
        self.unsaved_rows, self.saved_s = 0, cursor_s
        self.measured: list[tuple[CapacityMeasurement, float]] = []  # with the rated capacity; for the caller to take
        self._setup = setup
        self._untallied: list[tuple[int, Stage]] = []  # begun by `estimate`, each with its first row
        first, *later = setup.stages or (Stage(-math.inf, setup.pack, setup.calibration),)
        self._ahead = [stage for stage in later if stage.after_s >= cursor_s]
        self._use([first, *later][len(later) - len(self._ahead)], states)
        self.rollups = Rollups(setup.pack.cells, states["rollups"].copy() if states else None)
        self.usage = Usage(self._pack, states["usage"] if states else None)

    @property
    def states(self) -> dict[str, Floats]:
        return self._pipeline.states | {"rollups": self.rollups.state, "usage": self.usage.state}

    @property
    def soh_pct(self) -> float:
        """NaN until it is measured. Without a current there is no telling, nor before a new pack's first reading."""
        return self._aekf.soh_pct if self.usage.has_current and not self._replaced else math.nan

    def estimate(self, sheet: Sheet, start: int, stop: int) -> None:
        time_s = sheet.series.time_s
        if self.saved_s == -math.inf:  # counted from its first reading, so that a new fleet is not saved all at once
            self.saved_s = time_s.item(start)
        self.cursor_s = time_s.item(stop - 1)
        self.unsaved_rows += stop - start
        while self._ahead and self._ahead[0].after_s < self.cursor_s:
            stage = self._ahead.pop(0)
            switch = start + int(time_s[start:stop].searchsorted(stage.after_s, "right"))
            self._pipeline.advance(sheet, start, switch)
            self._take_measurements()
            self._begin(stage)
            self._untallied.append((switch, stage))
            start = switch
        self._pipeline.advance(sheet, start, stop)
        if self._aekf.new_measurements:
            self._take_measurements()

    def tally(self, time_s: Floats, rows: Floats, start: int, stop: int) -> list[Bucket]:
        """Take in the `rollup.samples` of the rows just estimated, and return the buckets that they close."""
        first = start
        while self._untallied:
            switch, stage = self._untallied.pop(0)
            self.usage.advance(time_s, rows, first, switch)
            first = switch
            if stage.event is EventKind.PACK_REPLACED:
                self.usage = self.usage.of_new_pack(stage.pack)
            elif stage.event is EventKind.SENSOR_CHANGED:
                self.usage.forget_sensor()
        self.usage.advance(time_s, rows, first, stop)
        return self.rollups.advance(time_s, rows, start, stop)

    def report(self) -> Report:
        cells, chosen = self._aekf.report(), self._pipeline.methods[0]
        usage = self.usage.report(cells.usable_capacity_ah)
        findings = diagnose(cells, usage, self.usage, self._calibration, self._setup.methods[0])
        if any(stage.event in (EventKind.PACK_REPLACED, EventKind.SENSOR_CHANGED) for stage in self._ahead):
            findings = []  # they are about what has been taken away since
        if shunt := self._setup.shunt:
            findings = [_at_shunt(finding, shunt.id) for finding in findings]
        if math.isnan(self.soh_pct):
            cells = msgspec.structs.replace(cells, soh_pct=None)
        own = chosen.report() if chosen is not self._aekf and hasattr(chosen, "report") else None
        return Report(cells, usage, findings, self._pack.profile.source, own)

    def _take_measurements(self) -> None:
        self.measured += [(measurement, self._pack.capacity_ah) for measurement in self._aekf.new_measurements]
        self._aekf.new_measurements.clear()

    def _begin(self, stage: Stage) -> None:
        """Forget what the stage's event has made untrue."""
        states = {} if stage.event is EventKind.PACK_REPLACED else self._pipeline.states
        if stage.event is EventKind.SENSOR_CHANGED:
            del states["screen"]
        self._use(stage, states)
        if stage.event is EventKind.SENSOR_CHANGED:
            self._aekf.forget_sensor()
        elif stage.cell and stage.cell <= self._pack.cells:
            self._aekf.forget_cell(stage.cell)
        elif stage.capacity:
            self._aekf.take_capacity(*stage.capacity)

    def _use(self, stage: Stage, states: Mapping[str, Floats] | None) -> None:
        methods = self._setup.methods
        self._pack = replace(stage.pack, profile=parse_profile(stage.fit)) if stage.fit else stage.pack
        self._calibration = stage.calibration
        self._replaced = any(ahead.event is EventKind.PACK_REPLACED for ahead in self._ahead)
        self._pipeline = Pipeline(self._pack, methods, stage.calibration, states, self._setup.heater_a)
        self._aekf = cast(Aekf, self._pipeline.methods[methods.index(DEFAULT)])
