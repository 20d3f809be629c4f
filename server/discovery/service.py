"""The packs that were seen and are not enrolled."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import select

from packwatch.firmware_bridge.formats import FORMATS, NATIVE
from packwatch.firmware_bridge.formats.victron import SERIAL_TOPICS, keep_alive_topic
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.broker.base import JOINED
from packwatch.server.discovery.job import DiscoveryListener
from packwatch.server.discovery.listening import Listening, account_of, listening
from packwatch.server.discovery.models import SeenPack
from packwatch.server.enrolment import service as enrolment
from packwatch.server.enrolment.schemas import EnrolledDevice
from packwatch.server.errors import Invalid, NotFound
from packwatch.server.registry.models import ENROLLED, Device, FormatHint, find_device
from packwatch.server.registry.schemas import CapacityAh, Cells, Chemistry, DeviceId, NewDevice
from packwatch.server.schema import Input, Label, Output, Page, Paging, checked, page_of

ID_STEM_LENGTH = 28  # with a number after it, an id still fits the firmware that has least room
MAX_GX_DEVICES = 16

_SERIAL = re.compile(SERIAL_TOPICS.replace("+", "[^/+#]+"))


class DiscoveredPack(Output):
    topic_prefix: str
    format: str
    """A guess."""
    format_title: str
    cells: int | None
    """A guess; null if no cell voltage has been seen."""
    last_seen_at: datetime | None
    """Null if only retained messages, which may be years old, have been seen."""
    suggested_id: str
    pack: str
    """What tells it from other packs under the prefix, such as the start of its ESPHome ids."""
    node: str | None
    """The enrolled device whose prefix it shares."""
    broker: str | None
    """Null for Packwatch's own, or the joined one."""


class Adoption(Input):
    topic_prefix: Label
    """As listed."""
    chemistry: Chemistry
    capacity_ah: CapacityAh
    """Rated."""
    cells: Cells | None = None
    """Needed where none was guessed, and to correct a guess."""
    format: Label | None = None
    """Needed where the prefix is listed with several."""
    pack: Label | None = None
    """The same."""
    broker: Label | None = None
    """The same."""
    id: DeviceId | None = None
    """In place of the suggested one."""
    name: Label = ""
    site: Label = ""


class Search(Listening):
    broker: DeviceId | None = None
    """Look at all of this other broker."""
    node: DeviceId | None = None
    """Look under this device's prefix for further packs."""


class Waiting(NamedTuple):
    row: SeenPack
    node: str | None
    is_one_of_several: bool

    @property
    def key(self) -> tuple[str, str, str, str]:
        return self.row.topic_prefix, self.row.format, self.row.pack, self.row.broker


def list_discovered(call: Call, paging: Paging) -> Page[DiscoveredPack]:
    """In the order of their prefixes."""
    after = paging.after(tuple[str, str, str, str])
    waiting = [each for each in _waiting(call) if after is None or each.key > after][: paging.limit + 1]
    taken = _ids(call) if waiting else set()
    return page_of(waiting, paging, lambda each: each.key, lambda each: _view(each, taken))


def look_for_packs(call: Call, search: Search) -> Page[DiscoveredPack]:
    """A joined broker is watched all the time. Other brokers, and the nodes on our own, are looked at when asked."""
    call.require(Role.OPERATOR)
    if (search.broker is None) == (search.node is None):
        raise Invalid("give either broker or node")
    node = find_device(call.session, search.node) if search.node else None
    broker = node.broker if node else search.broker
    listener, serials = DiscoveryListener(broker or ""), set[str]()

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        listener.see(topic, payload, retained=retained)
        if _SERIAL.fullmatch(topic) and topic not in serials and len(serials) < MAX_GX_DEVICES:
            serials.add(topic)
            due.append(keep_alive_topic(topic))

    due: list[str] = []
    account = account_of(call, broker, (node.node or node.id) if node else "")
    with listening(account, [f"{node.topic_prefix}/#" if node else "#"], hear) as probe:
        for _ in range(steps := max(round(search.seconds * 2), 1)):
            while due:
                probe.client.publish(due.pop())
            probe.idle(search.seconds / steps)
    listener.save(call.session, call.now)
    return list_discovered(call, Paging())


