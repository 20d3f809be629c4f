import json
from dataclasses import replace

import pytest
from paho.mqtt.client import topic_matches_sub

from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.client import account_from_url
from packwatch.server.broker.dynsec import security_file
from packwatch.server.broker.mosquitto import RESPONSE_TOPIC, MosquittoBroker, can_be_managed
from packwatch.server.ingest.subscriptions import SHARE
from tests.support.mqtt import Peer, can_connect, new_login, node
from tests.support.tools import free_port


def test_even_the_true_client_id_of_the_ingest_or_a_device_throws_nobody_off(mosquitto):
    mosquitto.grant([shed := new_login("shed"), van := new_login("van")])
    with Peer(mosquitto.connect("ingest", durable=True)) as ingest, node(mosquitto, van, client_id="van") as other:
        for client_id in (ingest.client._client_id.decode(), "van"):
            with node(mosquitto, shed, client_id=client_id) as device:
                assert device.accepted
        other.publish("bms/van/status", "online")
        assert ingest.subscribe("bms/+/status")
        assert not ingest.dropped.is_set()


def test_a_key_that_is_missing_or_out_of_date_is_reported_and_stops_working(mosquitto):
    mosquitto.grant([old := new_login("shed")])
    in_database = [replace(new_login(device_id), key=None) for device_id in ("shed", "van")]
    with pytest.raises(BrokerError, match="rotate the key of shed"):
        mosquitto.grant(in_database)
    assert mosquitto.reconcile(in_database) == ["shed", "van"]
    assert not can_connect(mosquitto, old)


def test_logins_are_rebuilt_from_hashes_through_the_security_file(mosquitto_process):
    shed = new_login("shed")
    mosquitto_process.stop()
    mosquitto_process.write_security_file([replace(shed, key=None)])
    mosquitto_process.start()
    assert mosquitto_process.broker.reconcile([replace(shed, key=None)]) == []
    with node(mosquitto_process.broker, shed) as device:
        assert device.subscribe("bms/shed/down/#")


@pytest.mark.parametrize("fault", ["password", "port"])
def test_a_wrong_address_or_login_is_named(mosquitto, fault):
    value, cause = {"password": ("wrong", "refused the login"), "port": (free_port(), "cannot reach")}[fault]
    with pytest.raises(BrokerError, match=cause):
        replace(mosquitto, account=replace(mosquitto.account, **{fault: value})).check()


def test_the_nodes_listener_is_refused_for_the_server(mosquitto):
    with pytest.raises(BrokerError, match="listener for nodes"):
        replace(mosquitto, account=replace(mosquitto.account, port=mosquitto.port)).check()


def test_the_server_cannot_use_a_name_that_a_device_could_have():
    assert account_from_url("mqtt://_admin:p%40ss@broker").password == "p@ss"
    with pytest.raises(BrokerError, match="underscore"):
        MosquittoBroker(account_from_url("mqtt://admin:secret@broker"), "broker", 1883)


def test_the_answer_of_mosquitto_2_1_without_the_plugin_means_no(broker):
    """2.0 says nothing, so another broker gives the answer here."""
    with Peer(broker.connect("plain", durable=False)) as plain:
        plain.publish(RESPONSE_TOPIC, '{"error": "endpoint not available"}', retain=True)
        assert not can_be_managed(broker.account)
        plain.publish(RESPONSE_TOPIC, "", retain=True)


def test_the_server_may_share_a_subscription_also_by_the_rules_of_mosquitto_2_1(mosquitto):
    """There, as in paho, a rule covers a filter that starts with $ only if it does so itself."""
    (shared,) = SHARE.wanted
    (role,) = json.loads(security_file(mosquitto.account))["roles"]
    assert any(topic_matches_sub(acl["topic"], shared) for acl in role["acls"] if acl["acltype"] == "subscribePattern")
    with Peer(mosquitto.connect("ingest", durable=False)) as ingest:
        assert ingest.subscribe(shared)
