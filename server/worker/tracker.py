"""All that is computed from one device's readings in order, and can be saved and resumed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import msgspec

from packwatch.devices.calibration import Calibration
from packwatch.devices.series import Floats
from packwatch.server.estimation.aekf import Aekf
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pipeline import Pipeline, Sheet
from packwatch.server.estimation.rollup import Rollups
from packwatch.server.fleet.models import Device

COUNTING, DEFAULT = "cc", "aekf"


@dataclass(frozen=True, slots=True)
class Setup:
    """A device's settings, as the worker needs them."""

    pk: int
    id: str
    pack: Pack
    calibration: Calibration
    methods: tuple[str, ...]  # the chosen one first
    estimate_topic: str | None

    @classmethod
    def of(cls, device: Device) -> "Setup":
        # Whichever method gives the SOC, counting is shown beside it, and only aekf knows the cells and their health.
        methods = tuple(dict.fromkeys((device.method, COUNTING, DEFAULT)))
        topic = f"{device.topic_prefix}/down/estimate" if device.publish_estimate else None
        return cls(device.pk, device.id, device.pack(), device.calibration, methods, topic)


class Tracker:
    def __init__(self, setup: Setup, cursor_s: float = -math.inf, states: Mapping[str, Floats] | None = None) -> None:
        self.cursor_s = cursor_s  # it has taken in every reading up to and including this time
        self.unsaved_rows = 0
        self.pipeline = Pipeline(setup.pack, setup.methods, setup.calibration, states)
        self.rollups = Rollups(setup.pack.cells, states["rollups"].copy() if states else None)
        self.aekf = cast(Aekf, self.pipeline.methods[setup.methods.index(DEFAULT)])

    @property
    def states(self) -> dict[str, Floats]:
        return self.pipeline.states | {"rollups": self.rollups.state}

    @property
    def soh_pct(self) -> float:
        return self.aekf.soh_pct

    def advance(self, sheet: Sheet, start: int, stop: int) -> None:
        self.pipeline.advance(sheet, start, stop)
        self.cursor_s = sheet.series.time_s.item(stop - 1)
        self.unsaved_rows += stop - start

    def report(self) -> dict[str, Any]:
        return cast(dict[str, Any], msgspec.to_builtins(self.aekf.report()))
