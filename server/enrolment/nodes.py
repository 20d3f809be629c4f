"""Where a pack's messages come from: its own login, that of another pack on the same node, or another broker."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sqlalchemy import delete, or_, select
from sqlalchemy.orm import Session

from packwatch.firmware_bridge.formats import FORMATS, NATIVE
from packwatch.firmware_bridge.formats.decoder import SEVERAL_PACKS
from packwatch.server.access.call import Call
from packwatch.server.broker.base import JOINED, Login
from packwatch.server.enrolment.schemas import Connection
from packwatch.server.errors import Conflict, Invalid, NotFound
from packwatch.server.network import EVERY_ADDRESS
from packwatch.server.registry.brokers import find_broker
from packwatch.server.registry.models import ENROLLED, Device, MessageProblem, find_device

MAX_PACKS_ON_A_NODE = 32


def packs_of(session: Session, node_id: str) -> list[Device]:
    """The device of that id, and those that share its login."""
    statement = select(Device).where(ENROLLED, or_(Device.id == node_id, Device.node == node_id))
    return list(session.scalars(statement.order_by(Device.pk)))


def find_node(session: Session, node_id: str, enrolling: Mapping[str, Device]) -> Device:
    try:
        node = enrolling.get(node_id) or find_device(session, node_id)
    except NotFound as error:
        raise Invalid(f"node: {error}") from None
    if node.node:
        raise Invalid(f"node: {node.id} itself shares the login of {node.node}; name that one")
    return node


def inherited(node: Device, given: Mapping[str, Any]) -> dict[str, Any]:
    """What a pack takes from its node, where `given` does not say. Some firmware has a prefix for each pack."""
    if given.get("broker") not in (None, node.broker):
        raise Invalid(f"broker: a pack is on the same broker as its node {node.id}")
    name = given.get("format", node.format)
    shares_prefix = name == node.format and FORMATS[name].told_apart_by
    prefix = given.get("topic_prefix") or (node.topic_prefix if shares_prefix else None)
    return {"format": name, "topic_prefix": prefix, "broker": node.broker}


def check_sources(session: Session, devices: Sequence[Device]) -> None:
    """Call it with the devices' lock held."""
    for device in (device for device in devices if device.broker):
        try:
            find_broker(session, device.broker or "")
        except NotFound as error:
            raise Invalid(f"broker: {error}") from None
        if device.format == NATIVE:
            raise Invalid("broker: the native format's receipts need the broker that Packwatch runs or has joined")
        if device.publish_estimate:
            raise Invalid("publish_estimate: estimates are not sent to nodes on other brokers")
    for node_id in {device.node for device in devices if device.node}:
        ids = {pack.id for pack in packs_of(session, node_id)} | {each.id for each in devices if each.node == node_id}
        if len(ids | {node_id}) > MAX_PACKS_ON_A_NODE:
            raise Conflict(f"a node can have at most {MAX_PACKS_ON_A_NODE} packs")


def logins_of(devices: Iterable[Device], keys: Mapping[str, str] | None = None) -> list[Login]:
    """One for each device that has a key, covering the topics of those among them that share it."""
    groups: dict[str, list[Device]] = defaultdict(list)
    for device in devices:
        groups[device.node or device.id].append(device)
    return [
        Login(
            node.id,
            node.key_hash,
            tuple(dict.fromkeys(topic for pack in packs for topic in pack.wire_format.may_publish(pack.topic_prefix))),
            tuple(
                dict.fromkeys(topic for pack in packs for topic in pack.wire_format.may_subscribe(pack.topic_prefix))
            ),
            (keys or {}).get(node.id),
        )
        for packs in groups.values()
        for node in packs
        if node.key_hash
    ]


def forget_mix_up(session: Session, node_id: str) -> None:
    """After a change to a node's packs. Ingest names the problem again if one is still not told from the others."""
    pks = [pack.pk for pack in packs_of(session, node_id)]
    session.execute(delete(MessageProblem).where(MessageProblem.device.in_(pks), MessageProblem.code == SEVERAL_PACKS))


def check_has_login(device: Device) -> None:
    if device.node:
        raise Conflict(f"{device.id} has no key of its own, since it shares the login of {device.node}")
    if device.broker:
        raise Conflict(f"{device.id} has no key, since the broker {device.broker} makes its own logins")


def connection_of(call: Call, device: Device) -> Connection:
    broker = find_broker(call.session, device.broker) if device.broker else call.broker
    return Connection(
        host=None if broker.host in EVERY_ADDRESS else broker.host,
        port=broker.port,
        tls=broker.tls,
        joined=device.broker is not None or call.broker.kind == JOINED,
        username=device.node or device.id,
        topic_prefix=device.topic_prefix,
    )
