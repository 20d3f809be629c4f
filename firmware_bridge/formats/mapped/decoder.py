"""Reads any source by the rules of a mapping."""

import math
from functools import partial
from typing import NamedTuple

from packwatch.devices.reading import MAX_CELLS, MAX_PROBES, Reading
from packwatch.devices.validation import MAX_FAULT_LENGTH, MAX_FAULTS
from packwatch.firmware_bridge.formats.decoder import Route, relays_of
from packwatch.firmware_bridge.formats.held import Group, HeldRounds, has_cells, is_electrical
from packwatch.firmware_bridge.formats.mapped.finding import content, find, matcher, state
from packwatch.firmware_bridge.formats.mapped.mapping import MappedOptions, Rule
from packwatch.firmware_bridge.formats.payloads import add_extremes, fault_texts, number
from packwatch.firmware_bridge.formats.rounds import (
    CELL_MAX_V,
    CELL_MIN_V,
    CURRENT_A,
    OWN,
    PACK_V,
    PROBES,
    SOC_PCT,
    Values,
)

CHARGE_A, DISCHARGE_A, CHARGE, DISCHARGE, CHARGING, ALIVE, BALANCING = range(OWN, OWN + 7)
SLOTS = {
    "pack_v": PACK_V,
    "current_a": CURRENT_A,
    "soc_pct": SOC_PCT,
    "cell_min_v": CELL_MIN_V,
    "cell_max_v": CELL_MAX_V,
    "charge_a": CHARGE_A,
    "discharge_a": DISCHARGE_A,
    "charge": CHARGE,
    "discharge": DISCHARGE,
    "charging": CHARGING,
}
LISTS = {"cells_v": (0, MAX_CELLS), "temps_c": (PROBES, MAX_PROBES), "balancing": (BALANCING, MAX_CELLS)}
STATES = ("charge", "discharge", "charging", "balancing")
OLDEST_S = 60.0  # by the field age_s; beyond it the source has lost its BMS
ALIVE_EVERY_S = 10.0  # the least time between readings in which nothing is new
FAULT_HOLD_S = 600.0
UNAVAILABLE = "unavailable"  # the state of any entity that Home Assistant cannot reach


class Bound(NamedTuple):
    """A rule whose topic has matched."""

    position: int
    field: str
    rule: Rule
    levels: list[str]
    captured: str | None


