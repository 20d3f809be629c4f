"""All that is computed from one device's readings in order, and can be saved and resumed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import msgspec

from packwatch.devices.calibration import Calibration
from packwatch.devices.profile import parse_profile
from packwatch.devices.series import Floats
from packwatch.server.estimation.aekf import Aekf, AekfReport
from packwatch.server.estimation.findings import Finding, diagnose
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pipeline import Pipeline, Sheet
from packwatch.server.estimation.rollup import Bucket, Rollups
from packwatch.server.estimation.usage import Usage, UsageReport
from packwatch.server.fleet.models import Device

COUNTING, DEFAULT = "cc", "aekf"


@dataclass(frozen=True, slots=True)
class Setup:
    """A device's settings, as the worker needs them."""

    pk: int
    id: str
    pack: Pack
    calibration: Calibration
    methods: tuple[str, ...] = (DEFAULT, COUNTING)  # the chosen one first
    compare: tuple[str, ...] = ()
    fits: tuple[tuple[float, str], ...] = ()  # each profile's file, with the time after which it serves; oldest first
    estimate_topic: str | None = None

    @classmethod
    def of(cls, device: Device, fits: Sequence[tuple[float, str]]) -> "Setup":
        # Whichever method gives the SOC, counting is shown beside it, and only aekf knows the cells and their health.
        methods = tuple(dict.fromkeys((device.method, COUNTING, DEFAULT, *device.compare)))
        topic = f"{device.topic_prefix}/down/estimate" if device.publish_estimate else None
        pack, compare = device.pack(), tuple(device.compare)
        return cls(device.pk, device.id, pack, device.calibration, methods, compare, tuple(fits), topic)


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


class Tracker:
    def __init__(self, setup: Setup, cursor_s: float = -math.inf, states: Mapping[str, Floats] | None = None) -> None:
        self.cursor_s = cursor_s  # it has taken in every reading up to and including this time
        self.unsaved_rows, self.saved_s = 0, cursor_s
        self._setup = setup
        self._fits_passed = sum(after_s < cursor_s for after_s, _ in setup.fits)
        self._use_profile(states)
        self.rollups = Rollups(setup.pack.cells, states["rollups"].copy() if states else None)
        self._usage = Usage(setup.pack, states["usage"].copy() if states else None)

    @property
    def states(self) -> dict[str, Floats]:
        return self._pipeline.states | {"rollups": self.rollups.state, "usage": self._usage.state}

    @property
    def soh_pct(self) -> float:
        """Without a current there is no telling."""
        return self._aekf.soh_pct if self._usage.has_current else math.nan

    def estimate(self, sheet: Sheet, start: int, stop: int) -> None:
        time_s, fits = sheet.series.time_s, self._setup.fits
        if self.saved_s == -math.inf:  # counted from its first reading, so that a new fleet is not saved all at once
            self.saved_s = time_s.item(start)
        self.cursor_s = time_s.item(stop - 1)
        self.unsaved_rows += stop - start
        while self._fits_passed < len(fits) and fits[self._fits_passed][0] < self.cursor_s:
            switch = start + int(time_s[start:stop].searchsorted(fits[self._fits_passed][0], "right"))
            self._pipeline.advance(sheet, start, switch)
            self._fits_passed, start = self._fits_passed + 1, switch
            self._use_profile(self._pipeline.states)
        self._pipeline.advance(sheet, start, stop)

    def tally(self, time_s: Floats, rows: Floats, start: int, stop: int) -> list[Bucket]:
        """Take in the `rollup.samples` of the rows just estimated, and return the buckets that they close."""
        self._usage.advance(time_s, rows, start, stop)
        return self.rollups.advance(time_s, rows, start, stop)

    def report(self) -> Report:
        cells, chosen = self._aekf.report(), self._pipeline.methods[0]
        usage = self._usage.report(cells.usable_capacity_ah)
        findings = diagnose(cells, usage, self._usage, self._setup.calibration, self._setup.methods[0])
        own = chosen.report() if chosen is not self._aekf and hasattr(chosen, "report") else None
        return Report(cells, usage, findings, self._pack.profile.source, own)

    def _use_profile(self, states: Mapping[str, Floats] | None) -> None:
        setup = self._setup
        self._pack = setup.pack
        if self._fits_passed:
            self._pack = replace(setup.pack, profile=parse_profile(setup.fits[self._fits_passed - 1][1]))
        self._pipeline = Pipeline(self._pack, setup.methods, setup.calibration, states)
        self._aekf = cast(Aekf, self._pipeline.methods[setup.methods.index(DEFAULT)])
