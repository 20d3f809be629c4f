import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jinja2
import pytest

from packwatch.server.enrolment.service import restore_logins
from packwatch.server.home_assistant import job
from packwatch.server.home_assistant.publisher import Publisher
from tests.support.bench import Bench, cell
from tests.support.mqtt import TIMEOUT_S, Peer, can_connect, new_login, node
from tests.support.tools import wait_for

CONFIG = "homeassistant/device/packwatch_shed/config"
HOME_ASSISTANT = new_login("_homeassistant")
NAME = '{{ 7 * 7 }} "shed" #/+ ü'


class Retained:
    """What a broker would hold after a publisher's steps."""

    def __init__(self, bench, **options):
        self.bench, self.topics = bench, {"packwatch/status": b"online"}
        self.publisher = Publisher(bench.engine, lambda messages: self.sent.extend(messages), **options)

    def step(self):
        self.sent = []
        self.busy = self.publisher.step(self.bench.now)
        self.topics = {topic: payload for topic, payload in (self.topics | dict(self.sent)).items() if payload}
        return [topic for topic, _ in self.sent]

    def render(self, topic, template="{{ value }}"):
        value = self.topics[topic].decode()
        parsed = {"value_json": json.loads(value)} if value.startswith("{") else {}
        return jinja2.Template(template, undefined=jinja2.StrictUndefined).render(value=value, **parsed)

    def entities(self, topic=CONFIG):
        """As Home Assistant would show them."""
        self.step()
        config, shown = json.loads(self.topics[topic]), {}
        for entity in config["components"].values():
            available = all(self.render(*each.values()) == "online" for each in entity["availability"])
            state = self.render(config["state_topic"], entity["value_template"])
            shown[entity["name"]] = state if available else "unavailable"
        return shown


def switch(bench, enabled):
    assert bench.api.patch("/home-assistant", json={"enabled": enabled}).json()["enabled"] == enabled


def test_a_bank_is_a_device_of_its_own_until_it_is_removed(bench):
    for device, capacity_ah, soc_pct in (("shed", 100, 40), ("barn", 300, 80)):
        bench.enrol(device, capacity_ah=capacity_ah, initial_soc_pct=soc_pct)
        bench.play({}, device=device, step_s=1)
    bench.api.post("/banks", json={"id": "shed", "name": NAME, "devices": ["shed", "barn"]})
    switch(bench, True)
    broker, config = Retained(bench), "homeassistant/device/packwatch__bank_shed/config"
    shown = broker.entities(config)
    assert float(shown["State of charge"]) == pytest.approx(70, abs=1)
    assert (shown["Current"], shown["Power"], shown["Finding"], shown["Time to full"]) == (
        "-10.0",
        "-131",
        "OFF",
        "None",
    )
    assert float(broker.entities()["State of charge"]) == pytest.approx(40, abs=1)
    bench.wait(3600)
    assert [broker.entities(config)[name] for name in ("State of charge", "Finding")] == ["unavailable", "ON"]
    bench.api.delete("/banks/shed")
    broker.step()
    assert CONFIG in broker.topics
    assert not [topic for topic in broker.topics if "_bank_" in topic]


@contextmanager
def workers(bench, count):
    stop = threading.Event()

    def work():
        while not stop.wait(0.05):
            job.publish(bench.engine, bench.broker, stop, lambda: bench.now, step_every_s=0.05)

    with ThreadPoolExecutor(count) as pool:
        running = [pool.submit(work) for _ in range(count)]
        try:
            yield
        finally:
            stop.set()
    for each in running:
        each.result()


def heard(peer, topic):
    return [message.payload for message in peer.messages if message.topic == topic]


def test_the_entities_follow_the_estimate_the_alarms_and_the_nodes_silence(bench):
    bench.enrol(name=NAME)
    retained = Retained(bench)
    assert (retained.step(), retained.busy) == ([], False)
    switch(bench, True)
    shown = retained.entities()
    assert (shown["State of charge"], shown["State of health"], shown["Alarm"]) == ("unavailable", "None", "OFF")
    assert json.loads(retained.topics[CONFIG])["device"]["name"] == NAME
    assert retained.topics[CONFIG].count(b"7 * 7") == 1

    bench.play((3, {}))
    shown, device = retained.entities(), bench.get("/devices/shed")
    assert float(shown["State of charge"]) == pytest.approx(device["soc_pct"], abs=0.051)
    assert float(shown["State of charge uncertainty"]) == pytest.approx(device["soc_sigma_pct"], abs=0.051)
    assert retained.step() == []

    bench.play((12, cell(2, 3.8)))
    bench.wait(3600)
    shown = retained.entities()
    assert (shown["State of charge"], shown["Alarm"], shown["Alarm level"]) == ("unavailable", "ON", "critical")
    alarm = json.loads(retained.topics[CONFIG])["components"]["alarm"]
    attributes = json.loads(retained.render(alarm["json_attributes_topic"], alarm["json_attributes_template"]))
    assert "cell_over_voltage" in attributes["kinds"]


