"""The demo's nodes: simulated packs that talk to the real broker, as real nodes do."""

import queue
import ssl
import threading
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

from sqlalchemy import select

from packwatch.devices.simulator import SimulatedPack
from packwatch.firmware_bridge.node_client import Command, NodeClient
from packwatch.server.access.call import Call
from packwatch.server.clock import Clock
from packwatch.server.demo import preparation
from packwatch.server.demo.fleet import HISTORY_S, HOUR_S, DemoPack, demo_packs
from packwatch.server.demo.past import live_past
from packwatch.server.enrolment import service as enrolment
from packwatch.server.errors import Conflict
from packwatch.server.network import host_and_port
from packwatch.server.registry.models import ENROLLED, Device, DeviceStatus

TICK_S = 0.5
STRIDE_S = 12 * HOUR_S  # of the past, simulated at a time
PAST_THINNED_BY = 3  # the past is sent more coarsely, so that the demo fills in seconds
RECENT_S = HOUR_S


@dataclass(frozen=True)
class Assignment:
    pack: DemoPack
    mqtt_url: str
    tls_context: ssl.SSLContext | None
    key: str
    stored_until_s: float


def assign(call: Call) -> list[Assignment]:
    """Keys are never stored, so the nodes get new ones at each start."""
    start_s = preparation.start_s(call.session)
    if start_s is None:
        raise Conflict("this is not the database of a demo")
    statement = select(Device.id, DeviceStatus.reading_ts).outerjoin(DeviceStatus, DeviceStatus.device == Device.pk)
    rows = call.session.execute(statement.where(ENROLLED, Device.simulated))
    stored_s = {device_id: ts.timestamp() if ts else 0.0 for device_id, ts in rows}
    broker = call.broker
    url = f"{'mqtts' if broker.tls else 'mqtt'}://{host_and_port(broker.account.host, broker.port)}"
    tls_context = broker.account.tls_context if broker.tls else None
    return [
        Assignment(pack, url, tls_context, enrolment.rotate_key(call, pack.id).api_key, stored_s[pack.id])
        for pack in demo_packs(start_s)
        if pack.id in stored_s
    ]


class _Node:
    def __init__(self, assignment: Assignment, now_s: float) -> None:
        self._assignment = assignment
        self._commands: queue.SimpleQueue[Command] = queue.SimpleQueue()
        self._skip_until_s = max(assignment.stored_until_s, now_s - HISTORY_S - HOUR_S)
        self.client = NodeClient(
            assignment.mqtt_url,
            assignment.pack.id,
            assignment.key,
            on_command=self._commands.put,
            tls_context=assignment.tls_context,
        )

    @cached_property
    def _pack(self) -> SimulatedPack:
        """Its past is simulated and sent at the first step, so that the server works on one while the next is made."""
        pack = self._assignment.pack
        if not pack.past_days:
            return SimulatedPack(pack.spec)
        readings, spec = live_past(pack.spec, pack.past_days)
        self.client.send([reading for reading in readings if (reading.ts or 0.0) > self._assignment.stored_until_s])
        return SimulatedPack(spec)

    def step(self, now_s: float) -> bool:
        """Send what is due, or a stride of it. Returns whether more is due."""
        while not self._commands.empty():
            command = self._commands.get()
            self._pack.set_relay(command.relay, command.closed)
        until_s = min(self._pack.time_s + STRIDE_S, now_s)
        if self._pack.time_s + self._pack.spec.period_s <= self._skip_until_s:
            self._pack.run(min(until_s, self._skip_until_s))
        elif self._pack.time_s < now_s - 2 * RECENT_S:
            self.client.send(self._pack.advance(min(until_s, now_s - RECENT_S))[::PAST_THINNED_BY])
        else:
            self.client.send(self._pack.advance(until_s))
        return self._pack.time_s + self._pack.spec.period_s <= now_s


def run(assignments: list[Assignment], stop: threading.Event, clock: Clock) -> None:
    with ExitStack() as stack:
        nodes = [_Node(assignment, clock().timestamp()) for assignment in assignments]
        for node in nodes:
            stack.enter_context(node.client)
        while not stop.is_set():
            behind = [node.step(clock().timestamp()) for node in nodes]
            if not any(behind):
                stop.wait(TICK_S)
