"""Listens to a joined broker on a connection of its own, so that other programs' traffic never holds up readings."""

import logging
import threading
from datetime import datetime, timedelta

from paho.mqtt.client import MQTTMessage
from sqlalchemy import Engine, delete, func, select, tuple_
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.orm import Session

from packwatch.firmware_bridge.formats import FORMATS
from packwatch.firmware_bridge.formats.guess import MAX_PACKS, Survey
from packwatch.server.broker.base import OUTPUT_ROOT, Broker, BrokerError
from packwatch.server.broker.probe import Probe
from packwatch.server.clock import Clock
from packwatch.server.discovery.models import SeenPack
from packwatch.server.registry.models import ENROLLED, Device
from packwatch.server.store.database import Lock
from packwatch.server.store.leadership import leading

LOOK_EVERY_S = 10.0
SAVE_EVERY_S = 2.0
FORGOTTEN_AFTER = timedelta(days=7)
MAX_PAYLOAD_BYTES = 256 * 1024  # larger ones are camera images and the like

log = logging.getLogger(__name__)


class DiscoveryListener:
    """What discovery does with messages, apart from the broker that brings them."""

    def __init__(self, broker: str = "") -> None:
        self._broker = broker
        self._survey = Survey()
        self._news: dict[tuple[str, str, str], tuple[int | None, bool]] = {}  # cells, and whether it was heard live
        self._enrolled: set[str] = set()
        self._revision: int | None = None

    def see(self, topic: str, payload: bytes, *, retained: bool) -> None:
        if topic.startswith(f"{OUTPUT_ROOT}/") or len(payload) > MAX_PAYLOAD_BYTES or self._is_enrolled(topic):
            return
        seen = self._survey.see(topic, payload)
        if seen is None or seen.topic_prefix in self._enrolled:
            return
        key = (seen.topic_prefix, seen.format, seen.pack)
        if key in self._news or len(self._news) < MAX_PACKS:
            self._news[key] = (seen.cells, not retained or self._news.get(key, (None, False))[1])

    def save(self, session: Session, now: datetime) -> None:
        if (revision := session.scalar(select(func.max(Device.revision)))) != self._revision:
            single = Device.format.in_([name for name, entry in FORMATS.items() if not entry.told_apart_by])
            prefixes = select(Device.topic_prefix).where(ENROLLED, single, Device.broker.is_(None))
            self._revision, self._enrolled = revision, set(session.scalars(prefixes))
        session.execute(delete(SeenPack).where(SeenPack.found_at < now - FORGOTTEN_AFTER))
        news, self._news = self._news, {}
        if not news:
            return
        rows = [(*key, self._broker, cells, now, now if live else None) for key, (cells, live) in news.items()]
        new, key = (
            insert(SeenPack).values(rows),
            (SeenPack.topic_prefix, SeenPack.format, SeenPack.pack, SeenPack.broker),
        )
        # A round of cells may be cut by a restart, and retained copies say nothing of when, so neither figure falls.
        changes = {name: func.greatest(new.table.c[name], new.excluded[name]) for name in ("cells", "last_seen_at")}
        session.execute(new.on_conflict_do_update(index_elements=key, set_=changes | {"found_at": now}))
        surplus = select(*key).order_by(SeenPack.last_seen_at.desc().nulls_last()).offset(MAX_PACKS)
        session.execute(delete(SeenPack).where(tuple_(*key).in_(surplus)))

    def _is_enrolled(self, topic: str) -> bool:
        """Spares parsing the traffic of nodes that can have no further pack, and what the server sends to them."""
        while topic and topic not in self._enrolled:
            topic = topic.rpartition("/")[0]
        return bool(topic)


def listen(
    engine: Engine, broker: Broker, stop: threading.Event, clock: Clock, save_every_s: float = SAVE_EVERY_S
) -> None:
    """Returns at once if another worker does it, and when the broker goes; call it again every `LOOK_EVERY_S`."""
    listener = DiscoveryListener()

    def hear(message: MQTTMessage) -> None:
        listener.see(message.topic, bytes(message.payload), retained=message.retain)

    with leading(engine, Lock.DISCOVERY) as still_leading:
        if not still_leading():
            return
        try:
            with Probe(broker.account) as probe:
                probe.client.on_message = lambda _client, _data, message: hear(message)
                if not probe.subscribe("#"):
                    log.warning("the broker does not let Packwatch subscribe to #, so it cannot look for packs")
                    stop.wait()
                while not stop.is_set() and still_leading():
                    with Session(engine) as session, session.begin():
                        listener.save(session, clock())
                    probe.idle(save_every_s)
        except BrokerError as error:
            log.debug("cannot look for packs for now: %s", error)  # ingest reports the outage
