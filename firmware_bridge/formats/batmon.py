"""batmon-ha, which reads a BMS over Bluetooth: one value per topic, left out for a while if it has not changed."""

import json
import re
from dataclasses import replace
from functools import partial

from packwatch.devices.reading import Reading
from packwatch.devices.validation import MAX_FAULTS
from packwatch.firmware_bridge.formats.base import NO_TLS, RELAYS, Access, Clue, Format, Options, Order, Snippet, Wiring
from packwatch.firmware_bridge.formats.decoder import Route
from packwatch.firmware_bridge.formats.held import HeldRounds, has_cells, is_electrical
from packwatch.firmware_bridge.formats.payloads import is_cell, number, truth
from packwatch.firmware_bridge.formats.rounds import (
    CELL_MAX_V,
    CELL_MIN_V,
    CURRENT_A,
    PACK_V,
    PROBES,
    SOC_PCT,
    Values,
    cell_slot,
    probe_slot,
)

UNCHANGED_S = 12.0  # a value that stays the same is withheld for 10 s
CELLS_WITHIN_S = 7.0  # it asks the BMS for the cells only after it has published the rest
SAME_BURST_S = 0.05  # less than a write to the BMS takes
SLOTS = {"soc/total_voltage": PACK_V, "soc/current": CURRENT_A, "soc/soc_percent": SOC_PCT}
SLOTS |= {"cell_voltages/min": CELL_MIN_V, "cell_voltages/max": CELL_MAX_V}

_NUMBERED = re.compile(r"(cell_voltages|temperatures)/(\d{1,3})")
_TOPIC = re.compile(r"(.+)/(?:soc/total_voltage|cell_voltages/(\d{1,3}))")


class BatmonDecoder(HeldRounds):
    quiet_s = 0.7  # it can report every second

    def __init__(self, cells: int) -> None:
        super().__init__(cells)
        self._claimed: dict[str, tuple[bool | None, float]] = {}

    def route(self, leaf: str) -> Route:
        kind, _, name = leaf.partition("/")
        if match := _NUMBERED.fullmatch(leaf):
            return cell_slot(match[2]) if kind == "cell_voltages" else probe_slot(match[2])
        if kind == "switch" and name in RELAYS:
            return partial(self._on_switch, name)
        if kind == "alarm" or leaf == "problem":
            return partial(self._on_fault, name or kind)
        return SLOTS.get(leaf)

    def goes_on(self, slot: int | None, silence_s: float) -> bool:
        return silence_s <= CELLS_WITHIN_S and not has_cells(self.values) and (slot is None or slot <= PROBES)

    def is_complete(self) -> bool:
        return has_cells(self.values) and super().is_complete()

    def hold_s(self, slot: int, period_s: float) -> float:
        """Before version 2.08, temperatures come only every 30 s."""
        return UNCHANGED_S + CELLS_WITHIN_S if is_electrical(slot) else super().hold_s(slot, period_s)

    def assemble_whole(self, fresh: Values, whole: Values) -> Reading | None:
        for relay, (closed, at_s) in list(self._claimed.items()):
            if at_s <= self.first_s:
                self.closed[relay] = closed
                del self._claimed[relay]
        return super().assemble_whole(fresh, whole)

    def _on_switch(self, relay: str, payload: bytes, at_s: float) -> None:
        """A request is echoed on this topic. If the BMS did not follow, the next round says so, and else nothing."""
        if self.in_round(at_s) and at_s - self.last_s <= SAME_BURST_S:
            self.closed[relay] = truth(payload)
            self._claimed.pop(relay, None)
        else:
            self._claimed[relay] = (truth(payload), at_s)

    def _on_fault(self, fault: str, payload: bytes, at_s: float) -> None:
        self.in_round(at_s)
        others = {*self.faults} - {fault}
        self.faults = sorted(others | {fault} if truth(payload) else others)[:MAX_FAULTS]


class Batmon(Format[Options]):
    name = "batmon-ha"
    title = "batmon-ha"
    limits = (
        "It has one login for all its batteries. Enrol the others with this one as their node.",
        "It has no TLS.",
        "It does not subscribe again after the broker restarts, so commands then expire until you restart it.",
        "Set invert_current to true, as the add-on does, or else flip the sign here.",
        "It has no last will, so a lost node is noticed only by its silence.",
    )
    leaves = ("+", "+/+")
    options_type = Options

    def roots(self, prefix: str) -> tuple[str, ...]:
        """It makes `bat_2` of the alias `bat-2`."""
        return tuple(dict.fromkeys((prefix, re.sub(r"[^\w./]", "_", prefix))))

    def claims(self, prefix: str) -> tuple[str, ...]:
        return *self.roots(prefix), *map(_switches, self.roots(prefix))

    def may_subscribe(self, prefix: str) -> tuple[str, ...]:
        return tuple(f"{_switches(root)}/+/set" for root in self.roots(prefix))

    def decoder(self, wiring: Wiring[Options]) -> BatmonDecoder:
        return BatmonDecoder(wiring.cells)

    def command(self, wiring: Wiring[Options], order: Order) -> tuple[str, bytes]:
        return f"{_switches(wiring.prefix)}/{order.relay}/set", b"ON" if order.closed else b"OFF"

    def commands(self, wiring: Wiring[Options], order: Order) -> list[tuple[str, bytes]]:
        return [self.command(replace(wiring, prefix=root), order) for root in self.roots(wiring.prefix)]

    def snippets(self, wiring: Wiring[Options], access: Access) -> list[Snippet]:
        settings = {
            # It takes what follows the last colon for a port, also in an IPv6 address.
            "mqtt_broker": f"{access.host}:{access.port}" if ":" in access.host else access.host,
            "mqtt_port": access.port,  # without it, the add-on takes the port of Home Assistant's broker
            "mqtt_user": access.username,
            "mqtt_password": access.key,
            "invert_current": True,
        }
        lines = [f"{name}: {json.dumps(value)}" for name, value in settings.items()]
        return [
            Snippet(
                "batmon-ha options", "In the add-on's configuration." + f" {NO_TLS}" * access.tls, "\n".join(lines)
            ),
            Snippet("The battery's alias", "In its entry under devices.", f"alias: {json.dumps(wiring.prefix)}"),
        ]

    def recognise(self, topic: str, payload: bytes) -> Clue | None:
        match = _TOPIC.fullmatch(topic)
        return Clue(match[1], int(match[2] or 0) if is_cell(number(payload)) else 0) if match else None


def _switches(prefix: str) -> str:
    return f"homeassistant/switch/{prefix.replace('/', '_')}"
