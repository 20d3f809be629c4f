"""Keeps each node's topics apart from every other's, and the packs of one node apart from each other."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from sqlalchemy import select
from sqlalchemy.orm import Session

from packwatch.firmware_bridge.formats import FORMATS, NATIVE
from packwatch.firmware_bridge.formats.base import Wiring
from packwatch.server.errors import Conflict
from packwatch.server.registry.models import ENROLLED, Device, FormatHint


class Wired(NamedTuple):
    id: str
    node: str | None
    broker: str | None
    format: str
    topic_prefix: str
    format_options: dict[str, Any]


def check_topics(session: Session, devices: Sequence[Device]) -> None:
    """Refuse a device whose key would reach another node's topics. Call it with the devices' lock held."""
    # A native prefix follows from the id, and no other can start as it does.
    ours = [Wired(*(getattr(device, name) for name in Wired._fields)) for device in devices if device.format != NATIVE]
    if not ours:
        return
    ids = {device.id for device in devices}
    enrolled = select(*(getattr(Device, name) for name in Wired._fields)).where(ENROLLED, Device.format != NATIVE)
    others = [Wired(*row) for row in session.execute(enrolled) if row[0] not in ids]
    # By broker and tree: the devices that claim it, and one that claims a tree somewhere below it.
    owners: dict[tuple[str | None, str], list[Wired]] = defaultdict(list)
    above: dict[tuple[str | None, str], Wired] = {}
    for device in others + ours:
        claims, broker = FORMATS[device.format].claims(device.topic_prefix), device.broker
        for claim in claims if device.id in ids else ():
            clashes = [other for tree in _trees_of(claim) for other in owners.get((broker, tree), ())]
            for other in clashes + ([above[broker, claim]] if (broker, claim) in above else []):
                _check_sharing(session, device, other, claim)
        for claim in claims:
            owners[broker, claim].append(device)
            above.update({(broker, tree): device for tree in _trees_of(claim) if tree != claim})


def _check_sharing(session: Session, device: Wired, other: Wired, claim: str) -> None:
    entry, login = FORMATS[device.format], other.node or other.id
    is_same_place = (device.format, device.topic_prefix) == (other.format, other.topic_prefix)
    if (device.node or device.id) != login or not (is_same_place and entry.told_apart_by):
        way_out = (
            f", or for a further pack of that node, give node: {login}" if is_same_place and entry.told_apart_by else ""
        )
        raise Conflict(
            f"topic_prefix {device.topic_prefix} would use the topics under {claim}, which overlap "
            f"{other.topic_prefix} of the device {other.id}; give each a prefix of its own{way_out}"
        )
    ours, theirs = (Wiring(each.topic_prefix, entry.parse_options(each.format_options), 1) for each in (device, other))
    # A device that was left to find its pack by itself must keep the one whose history it has.
    hint = session.scalar(
        select(FormatHint.hint).join(Device, Device.pk == FormatHint.device).where(Device.id == other.id, ENROLLED)
    )
    is_taken = hint and entry.pack_of(ours) and entry.pack_of(ours) == entry.pack_of(replace(theirs, hint=hint))
    if is_taken or entry.pack_key(ours.options) == entry.pack_key(theirs.options):
        raise Conflict(
            f"{device.id} would read the same pack as {other.id}; tell them apart by {entry.told_apart_by} in "
            "format_options"
        )


def _trees_of(topic: str) -> Iterator[str]:
    while topic:
        yield topic
        topic = topic.rpartition("/")[0]
