"""Other brokers: their settings, and a real server that reads from one and publishes on it."""

import json

import pytest

from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.probe import Probe
from packwatch.server.registry.brokers import OtherBroker
from tests.support.firmware import EXAMPLES, check
from tests.support.tools import free_port, wait_for

PACK = {"chemistry": "lfp", "cells": 4, "capacity_ah": 100}
GX = "N/c0619ab00001"


def settings_of(mosquitto, **more):
    login = {"username": "packwatch", "password": mosquitto.PASSWORD}
    tls = {"tls": True, "ca_certificate": mosquitto.ca_file.read_text()}
    return {"id": "home", "host": mosquitto.host, "port": mosquitto.port} | login | tls | more


def test_only_an_admin_handles_brokers_and_no_password_comes_out(bench):
    new = {"id": "gx", "host": "localhost", "username": "me", "password": "hunter2"}
    operator = bench.client("operator")
    assert [operator.post("/brokers", json=new).status_code, operator.get("/brokers").status_code] == [403, 403]
    added = bench.api.post("/brokers", json=new).json()
    assert (added["port"], added["state"], added["has_password"]) == (1883, "waiting", True)
    assert bench.api.post("/brokers", json=new).status_code == 409
    assert "give it again" in bench.api.patch("/brokers/gx", json={"port": 1884}).json()["detail"]
    assert bench.api.patch("/brokers/gx", json={"port": 1884, "password": "hunter22"}).json()["port"] == 1884
    for bad in ({"host": "mqtt://localhost"}, {"host": "localhost:1"}, {"ca_certificate": "x"}, {"username": ""}):
        assert bench.api.post("/brokers", json=new | {"id": "bad"} | bad).status_code == 422
    bench.enrol("local", format="esphome", topic_prefix="jk")
    assert bench.enrol("far", format="esphome", topic_prefix="jk", broker="gx")["api_key"] is None
    assert bench.api.post("/devices", json={"id": "own", "broker": "gx"} | PACK).status_code == 422
    assert bench.api.delete("/brokers/gx").status_code == 409
    assert not any("hunter2" in bench.api.get(path).text for path in ("/brokers", "/audit", "/devices/far/setup"))
    bench.api.delete("/devices/far")
    assert bench.api.delete("/brokers/gx").status_code == 204


def test_a_connection_takes_the_newest_protocol_that_the_broker_has_and_checks_its_certificate(users_mosquitto, broker):
    def protocol_of(**settings):
        usual = {"tls": False, "verify_certificate": True, "ca_certificate": "", "protocol": "auto"}
        with Probe(OtherBroker(**usual | settings).account()) as probe:
            return probe.protocol

    assert protocol_of(**settings_of(users_mosquitto)) == "5"
    assert protocol_of(**settings_of(users_mosquitto, protocol="3.1.1")) == "3.1.1"
    assert protocol_of(**settings_of(users_mosquitto, ca_certificate="", verify_certificate=False)) == "5"
    with pytest.raises(BrokerError, match="is not trusted"):
        protocol_of(**settings_of(users_mosquitto, ca_certificate=""))
    own = broker.account
    assert protocol_of(host=own.host, port=own.port, username=own.username, password=own.password) == "3.1.1"


def test_a_server_reads_commands_and_publishes_on_another_broker(make_server, users_mosquitto):
    server = make_server().start()
    with server.api() as api, users_mosquitto.node() as peer:

        def broker(name="home"):
            return api.get(f"/brokers/{name}").json()

        def heard(topic):
            return [message.payload for message in peer.messages if message.topic == topic]

        def latest(device):
            return api.get(f"/devices/{device}").json()["latest"]

        def answer_as_a_gx(_client, _data, message):
            peer.messages.append(message)
            for path, value in {"Dc/0/Voltage": 13.2, "Dc/0/Current": -4.25}.items() if not message.payload else ():
                peer.client.publish(f"{GX}/battery/512/{path}", json.dumps({"value": value}))

        peer.client.message_callback_add(f"R{GX[1:]}/keepalive", answer_as_a_gx)
        assert all(map(peer.subscribe, ("R/#", "jk/switch/+/command", "ha/#", "packwatch/#")))
        peer.publish(f"{GX}/system/0/Serial", '{"value":"c0619ab00001"}', retain=True)
        api.post("/brokers", json={"id": "gone", "host": "127.0.0.1", "port": free_port()}).raise_for_status()
        api.post("/brokers", json=settings_of(users_mosquitto, password="not the one")).raise_for_status()
        assert "refused the login" in wait_for(lambda: broker()["last_error"])
        assert "cannot reach" in wait_for(lambda: broker("gone")["last_error"])
        api.patch("/brokers/home", json={"password": users_mosquitto.PASSWORD}).raise_for_status()
        wait_for(lambda: broker()["state"] == "connected")
        assert (broker()["protocol_in_use"], broker("gone")["state"]) == ("5", "failing")

        (found,) = api.post("/discovered/search", json={"broker": "home", "seconds": 1.5}).json()["items"]
        assert (found["topic_prefix"], found["format"]) == (f"{GX}/battery/512", "victron")
        api.post("/discovered", json={"topic_prefix": found["topic_prefix"], "id": "shunt"} | PACK).raise_for_status()
        check(wait_for(lambda: latest("shunt")), {"pack_v": 13.2, "current_a": -4.25})
        assert b"suppress-republish" in wait_for(lambda: b"".join(heard(f"R{GX[1:]}/keepalive")))

        # Two packs have the same prefix, each on its own broker.
        for name, more in {"near": {}, "far": {"broker": "home"}}.items():
            jk = {"id": name, "format": "esphome", "topic_prefix": "jk", "control": "manual"}
            api.post("/devices", json=PACK | jk | more).raise_for_status()

        def report():
            for topic, payload in EXAMPLES["jk"].messages("jk"):
                peer.client.publish(topic, payload)
            return latest("far")

        wait_for(report)
        api.post("/devices/far/commands", json={"relay": "discharge", "closed": False}).raise_for_status()
        assert wait_for(lambda: heard("jk/switch/discharging/command"))[0] == b"OFF"
        assert latest("near") is None

        choice = {"enabled": True, "broker": "home", "discovery_prefix": "ha"}
        assert api.patch("/home-assistant", json=choice).json()["needs_login"] is False
        wait_for(lambda: heard("packwatch/far/state") and heard("ha/device/packwatch_far/config"))
        api.patch("/home-assistant", json={"broker": None}).raise_for_status()
        wait_for(lambda: b"" in heard("ha/device/packwatch_far/config"))

        users_mosquitto.stop()
        wait_for(lambda: broker()["state"] == "failing")
        users_mosquitto.start()
        wait_for(lambda: broker()["state"] == "connected")
    assert not any(text in server.output for text in (users_mosquitto.PASSWORD, "not the one", "Traceback"))
