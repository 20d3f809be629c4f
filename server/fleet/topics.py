"""Keeps each device's topics apart from every other's."""

from collections.abc import Iterator, Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from packwatch.firmware_bridge.formats import FORMATS, NATIVE
from packwatch.server.errors import Conflict
from packwatch.server.fleet.models import ENROLLED, Device


def check_topics(session: Session, devices: Sequence[Device]) -> None:
    """Refuse a device whose key would reach another's topics. Call it with the devices' lock held."""
    # A native prefix follows from the id, and no other can start as it does.
    ours = [(device.id, device.format, device.topic_prefix) for device in devices if device.format != NATIVE]
    if not ours:
        return
    ids = {device.id for device in devices}
    enrolled = select(Device.id, Device.format, Device.topic_prefix).where(ENROLLED, Device.format != NATIVE)
    others = [(id, name, prefix) for id, name, prefix in session.execute(enrolled) if id not in ids]
    owners: dict[str, tuple[str, str]] = {}
    above: dict[str, tuple[str, str]] = {}  # the trees that have a claimed one somewhere below them
    for device_id, name, prefix in others + ours:
        claims = FORMATS[name].claims(prefix)
        for claim in claims if device_id in ids else ():
            if clash := above.get(claim) or next(filter(None, map(owners.get, _trees_of(claim))), None):
                raise Conflict(
                    f"topic_prefix {prefix} would use the topics under {claim}, which overlap {clash[1]} of the device "
                    f"{clash[0]}; give each node a prefix of its own"
                )
        for claim in claims:
            owners[claim] = (device_id, claim)
            above.update(dict.fromkeys(_trees_of(claim), (device_id, claim)))


def _trees_of(topic: str) -> Iterator[str]:
    while topic:
        yield topic
        topic = topic.rpartition("/")[0]