def test_a_step_is_bounded_alarms_go_first_and_removal_outlives_a_restart(bench):
    for device_id in (*"abcdefg", "shed"):
        bench.enrol(device_id)
    switch(bench, True)
    retained = Retained(bench, devices_per_step=2)
    assert [len(retained.step()) for _ in range(5)] == [4, 4, 4, 4, 0]
    bench.play((12, cell(2, 3.8)))
    assert retained.step() == ["packwatch/shed/state"]

    bench.api.delete("/devices/shed")
    restarted = Retained(bench, devices_per_step=2)
    restarted.topics = retained.topics
    assert restarted.step() == [CONFIG, "packwatch/shed/state"]
    switch(bench, False)
    assert [len(restarted.step()) for _ in range(5)] == [4, 4, 4, 2, 0]
    assert (list(restarted.topics), restarted.busy) == (["packwatch/status"], False)


def test_only_an_admin_changes_it_and_our_own_broker_keeps_its_prefix(bench):
    operator = bench.client("operator")
    assert operator.patch("/home-assistant", json={"enabled": True}).status_code == 403
    assert operator.post("/home-assistant/login").status_code == 403
    assert bench.api.patch("/home-assistant", json={"discovery_prefix": "ha"}).status_code == 409
    assert bench.api.patch("/home-assistant", json={"discovery_prefix": "ha/#"}).status_code == 422


def test_home_assistant_hears_one_publisher_through_a_login_that_reads_nothing_else(database_url, any_broker):
    with Bench(database_url, any_broker) as bench:
        key = bench.enrol()["api_key"]
        password = bench.api.post("/home-assistant/login").json()["password"]
        with bench.call() as call:
            assert restore_logins(call.session, any_broker) == []
        switch(bench, True)
        with node(any_broker, HOME_ASSISTANT, key=password) as home:
            assert not any(map(home.subscribe, ["#", "bms/#", "homeassistant/switch/+/config"]))
            # It asks for many filters at once, of which most are refused.
            home.client.subscribe([("homeassistant/light/+/config", 0), ("homeassistant/device/+/config", 0)])
            assert home._answers.get(timeout=TIMEOUT_S).is_failure
            assert home.subscribe("packwatch/shed/state") and home.subscribe("packwatch/status")
            with node(any_broker, new_login("shed"), key=key) as device:
                for forger in (home, device):
                    for topic in (CONFIG, "packwatch/shed/state", "packwatch/status"):
                        forger.publish(topic, "forged", retain=True)
            with workers(bench, 2):
                wait_for(lambda: heard(home, CONFIG))
                home.publish("homeassistant/status", "online")
                wait_for(lambda: len(heard(home, "packwatch/shed/state")) == 2)
                switch(bench, False)
                wait_for(lambda: b"" in heard(home, "packwatch/status"))
            assert heard(home, "packwatch/status") == [b"online", b""]
            assert [bool(payload) for payload in heard(home, CONFIG)] == [True, True, False]
            assert b"forged" not in home.payloads
            bench.api.delete("/home-assistant/login")
            assert home.dropped.wait(TIMEOUT_S)
        assert not can_connect(any_broker, HOME_ASSISTANT, password)


def test_the_entities_are_unavailable_after_a_stop_or_a_crash_but_not_after_a_late_will(database_url, broker):
    with Bench(database_url, broker) as bench, Peer(broker.connect("watcher", durable=False)) as watcher:
        assert watcher.subscribe("packwatch/status")
        switch(bench, True)
        with workers(bench, 1):
            wait_for(lambda: watcher.payloads)
            watcher.publish("packwatch/status", "offline", retain=True)
            wait_for(lambda: watcher.payloads == [b"online", b"offline", b"online"])
        wait_for(lambda: watcher.payloads[3:] == [b"offline"])
        with job._Connection(bench.engine, broker)._probe as crashing:
            crashing.client.socket().shutdown(socket.SHUT_RDWR)
        wait_for(lambda: watcher.payloads[3:] == [b"offline", b"offline"])