class MappedDecoder(HeldRounds):
    def __init__(self, options: MappedOptions, cells: int) -> None:
        super().__init__(cells)
        self._rules = options.rules()
        self._on_change = options.on_change or options.base.on_change
        self._current_only = options.current_only
        self._is_unsigned = any(field == "charging" for field, _ in self._rules)
        self._holds_s: dict[int, int | None] = {}
        self._seeds: list[tuple[list[Bound], bytes]] = []
        self._seeding: Values | None = None
        self._lengths: dict[int, int] = {}  # by rule, of its last list
        # The rules for temperatures share the slots, so that each probe keeps its place.
        self._probe_rules = [position for position, (field, _) in enumerate(self._rules) if field == "temps_c"]
        self._probes_each = MAX_PROBES // max(len(self._probe_rules), 1)
        self._faults: dict[tuple[int, str | None], tuple[list[str], float]] = {}  # with the time until which they stand
        self._invalid: set[int] = set()  # the rules by which the source has lost its BMS
        self._read_s = -math.inf

    def route(self, leaf: str) -> Route:
        return partial(self._on_message, bound) if (bound := self._bind(leaf)) else None

    def seed(self, leaf: str, payload: bytes) -> None:
        """It counts from the first live message, which shows that the source is there."""
        if self._on_change and len(self._seeds) < MAX_CELLS and (bound := self._bind(leaf)):
            self._seeds.append(([each for each in bound if each.field not in ("online", "alive")], payload))

    def announce(self, online: bool, at_s: float) -> None:
        super().announce(online, at_s)
        if not online:
            self.held.groups.clear()

    def hold_s(self, slot: int, period_s: float) -> float:
        return self._holds_s.get(slot) or super().hold_s(slot, period_s)

    def is_reading(self, fresh: Values, whole: Values) -> bool:
        if any(is_electrical(slot) or slot in (CHARGE_A, DISCHARGE_A, CHARGING) for slot in fresh):
            return True
        # Where values come only on a change, any message shows that the others still hold.
        return (ALIVE in fresh or self._on_change) and abs(self.first_s - self._read_s) >= ALIVE_EVERY_S

    def assemble_whole(self, fresh: Values, whole: Values) -> Reading | None:
        self._faults = {key: fault for key, fault in self._faults.items() if fault[1] >= self.first_s}
        self.faults = list(dict.fromkeys(text for texts, _ in self._faults.values() for text in texts))[:MAX_FAULTS]
        if self._invalid:
            if not self._on_change:  # else what has not changed meanwhile would never come again
                self.held.groups.clear()
            self._read_s = self.first_s
            return Reading(faults=self.faults or None)
        inward_a, outward_a = whole.get(CHARGE_A), whole.get(DISCHARGE_A)
        if whole.get(CURRENT_A) is None and inward_a is not None and outward_a is not None:
            whole[CURRENT_A] = abs(inward_a) - abs(outward_a)
        if self._is_unsigned and (size_a := whole.get(CURRENT_A)):
            whole[CURRENT_A] = {1.0: abs(size_a), 0.0: -abs(size_a), None: None}[whole.get(CHARGING)]
        reading = super().assemble_whole(fresh, whole)
        if reading is None and self._current_only and CURRENT_A in whole:
            reading = Reading(current_a=whole[CURRENT_A], soc_pct=whole.get(SOC_PCT), faults=self.faults or None)
        if reading is None:
            return None
        self._read_s = self.first_s
        if not has_cells(fresh) and not fresh.keys().isdisjoint((CELL_MIN_V, CELL_MAX_V)):  # newer than the cells
            add_extremes(reading, MAX_CELLS + 1, whole.get(CELL_MIN_V), whole.get(CELL_MAX_V))
        reading.relays = relays_of(state(whole.get(CHARGE)), state(whole.get(DISCHARGE)))
        reading.balancing = sorted(slot - BALANCING for slot, on in whole.items() if slot > BALANCING and on) or None
        return reading

    def _bind(self, leaf: str) -> list[Bound]:
        return [
            Bound(
                position, field, rule, rule.path.split(".") if rule.path else [], match[1] if match.lastindex else None
            )
            for position, (field, rule) in enumerate(self._rules)
            if (match := matcher(rule.topic).fullmatch(leaf))
        ]

    def _on_message(self, bound: list[Bound], payload: bytes, at_s: float) -> None:
        if self._seeds:
            self._sow(at_s)
        self.in_round(at_s)
        sent = content(payload)
        found = [
            (each, captured, value) for each in bound for captured, value in find(sent, each.levels, each.captured)
        ]
        values: Values = {}
        for each, captured, value in found:
            self._note_value(values, each, captured, value)
        if self._seeding is not None:
            self._seeding |= values
        else:
            if not self.values.keys().isdisjoint(values):  # one document never spans two readings
                self.flush()
            for slot, amount in values.items():
                self.put(slot, amount, at_s)
        for each, captured, value in found:
            self._note_state(each, captured, value, at_s)

    def _sow(self, at_s: float) -> None:
        seeds, self._seeds, self._seeding = self._seeds, [], {}
        for bound, payload in seeds:
            self._on_message(bound, payload, at_s)
        known = {slot for group in self.held.groups for slot in group.values}
        self.held.groups.append(Group({slot: v for slot, v in self._seeding.items() if slot not in known}, at_s, 0, 0))
        self._seeding = None

    def _note_value(self, values: Values, bound: Bound, captured: str | None, value: object) -> None:
        rule, slots = bound.rule, {}
        if bound.field in SLOTS:
            slots = {SLOTS[bound.field]: value}
        elif bound.field in LISTS and captured is not None:
            slots = self._slot_of(bound, int(captured) - rule.first + 1, value)
        elif bound.field in LISTS:
            # A shorter list, or a word such as "unavailable" in its place, takes back what the last one had.
            items = dict(enumerate(value[:MAX_CELLS] if isinstance(value, list) else [value], 1))
            for n in range(1, max(len(items), self._lengths.get(bound.position, 0)) + 1):
                slots |= self._slot_of(bound, n, items.get(n))
            self._lengths[bound.position] = len(items)
        for slot, sent in slots.items():
            amount = state(sent) if bound.field in STATES else number(sent)
            if amount is None or amount == rule.absent:
                values[slot] = None
            elif bound.field in STATES:
                values[slot] = float(amount == (rule.sign > 0))
            else:
                values[slot] = number(rule.applied(amount))
            self._holds_s[slot] = rule.hold_s

    def _slot_of(self, bound: Bound, n: int, value: object) -> dict[int, object]:
        start, count = LISTS[bound.field]
        if bound.field == "temps_c" and 1 <= n <= self._probes_each:
            n += self._probe_rules.index(bound.position) * self._probes_each
        elif bound.field == "temps_c":
            return {}
        return {start + n: value} if 1 <= n <= count else {}

    def _note_state(self, bound: Bound, captured: str | None, value: object, at_s: float) -> None:
        said = False if value == UNAVAILABLE else state(value)
        is_so = None if said is None else said == (bound.rule.sign > 0)
        if bound.field == "online" and is_so is not None:
            self.announce(is_so, at_s)
        elif bound.field == "faults":
            self._note_fault(bound, captured, value, at_s)
        elif bound.field in ("valid", "age_s"):
            age_s = bound.rule.applied(number(value) or 0.0)
            is_lost = is_so is False if bound.field == "valid" else age_s > OLDEST_S
            (self._invalid.add if is_lost else self._invalid.discard)(bound.position)
            if is_lost and self._seeding is None:
                self.put(ALIVE, None, at_s)
        elif bound.field == "alive" and ALIVE not in self.values:
            self.put(ALIVE, None, at_s)

    def _note_fault(self, bound: Bound, captured: str | None, value: object, at_s: float) -> None:
        name = captured or (bound.levels[-1] if bound.levels else bound.rule.topic.removesuffix("/state"))
        level = number(value)
        if (is_set := state(value)) is not None or level is not None:
            is_set = bool(level) if is_set is None else is_set
            texts = fault_texts(name[-MAX_FAULT_LENGTH:]) if is_set == (bound.rule.sign > 0) else []
        else:
            listed = value[:MAX_FAULTS] if isinstance(value, list) else [value]
            texts = [text[:MAX_FAULT_LENGTH] for item in listed for text in fault_texts(item)][:MAX_FAULTS]
        self._faults.pop((bound.position, captured), None)
        if texts and len(self._faults) < MAX_FAULTS:
            self._faults[bound.position, captured] = (texts, at_s + (bound.rule.hold_s or FAULT_HOLD_S))
