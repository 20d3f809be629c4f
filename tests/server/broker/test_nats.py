from dataclasses import replace

import pytest

from packwatch.server.broker import nats
from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.nats import ACCOUNTS_FILE
from tests.support.mqtt import TIMEOUT_S, Peer, can_connect, new_login, node
from tests.support.tools import wait_for


def test_repeated_kills_lose_no_queued_message(nats_process):
    broker = nats_process.broker
    broker.grant([shed := new_login("shed")])
    with Peer(broker.connect("ingest", durable=True)) as ingest:
        assert ingest.subscribe("bms/+/telemetry")
    for kill in range(3):
        sent = {f"{kill}-{number}".encode() for number in range(500)}
        with node(broker, shed) as device:
            device.publish("bms/shed/telemetry", *sent)
            nats_process.process.kill()
        nats_process.start()
        with Peer(broker.connect("ingest", durable=True)) as ingest:
            wait_for(lambda: sent <= set(ingest.payloads))  # noqa: B023
            for message in ingest.messages:
                ingest.client.ack(message.mid, message.qos)


def test_logins_are_rebuilt_from_hashes_and_a_damaged_hash_costs_only_its_device(nats_process):
    broker = nats_process.broker
    shed = new_login("shed")
    (broker.folder / ACCOUNTS_FILE).write_text("{ not what was written")
    nats_process.start()
    assert broker.reconcile([replace(shed, key=None), replace(new_login("van"), key_hash="?")]) == ["van"]
    assert can_connect(broker, shed)


def test_no_file_of_the_broker_holds_a_key(broker):
    broker.grant([shed := new_login("shed")])
    assert can_connect(broker, shed)
    assert not [path for path in broker.folder.rglob("*") if path.is_file() and shed.key.encode() in path.read_bytes()]


def test_two_devices_with_one_client_id_replace_each_other(broker):
    """A limit that docs/deployment.md states: sessions are not tied to logins here."""
    broker.grant([shed := new_login("shed"), van := new_login("van")])
    with node(broker, van, client_id="same") as first, node(broker, shed, client_id="same"):
        assert first.dropped.wait(TIMEOUT_S)


def test_a_change_that_failed_is_not_in_force_after_a_restart(nats_process, monkeypatch):
    monkeypatch.setattr(nats, "RESTART_TIMEOUT_S", 0)
    broker = nats_process.broker
    broker.grant([shed := new_login("shed")])
    nats_process.stop()
    with pytest.raises(BrokerError, match="does not answer"):
        broker.grant([new_login("shed")])
    nats_process.start()
    assert can_connect(broker, shed)
