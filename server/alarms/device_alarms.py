"""All that watches one device's readings, and the alarms that it has open."""

import math
from collections.abc import Iterable
from dataclasses import replace

from packwatch.devices.series import Floats
from packwatch.server.alarms.bms_faults import BmsFaults
from packwatch.server.alarms.evaluator import RuleEvaluator
from packwatch.server.alarms.kinds import Condition, Kind
from packwatch.server.alarms.late_readings import episodes
from packwatch.server.alarms.lead_acid import LeadAcid
from packwatch.server.alarms.measures import CHECKS, EVERY_CELL, HIGHEST, LOWEST, SOME_CELL
from packwatch.server.alarms.probes import Probes
from packwatch.server.alarms.rules import Rules
from packwatch.server.alarms.shunt import ShuntSilence
from packwatch.server.alarms.writer import AlarmWriter
from packwatch.server.clock import from_unix
from packwatch.server.estimation.screen import Flags
from packwatch.server.registry.equipment import gives_voltage
from packwatch.server.registry.models import Device
from packwatch.server.store.columns import Batch

FROM_READINGS = {kind for kind, _ in CHECKS} | {Kind.BMS_FAULT}
UNNUMBERED: dict[int | None, str] = {
    HIGHEST: "The highest cell",
    LOWEST: "The lowest cell",
    EVERY_CELL: "Every cell",
    SOME_CELL: "A cell",
}


class DeviceAlarms:
    """It sees each reading once, in order, and is never rewound. So a recomputation raises nothing."""

    def __init__(self, device: Device, rules: Rules, standing: Iterable[Condition], timers: Floats | None) -> None:
        if not gives_voltage(device):  # that would pass for a BMS that does not answer
            rules = {**rules, Kind.BMS_NOT_ANSWERING: replace(rules[Kind.BMS_NOT_ANSWERING], enabled=False)}
        self.rules = rules
        self.open = {condition.key: condition for condition in standing if condition.kind in FROM_READINGS}
        self.lag_s = 0.0  # of the node's clock, so that alarms are dated by the server's
        self.timers_saved = timers is not None
        self._device, self._capacity_ah = device.pk, device.capacity_ah
        self._lead_acid = LeadAcid(device.equalise_v or math.nan) if device.chemistry == "lead-acid" else None
        self._block_cells = 1
        self.evaluator = self._new_evaluator(self.open.values(), timers)
        self._faults = BmsFaults(rules[Kind.BMS_FAULT], self.open.values(), device.ignored_faults)
        self._probes = Probes(rules[Kind.SENSOR_FAULT], device.probe_names, self.open.values())
        self._probes.forget(device.ignored_probes)
        self.shunt = ShuntSilence(rules[Kind.SENSOR_FAULT], self.open.values()) if device.current_from else None
        self._in_step = not self.open  # a changed rule may have ended an alarm, which no reading would show

    def observe(
        self, alarm_writer: AlarmWriter, batch: Batch, rows: Floats, flags: Flags, start: int, stop: int
    ) -> None:
        time_s = batch.series.time_s
        if batch.block_cells and (size := batch.block_cells.get(self._device)) and size != self._block_cells:
            self._block_cells = size
            self.evaluator = self._new_evaluator(self.open.values(), self.evaluator.state)
        if not self._in_step:
            self.record(alarm_writer, time_s.item(start))
        for at_s in self._probes.advance(time_s, batch.probes_c, rows, start, stop):
            self.record(alarm_writer, at_s)
        for at_s in self.evaluator.advance(time_s, rows, batch.relays, flags, start, stop):
            self.record(alarm_writer, at_s)
        for at_s in self._faults.advance(time_s, batch.faults, start, stop):
            self.record(alarm_writer, at_s)

    def observe_shunt(self, alarm_writer: AlarmWriter, at_s: float, flags: int) -> None:
        """Of a live reading."""
        if self.shunt and self.shunt.take(at_s, flags):
            self.record(alarm_writer, at_s)

    def look_back(
        self, alarm_writer: AlarmWriter, batch: Batch, rows: Floats, flags: Flags, start: int, stop: int, since_s: float
    ) -> None:
        """Go over replayed rows, among which those from `since_s` on may be new."""
        time_s = batch.series.time_s
        list(self._probes.copy().advance(time_s, batch.probes_c, rows, start, stop))
        for condition, raised_s, cleared_s in episodes(
            self._new_evaluator(), time_s, rows, batch.relays, flags, start, stop
        ):
            if raised_s >= since_s:
                alarm_writer.missed(self._device, self._placed(condition), from_unix(raised_s), from_unix(cleared_s))

    def record(self, alarm_writer: AlarmWriter, at_s: float) -> None:
        """Write down what differs from the open alarms, a worse value included."""
        self._in_step, at = True, from_unix(at_s + self.lag_s)
        found = (
            *map(self._placed, self.evaluator.conditions()),
            *self._probes.conditions(),
            *self._faults.conditions(),
        )
        found += tuple(self.shunt.conditions()) if self.shunt else ()
        now = {condition.key: condition for condition in found}
        for key in self.open.keys() - now.keys():
            alarm_writer.ends(self._device, key, at)
        for key, condition in now.items():
            if key in self.open and condition.is_within_limit:  # it keeps the limit that it was raised by
                now[key] = replace(condition, limit=self.open[key].limit)
            if self.open.get(key) != now[key]:
                alarm_writer.stands(self._device, now[key], at)
        self.open = now

    def _new_evaluator(self, standing: Iterable[Condition] = (), state: Floats | None = None) -> RuleEvaluator:
        by_cell = [replace(each, cell=each.cell * self._block_cells) if each.cell else each for each in standing]
        return RuleEvaluator(self.rules, self._capacity_ah, by_cell, state, self._lead_acid)

    def _placed(self, condition: Condition) -> Condition:
        """With the cell as the node numbers it, which may be as a block or not at all."""
        if condition.cell in UNNUMBERED:
            return replace(condition, cell=None, place=UNNUMBERED[condition.cell])
        if not condition.cell or self._block_cells == 1:
            return condition
        block = (condition.cell - 1) // self._block_cells + 1
        place = f"Block {block}" if condition.value is None else f"The mean cell of block {block}"
        return replace(condition, cell=block, place=place)
