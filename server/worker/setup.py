"""A device's settings as the worker needs them, with the times at which fits and events have changed them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from packwatch.devices.calibration import Calibration
from packwatch.devices.layout import Layout
from packwatch.server.estimation.method import Pack
from packwatch.server.registry.equipment import heater_a_of, layout_of
from packwatch.server.registry.event_kinds import EventKind
from packwatch.server.registry.events import PackEvent, Timeline
from packwatch.server.registry.models import Device
from packwatch.server.store.shunts import Shunt

COUNTING, DEFAULT = "cc", "aekf"
SINGLE_CELLS = Layout(cell_v=3.3, cells_per_block=1)


@dataclass(frozen=True, slots=True)
class Stage:
    """What holds for the readings after a time, and the event that began it, unless that was a fit."""

    after_s: float
    pack: Pack
    calibration: Calibration
    fit: str | None = None  # a profile's file, which serves in place of the pack's
    event: EventKind | None = None
    cell: int | None = None  # that was replaced
    capacity: tuple[float, float] | None = None  # that was measured, and its sigma


@dataclass(frozen=True, slots=True)
class Setup:
    pk: int
    id: str
    pack: Pack  # the present one
    calibration: Calibration
    methods: tuple[str, ...] = (DEFAULT, COUNTING)  # the chosen one first
    compare: tuple[str, ...] = ()
    stages: tuple[Stage, ...] = ()  # oldest first; none if nothing has ever changed
    estimate_topic: str | None = None
    layout: Layout = SINGLE_CELLS
    heater_a: float = 0.0  # the most that a heater draws
    shunt: Shunt | None = None  # then the readings come with a calibrated current, and the calibrations leave it alone
    measures: tuple[int, float] | None = None  # the pack whose shunt this is, and how long a current stands for it
    node: str | None = None  # whose login it shares

    @classmethod
    def of(
        cls,
        device: Device,
        fits: Sequence[tuple[float, str]],
        events: Sequence[PackEvent],
        shunt: Shunt | None = None,
        measured: Device | None = None,
    ) -> "Setup":
        """Each fit is a profile's file, with the time after which it serves."""
        # Whichever method gives the SOC, counting is shown beside it, and only aekf knows the cells and their health.
        methods = tuple(dict.fromkeys((device.method, COUNTING, DEFAULT, *device.compare)))
        topic = f"{device.topic_prefix}/down/estimate" if device.publish_estimate else None
        stages = _stages(Timeline.of(device, events), fits) if fits or events else ()
        if shunt:
            stages = tuple(replace(stage, calibration=stage.calibration.of_voltages()) for stage in stages)
        return cls(
            device.pk,
            device.id,
            device.pack(),
            device.calibration.of_voltages() if shunt else device.calibration,
            methods,
            tuple(device.compare),
            stages,
            topic,
            layout_of(device),
            heater_a_of(device),
            shunt,
            (measured.pk, measured.current_hold_s) if measured else None,
            device.node,
        )

    def of_unknown_start(self) -> "Setup":
        """For a tracker that begins elsewhere than at the device's first reading."""
        stages = tuple(replace(stage, pack=replace(stage.pack, initial_soc_pct=None)) for stage in self.stages)
        return replace(self, pack=replace(self.pack, initial_soc_pct=None), stages=stages)


def _stages(timeline: Timeline, fits: Sequence[tuple[float, str]]) -> tuple[Stage, ...]:
    first, *later = timeline.settings
    stages = [Stage(-math.inf, first.pack(), first.calibration)]
    events = [(event.at.timestamp(), (event, settings)) for event, settings in zip(timeline.events, later, strict=True)]
    changes: list[tuple[float, str | tuple[PackEvent, Device]]] = [*fits, *events]
    for after_s, change in sorted(changes, key=lambda each: each[0]):
        last = stages[-1]
        if isinstance(change, str):
            stages.append(Stage(after_s, last.pack, last.calibration, change))
            continue
        event, settings = change
        stage = Stage(after_s, last.pack, settings.calibration, last.fit, EventKind(event.kind), event.cell)
        if stage.event is EventKind.PACK_REPLACED:
            stage = replace(stage, pack=replace(settings.pack(), initial_soc_pct=None), fit=None)
        elif event.capacity_ah and event.capacity_sigma_ah:
            stage = replace(stage, capacity=(event.capacity_ah, event.capacity_sigma_ah))
        stages.append(stage)
    return tuple(stages)
