import socket

import pytest

from packwatch.devices.reading import Reading
from packwatch.firmware_bridge.node_client import Command, NodeClient, NodeError
from tests.support.mqtt import can_connect, new_login
from tests.support.receiver import DEVICE, receiving

READINGS = [Reading(ts=1.8e9 + row, pack_v=13 + row / 3) for row in range(3)]


def test_readings_are_numbered_and_resent_until_a_receipt_names_them(any_broker, wait_for):
    with receiving(any_broker) as server:
        with NodeClient(server.url, DEVICE, server.key, resend_after_s=0.2) as node:
            node.send(READINGS)
            assert wait_for(lambda: server.readings)[2] == {
                "ts": 1.8e9 + 2,
                "boot": node.boot,
                "seq": 2,
                "pack_v": 13 + 2 / 3,
            }
            server.tell("stored", boot=node.boot + 1, ranges=[[0, 2]])
            server.tell("stored", boot=node.boot, ranges=[[0, 0], [2, 2]])
            assert node.wait_confirmed(20, leaving=1)
            assert node.unconfirmed() == [1]
            server.confirm_from_now_on()
            assert node.wait_confirmed(20)
        wait_for(lambda: server.statuses == [b"online", b"offline"])


def test_a_dropped_node_leaves_its_will_and_resends_on_its_return(mosquitto, wait_for):
    with receiving(mosquitto) as server, NodeClient(server.url, DEVICE, server.key, resend_after_s=600) as node:
        node.send(READINGS)
        wait_for(lambda: server.readings)
        server.confirm_from_now_on()
        assert can_connect(mosquitto, new_login(DEVICE), server.key)  # which takes the node's place
        assert node.wait_confirmed(20)
        assert [reading["seq"] for reading in server.readings][-6:] == [0, 1, 2, 0, 1, 2]
        assert server.statuses == [b"online", b"offline", b"online"]


def test_only_sound_unexpired_commands_reach_the_callback(broker, wait_for):
    commands = []
    with receiving(broker) as server:
        server.publish(
            f"bms/{DEVICE}/down/command",
            '{"id": "kept", "relay": "charge", "closed": true, "expires": 2e9}',
            retain=True,
        )
        with NodeClient(server.url, DEVICE, server.key, on_command=commands.append, clock=lambda: 1000):
            server.tell("command", id="old", relay="charge", closed=True, expires=999)
            server.tell("command", id="odd", relay="horn", closed=True, expires=1001)
            server.tell("command", id="new", relay="charge", closed=False, expires=1001)
            assert wait_for(lambda: commands) == [Command("new", "charge", False, 1001)]


def test_a_wrong_or_revoked_key_is_named_as_the_cause(any_broker):
    with receiving(any_broker) as server:
        with pytest.raises(NodeError, match=r"refused 'shed'.*key"):
            NodeClient(server.url, DEVICE, "wrong").connect()
        with NodeClient(server.url, DEVICE, server.key) as node:
            any_broker.revoke([DEVICE])
            node.send(READINGS)
            with pytest.raises(NodeError, match="refused 'shed'"):
                node.wait_confirmed(20)


def test_an_absent_or_silent_broker_is_named_as_the_cause(free_port):
    with pytest.raises(NodeError, match=r"cannot reach the broker at 127\.0\.0\.1"):
        NodeClient(f"mqtt://127.0.0.1:{free_port()}", DEVICE, "key").connect()
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(NodeError, match="did not answer"):
        NodeClient(f"mqtt://127.0.0.1:{silent.getsockname()[1]}", DEVICE, "key", connect_timeout_s=0.1).connect()


def test_a_node_that_keeps_trying_names_a_certificate_that_it_does_not_trust(users_mosquitto, wait_for):
    node = NodeClient(f"mqtts://localhost:{users_mosquitto.port}", "node", "key")
    node.start()
    try:
        assert "certificate that is not trusted" in wait_for(lambda: node.refusal)
    finally:
        node.close()


@pytest.mark.parametrize(
    ("url", "device", "message"),
    [
        ("localhost:1883", DEVICE, "mqtt://host"),
        ("mqtt://localhost:x", DEVICE, "mqtt://host"),
        ("mqtt://127.0..1", DEVICE, "mqtt://host"),
        ("mqtt://localhost", "a/#", "device id"),
    ],
)
def test_a_malformed_address_or_id_is_refused_before_connecting(url, device, message):
    with pytest.raises(NodeError, match=message):
        NodeClient(url, device, "key")
