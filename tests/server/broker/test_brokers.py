"""What must hold on every broker."""

import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from packwatch.server.broker.base import MAX_MESSAGE_BYTES, BrokerError
from packwatch.server.broker.client import IN_FLIGHT_MESSAGES, SERVER_USER
from packwatch.server.broker.keys import new_key
from packwatch.server.broker.probe import Probe
from tests.support.mqtt import TIMEOUT_S, Peer, can_connect, new_login, node
from tests.support.tools import wait_for


@pytest.fixture
def broker_with_two(any_broker):
    logins = new_login("shed"), new_login("van")
    any_broker.grant(logins)
    return any_broker, *logins


def server(broker, *, durable=False):
    return Peer(broker.connect("ingest", durable=durable))


def test_only_a_devices_own_key_connects(broker_with_two):
    broker, shed, van = broker_with_two
    assert can_connect(broker, shed)
    for wrong in (new_key(), van.key, shed.key_hash.split()[0]):
        assert not can_connect(broker, shed, wrong)
    assert not can_connect(broker, new_login("stranger"))
    with pytest.raises(BrokerError, match="refused the login"), Probe(replace(broker.account, username="")):
        pass


def test_a_device_cannot_write_to_topics_not_its_own_and_is_not_dropped_for_trying(broker_with_two):
    broker, shed, _ = broker_with_two
    with server(broker) as watcher, node(broker, shed) as device:
        assert watcher.subscribe("#")
        for topic in ("bms/van/telemetry", "bms/van/down/command", "bms/shed/down/command", "bms/*/telemetry", "other"):
            device.publish(topic, "forged", retain=True)
        device.publish("bms/shed/telemetry", "own")
        wait_for(lambda: watcher.messages)
        assert watcher.payloads == [b"own"]
    with server(broker) as late:
        assert late.subscribe("#")
        late.publish("last", "nothing was retained")
        assert wait_for(lambda: late.payloads) == [b"nothing was retained"]


def test_a_last_will_cannot_speak_for_another_device(broker_with_two):
    broker, shed, van = broker_with_two
    with server(broker) as watcher:
        assert watcher.subscribe("bms/+/status")
        for login in (shed, van):
            with node(broker, login, will_topic="bms/van/status") as device:
                if device.accepted:
                    device.client.socket().shutdown(socket.SHUT_RDWR)
                assert device.dropped.wait(TIMEOUT_S)
        wait_for(lambda: watcher.messages)
        watcher.publish("bms/last/status", "last")
        wait_for(lambda: b"last" in watcher.payloads)
        assert watcher.payloads == [b"will", b"last"]


def test_a_device_cannot_read_topics_not_its_own(broker_with_two):
    broker, shed, _ = broker_with_two
    foreign = ["bms/van/down/#", "bms/van/telemetry", "bms/+/down/#", "bms/#", "#", "+/+/+/+", "bms/*/down/>"]
    foreign += ["$SYS/#", "$MQTT/sub/#", "$MQTT/#", "$JS/#", "$CONTROL/#"]
    with server(broker) as sender, node(broker, shed) as device:
        assert [topic for topic in foreign if device.subscribe(topic)] == []
        assert device.subscribe("bms/shed/down/#")
        sender.publish("bms/van/down/command", "for the van")
        sender.publish("bms/shed/down/command", "for the shed")
        assert wait_for(lambda: device.payloads) == [b"for the shed"]


def test_a_prefix_with_dots_and_dashes_grants_just_that_prefix(any_broker):
    login = replace(new_login("jk"), publish=("site-1/jk.bms/#",), subscribe=("site-1/jk.bms/+/set",))
    any_broker.grant([login, mute := replace(new_login("mute"), publish=(), subscribe=())])
    with server(any_broker) as watcher, node(any_broker, login) as device, node(any_broker, mute) as muted:
        assert watcher.subscribe("#")
        assert device.subscribe("site-1/jk.bms/relay/set")
        assert not device.subscribe("site-1/jk.bms/#")
        assert not muted.subscribe("#")
        muted.publish("site-1/jk.bms/cell", "no")
        for topic in ("site-1/jk/bms/cell", "site-1/jk.bms2/cell", "site-1/jk.bms/cell.1"):
            device.publish(topic, "3.3")
        assert [message.topic for message in wait_for(lambda: watcher.messages)] == ["site-1/jk.bms/cell.1"]


def test_a_device_cannot_knock_the_ingest_off_by_guessing_its_client_id(broker_with_two):
    broker, shed, _ = broker_with_two
    with server(broker, durable=True) as ingest:
        assert ingest.subscribe("bms/+/telemetry")
        for guess in ("ingest", "packwatch-ingest", f"{SERVER_USER}-ingest", SERVER_USER):
            with node(broker, shed, client_id=guess) as device:
                device.publish("bms/shed/telemetry", guess)
        wait_for(lambda: len(ingest.messages) == 4)
        assert not ingest.dropped.is_set()


@pytest.mark.parametrize("client_id", ["van", "esp32-0a1b2c", "Küche:1"])
def test_a_device_cannot_throw_another_off_by_its_client_id_but_replaces_itself(broker_with_two, client_id):
    broker, shed, van = broker_with_two
    with server(broker) as sender, node(broker, van, client_id=client_id) as owner:
        assert owner.subscribe("bms/van/down/#")
        with node(broker, shed, client_id=client_id):
            sender.publish("bms/van/down/command", "still there")
            assert wait_for(lambda: owner.payloads) == [b"still there"]
        assert not owner.dropped.is_set()
        with node(broker, van, client_id=client_id) as again:
            assert again.accepted
            assert owner.dropped.wait(TIMEOUT_S)


