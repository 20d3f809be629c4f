"""Logins on three nats-servers that run with the shipped configuration."""

from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import pytest

from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.client import SERVER_USER
from packwatch.server.broker.keys import new_key
from packwatch.server.broker.nats import buckets, isolation, system
from packwatch.server.broker.nats.cluster import PARTS, STORE_USER
from packwatch.server.broker.parts import account_for, part_of
from packwatch.server.broker.probe import Probe
from tests.support.cluster import running_cluster
from tests.support.mqtt import TIMEOUT_S, Peer, can_connect, new_login, node
from tests.support.tools import wait_for

_numbers = count()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(isolation, "LOOK_EVERY_S", 1.0)
        with running_cluster(tmp_path_factory.mktemp("cluster"), can_cut=True) as brokers:
            yield brokers


def servers(cluster):
    return [cluster.address(index) for index in range(3)]


def neighbours(cluster, how_many):
    """New logins that are all in one part."""
    names = (name for name in map("pack-{}".format, _numbers) if part_of(name, PARTS) == 1)
    cluster.broker.grant(logins := [new_login(next(names)) for _ in range(how_many)])
    return logins


def beside(cluster, login, name="watcher", *, durable=False):
    return Peer(account_for(cluster.broker, login.device_id).client(name, durable=durable))


def test_the_parts_are_even_and_stay_as_they_are():
    assert [part_of(name, PARTS) for name in ("shed", "van", "p0", "_homeassistant", "")] == [1, 1, 1, 0, 0]
    sizes = [sum(part_of(f"p{number}", PARTS) == part for number in range(10_000)) for part in range(PARTS)]
    assert max(sizes) < 1.05 * min(sizes)


def test_a_key_works_on_return_on_every_server_and_no_other_does(cluster):
    (shed,) = neighbours(cluster, 1)
    assert all(can_connect(server, shed) for server in servers(cluster))
    assert not can_connect(cluster.broker, shed, new_key())
    for name in (SERVER_USER, f"{SERVER_USER}-1", "stranger", "a.b", "*"):
        assert not can_connect(cluster.broker, SimpleNamespace(device_id=name, key=shed.key))
    for name in (STORE_USER, system.SYSTEM_USER, shed.device_id):
        assert not can_connect(cluster.broker, SimpleNamespace(device_id=name, key=cluster.password))


def test_a_device_has_only_its_own_topics(cluster):
    shed, van = neighbours(cluster, 2)
    with beside(cluster, shed) as watcher, node(cluster.broker, shed) as device:
        assert watcher.subscribe("bms/+/telemetry")
        assert not any(device.subscribe(topic) for topic in (*van.subscribe, "#", "$KV/#", "$JS/#", "$SYS/#"))
        device.publish(van.publish[0], "forged")
        device.publish(shed.publish[0], "own")
        assert wait_for(lambda: watcher.payloads) == [b"own"]


@pytest.mark.parametrize("few_logins", [system.FEW_LOGINS, 0])
def test_rotation_and_revocation_drop_that_login_on_every_server_and_no_other(cluster, monkeypatch, few_logins):
    monkeypatch.setattr(system, "FEW_LOGINS", few_logins)
    shed, van = neighbours(cluster, 2)
    rotated = new_login(shed.device_id)
    with node(cluster.broker, van) as bystander:
        for login, change, given in ((shed, "grant", rotated), (rotated, "revoke", shed.device_id)):
            with ExitStack() as stack:
                peers = [stack.enter_context(node(server, login)) for server in servers(cluster)]
                assert all(peer.accepted for peer in peers)
                getattr(cluster.broker, change)([given])
                assert all(peer.dropped.wait(TIMEOUT_S) for peer in peers)
            assert not any(can_connect(server, login) for server in servers(cluster))
        assert not bystander.dropped.is_set()


def test_a_client_id_is_safe_from_a_device_on_another_server_and_free_once_its_user_has_left(cluster):
    (shed, van), (first, second, third) = neighbours(cluster, 2), servers(cluster)
    with node(first, van, client_id="esp32") as owner:
        with node(second, shed, client_id="esp32") as other:
            assert not other.accepted
        wait_for(lambda: f"belongs to {van.device_id}" in (cluster.broker.state_of(shed.device_id).refusal or ""))
        owner.publish(van.publish[0], "still there")
    wait_for(lambda: not cluster.broker.state_of(van.device_id).is_connected)
    with node(third, shed, client_id="esp32") as heir:
        assert heir.accepted


def test_reconciling_many_removes_strays_and_leaves_the_rest_connected(cluster):
    shed, stray = neighbours(cluster, 2)
    many = [replace(shed, device_id=f"many-{number}") for number in range(buckets.AT_ONCE + 2)]
    with node(cluster.broker, shed) as device, node(cluster.broker, stray) as straying:
        cluster.broker.grant([*many[1:], shed])
        assert cluster.broker.reconcile([shed, *many, replace(stray, key_hash="?")]) == [stray.device_id]
        assert straying.dropped.wait(TIMEOUT_S)
        device.publish(shed.publish[0], "still there")
    assert [can_connect(cluster.broker, login) for login in (many[0], many[-1], stray)] == [True, True, False]


def test_a_wrong_password_or_address_is_named(cluster, free_port):
    access = cluster.broker.access
    with pytest.raises(BrokerError, match=r"Authorization Violation.*PACKWATCH_MQTT_URL"):
        replace(cluster.broker, access=replace(access, password="hunter2")).check()
    with pytest.raises(BrokerError, match=f"127.0.0.1:{(port := free_port())}.*PACKWATCH_NATS_URL"):
        replace(cluster.broker, access=replace(access, urls=lambda: [f"nats://127.0.0.1:{port}"])).check()
    with Probe(replace(cluster.broker.account, port=port)):
        pass


def test_a_server_that_is_cut_off_loses_its_clients_and_the_others_keep_the_queue(cluster):
    (shed,), (first, _, last) = neighbours(cluster, 1), servers(cluster)
    with beside(cluster, shed, "queue", durable=True) as ingest:
        assert ingest.subscribe(shed.publish[0])
    with node(last, shed) as stranded:
        stranded.publish(shed.publish[0], "queued")
        cluster.links.is_cut = True
        assert stranded.dropped.wait(TIMEOUT_S)
    cluster.broker.revoke([shed.device_id])
    account = replace(account_for(cluster.broker, shed.device_id), port=first.port, other_addresses=())
    client, heard = account.client("queue", durable=True), []
    client.on_message = lambda _client, _data, message: heard.append(message.payload)
    client.loop_start()
    try:
        assert wait_for(lambda: heard, 6 * TIMEOUT_S)[0] == b"queued"
    finally:
        client.disconnect()
        client.loop_stop()
