"""Says why a node that has logged in gives no reading, where none of its messages can."""

import logging
import threading
from datetime import datetime

from packwatch.devices.validation import printable
from packwatch.firmware_bridge.formats import FORMATS
from packwatch.firmware_bridge.formats.decoder import NO_READING
from packwatch.server.broker.base import Broker, BrokerError
from packwatch.server.broker.nats.managed import LoginState, ManagedNats
from packwatch.server.clock import Clock
from packwatch.server.runtime.endpoints import Endpoints
from packwatch.server.store.database import DATABASE_ERRORS, Driver, connect, describe

LOOK_EVERY_S = 4.0
DEVICES_ASKED_ABOUT = 20  # at a time, the most recently changed; each is a request to the broker

UNHEARD = f"""
    SELECT pk, CASE WHEN broker IS NULL THEN coalesce(node, id) END, format, topic_prefix, coalesce(a.online, false)
    FROM devices LEFT JOIN announcements a ON a.device = pk
    WHERE deleted_at IS NULL
      AND NOT EXISTS (SELECT FROM device_status s WHERE s.device = pk AND seen_at IS NOT NULL)
      AND NOT EXISTS (SELECT FROM message_problems p WHERE p.device = pk AND code <> '{NO_READING}')
    ORDER BY revision DESC
"""
# The worker, which writes the status, may be behind.
EXPLAIN = f"""
    INSERT INTO message_problems AS p SELECT %(device)s, '{NO_READING}', false, 1, %(now)s, %(reason)s
    WHERE NOT EXISTS (SELECT FROM readings WHERE device = %(device)s AND ts > %(now)s - interval '1 hour')
    ON CONFLICT (device, code) DO UPDATE SET last_at = excluded.last_at, reason = excluded.reason
    WHERE p.reason <> excluded.reason
"""
OUTDATED = f"""
    DELETE FROM message_problems p
    WHERE code = '{NO_READING}'
      AND EXISTS (SELECT FROM device_status s WHERE s.device = p.device AND seen_at IS NOT NULL)
"""

log = logging.getLogger(__name__)


def explain(connection: Driver, broker: Broker, before: set[int], now: datetime) -> set[int]:
    """Returns the devices whose nodes are there and unheard. Those that were so `before` too get a problem."""
    nats = broker if isinstance(broker, ManagedNats) else None
    present = set()
    connection.execute(OUTDATED)
    for index, (pk, login, name, prefix, online) in enumerate(connection.execute(UNHEARD).fetchall()):
        is_asked = login and index < DEVICES_ASKED_ABOUT
        is_connected, refused, refusal = nats.state_of(login) if nats and is_asked else LoginState(False, [])
        if refused or refusal or online or is_connected:
            present.add(pk)
        if pk in present and pk in before:
            allowed = " and ".join(FORMATS[name].may_publish(prefix))
            if refusal:
                reason = refusal
            elif refused:
                topics = printable(", ".join(refused))
                reason = f"the node publishes on {topics}, but may use only {allowed}; make the two prefixes agree"
            else:
                reason = f"the node is logged in, but has published no reading on {allowed}; check its link to the BMS"
            connection.execute(EXPLAIN, {"device": pk, "now": now, "reason": reason})
    return present


def keep_explaining(endpoints: Endpoints, stop: threading.Event, clock: Clock) -> None:
    while not stop.wait(LOOK_EVERY_S):
        try:
            with connect(endpoints.database_url) as connection:
                connection.autocommit = True
                present: set[int] = set()
                while not stop.is_set():
                    present = explain(connection, endpoints.broker, present, clock())
                    stop.wait(LOOK_EVERY_S)
        except (BrokerError, *DATABASE_ERRORS) as error:
            log.debug("cannot look for unheard nodes for now: %s", describe(error))  # ingest reports the outage