def enrol_discovered(call: Call, adoption: Adoption) -> EnrolledDevice:
    call.require(Role.OPERATOR)
    wanted = adoption.model_dump(include={"topic_prefix", "format", "pack", "broker"}, exclude_none=True)
    wanted = {name: value for name, value in wanted.items() if value or name != "format"}
    found = [each for each in _waiting(call) if all(getattr(each.row, name) == wanted[name] for name in wanted)]
    if not found:
        raise NotFound("no pack like that is waiting on the broker; it may have been enrolled already")
    for name in ("broker", "format", "pack"):
        if len(seen := sorted({getattr(each.row, name) or '""' for each in found})) > 1:
            raise Invalid(f"{name}: that prefix was seen as {' and '.join(seen)}; name one")
    pack = _view(found[0], _ids(call))
    if not (adoption.cells or pack.cells):
        raise Invalid("cells: this node reports no cell voltages, so say how many cells are in series")
    guessed = {"id": pack.suggested_id} | pack.model_dump(include={"format", "cells", "node", "broker"})
    options = FORMATS[pack.format].options_for(pack.pack, is_one_of_several=found[0].is_one_of_several)
    given = {name: value for name, value in adoption if value and name != "pack"}
    return enrolment.enrol(call, checked(NewDevice, guessed | given | {"format_options": options}))


def _waiting(call: Call) -> list[Waiting]:
    places: dict[tuple[str, str], list[SeenPack]] = defaultdict(list)
    for row in call.session.scalars(select(SeenPack).where(SeenPack.format.in_(FORMATS))):
        places[row.broker, row.topic_prefix].append(row)
    enrolled: dict[tuple[str, str], list[tuple[Device, str]]] = defaultdict(list)
    statement = select(Device, FormatHint.hint).outerjoin(FormatHint, FormatHint.device == Device.pk)
    for device, hint in call.session.execute(statement.where(ENROLLED, Device.format != NATIVE)) if places else ():
        for root in {device.topic_prefix, *device.wire_format.roots(device.topic_prefix)}:
            enrolled[device.broker or "", root].append((device, hint or ""))
    natives = {FORMATS[NATIVE].default_prefix(device_id) for device_id in _ids(call)} if places else set()
    waiting = [
        each
        for (broker, prefix), rows in places.items()
        if prefix not in natives and (broker or call.broker.kind == JOINED or (broker, prefix) in enrolled)
        for each in _not_enrolled(rows, enrolled.get((broker, prefix), []))
    ]
    return sorted(waiting, key=lambda each: each.key)


def _not_enrolled(rows: Sequence[SeenPack], devices: Sequence[tuple[Device, str]]) -> list[Waiting]:
    """Of what was seen under one prefix. Beside packs with cells, one without is a bank's total or a shunt."""
    rows = [row for row in rows if row.cells or not any(each.cells and each.format == row.format for each in rows)]
    if len(rows) == 1 and any(not (hint or device.format_options) for device, hint in devices):
        return []  # that device will find the only pack by itself
    node = (devices[0][0].node or devices[0][0].id) if devices else None
    return [
        Waiting(row, node, bool(devices) or sum(each.format == row.format for each in rows) > 1)
        for row in rows
        if not (row.broker and row.format == NATIVE)
        and all(d.format == row.format and d.wire_format.pack_of(d.wiring(hint)) != row.pack for d, hint in devices)
    ]


def _ids(call: Call) -> set[str]:
    return set(call.session.scalars(select(Device.id).where(ENROLLED)))


def _view(waiting: Waiting, taken_ids: set[str]) -> DiscoveredPack:
    row = waiting.row
    return DiscoveredPack(
        topic_prefix=row.topic_prefix,
        format=row.format,
        format_title=FORMATS[row.format].title,
        cells=row.cells,
        last_seen_at=row.last_seen_at,
        suggested_id=_suggest_id(waiting, taken_ids),
        pack=row.pack,
        node=waiting.node,
        broker=row.broker or None,
    )


def _suggest_id(waiting: Waiting, taken_ids: set[str]) -> str:
    row = waiting.row
    if row.format == NATIVE:
        return row.topic_prefix.rpartition("/")[2]  # that format's topics hold the id
    tail = f"-{row.pack[-10:]}" * waiting.is_one_of_several
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", row.topic_prefix).strip("-_")[: ID_STEM_LENGTH - len(tail)] or "pack"
    device_id = stem = (stem + tail).rstrip("-_")
    number = 1
    while device_id in taken_ids:
        number += 1
        device_id = f"{stem}-{number}"
    return device_id