def test_a_device_cannot_keep_another_out_by_taking_its_id_as_a_client_id_first(broker_with_two):
    broker, shed, van = broker_with_two
    with node(broker, shed, client_id="van"), node(broker, van, client_id="van") as owner:
        assert owner.accepted


def test_what_a_removed_device_left_retained_on_nats_is_not_given_to_anyone(broker):
    broker.grant([shed := new_login("shed"), van := new_login("van")])
    for login in (shed, van):
        with node(broker, login) as device:
            device.publish(f"bms/{login.device_id}/status", login.device_id, retain=True)
    broker.revoke(["shed"])
    broker.grant([new_login("van")])

    def retained():
        with server(broker) as watcher:
            assert watcher.subscribe("bms/+/status")
            assert watcher.subscribe("behind/the/retained")
            return watcher.payloads

    wait_for(lambda: retained() == [b"van"])


def test_another_devices_client_id_gives_neither_its_queue_nor_its_subscriptions(broker_with_two):
    broker, shed, van = broker_with_two
    with node(broker, van, client_id="taken", clean_session=False) as owner:
        assert owner.subscribe("bms/van/down/#")
    with server(broker) as sender:
        sender.publish("bms/van/down/command", "queued")
        with node(broker, shed, client_id="taken", clean_session=False) as other:
            assert other.subscribe("bms/shed/down/#")
            sender.publish("bms/van/down/command", "live")
            sender.publish("bms/shed/down/command", "own")
            assert wait_for(lambda: other.payloads) == [b"own"]
    with node(broker, van, client_id="taken", clean_session=False) as owner:
        wait_for(lambda: len(owner.messages) == 2)
        assert owner.payloads == [b"queued", b"live"]


def test_rotation_and_revocation_drop_that_connection_and_no_other(broker_with_two):
    broker, shed, van = broker_with_two
    with server(broker, durable=True) as ingest, node(broker, van) as bystander:
        assert ingest.subscribe("bms/+/telemetry")
        assert bystander.subscribe("bms/van/down/#")
        with node(broker, shed) as old:
            broker.grant([rotated := new_login("shed")])
            assert old.dropped.wait(TIMEOUT_S)
        assert not can_connect(broker, shed)
        with node(broker, rotated) as new:
            assert new.accepted
            broker.revoke(["shed", "never-enrolled", SERVER_USER])
            assert new.dropped.wait(TIMEOUT_S)
        assert not can_connect(broker, rotated)
        bystander.publish("bms/van/telemetry", "up")
        ingest.publish("bms/van/down/stored", "down")
        wait_for(lambda: ingest.payloads == [b"up"] and bystander.payloads == [b"down"])
        assert not ingest.dropped.is_set()


def test_reconciling_removes_strays_and_updates_topics_without_dropping_the_rest(broker_with_two):
    broker, shed, van = broker_with_two
    broker.grant([stray := new_login("stray")])
    with node(broker, shed) as device:
        assert broker.reconcile([replace(shed, key=None), replace(van, key=None, subscribe=("moved/#",))]) == []
        device.publish("bms/shed/status", "still connected")
    assert not can_connect(broker, stray)
    with node(broker, van) as device:
        assert device.subscribe("moved/#")
        assert not device.subscribe("bms/van/down/#")


def test_grants_made_at_the_same_time_all_hold(any_broker):
    logins = [new_login(f"pack-{number}") for number in range(24)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(any_broker.grant, [logins[start::6] for start in range(6)]))
    assert all(can_connect(any_broker, login) for login in logins)


def test_a_backlog_waits_for_a_stopped_ingest_which_gets_thousands_before_acknowledging(broker_with_two):
    broker, shed, _ = broker_with_two
    sent = [str(number).encode() for number in range(IN_FLIGHT_MESSAGES + 500)]
    with server(broker, durable=True) as ingest:
        assert ingest.subscribe("bms/+/telemetry")
    with node(broker, shed) as device:
        for start in range(0, len(sent), 500):
            device.publish("bms/shed/telemetry", *sent[start : start + 500])
    with server(broker, durable=True) as ingest:
        assert ingest.session_present
        for message in wait_for(lambda: len(ingest.messages) >= 5000 and ingest.messages[:5000]):
            ingest.client.ack(message.mid, message.qos)
        wait_for(lambda: len(set(ingest.payloads)) == len(sent))


def test_a_message_over_the_cap_ends_the_connection_and_one_under_it_arrives(broker_with_two):
    broker, shed, _ = broker_with_two
    with server(broker) as watcher, node(broker, shed) as device:
        assert watcher.subscribe("bms/+/telemetry")
        device.publish("bms/shed/telemetry", bytes(MAX_MESSAGE_BYTES - 1024))
        device.client.publish("bms/shed/telemetry", bytes(MAX_MESSAGE_BYTES + 1024), qos=1)
        assert device.dropped.wait(TIMEOUT_S)
        assert [len(payload) for payload in wait_for(lambda: watcher.payloads)] == [MAX_MESSAGE_BYTES - 1024]
