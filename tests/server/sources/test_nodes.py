"""Several packs behind one login."""

from types import SimpleNamespace

import pytest

from packwatch.server.enrolment.service import restore_logins
from packwatch.server.ingest.message_queue import Message
from tests.support.bench import Bench
from tests.support.firmware import parse, sensors
from tests.support.mqtt import Peer, node

PACK = {"chemistry": "lfp", "cells": 2, "capacity_ah": 100}


def hear(bench, messages):
    bench.ingest.store(bench.db, [Message(topic, payload, bench.now_s) for topic, payload in messages], bench.now)
    bench.wait(8)
    bench.ingest.store(bench.db, [], bench.now)


def stored(bench, device, name):
    return [reading[name] for reading in bench.items(f"/devices/{device}/readings")]


def two_jks(first_v=3.3, second_v=3.2):
    return [
        message
        for label, volts in (("bms1_", first_v), ("bms2_", second_v))
        for message in sensors(label, cell_voltage_1=volts, cell_voltage_2=3.25, current=volts)
    ]


def test_each_pack_of_an_esphome_node_has_its_own_history_alarms_and_relays(bench):
    bench.enrol(format="esphome", cells=2)
    hear(bench, two_jks())
    taken = {"id": "two", "node": "shed", "format_options": {"entity_prefix": "bms1"}}
    assert "same pack as shed" in bench.api.post("/devices", json=PACK | taken).json()["detail"]
    second = bench.enrol("two", cells=2, node="shed", format_options={"entity_prefix": "bms2"}, control="manual")
    assert (second["api_key"], second["format"], second["mqtt"]["username"]) == (None, "esphome", "shed")
    for n in range(4):
        hear(bench, two_jks(second_v=3.9 + n / 1000))
        bench.work()
    assert stored(bench, "shed", "cells_v") == [[3.3, 3.25]] * 5
    assert stored(bench, "two", "current_a") == pytest.approx([3.9, 3.901, 3.902, 3.903])
    assert {device for device, kind in bench.alarms("device", "kind") if kind == "cell_over_voltage"} == {"two"}
    assert bench.get("/devices/shed")["problems"] == []
    bench.api.post("/devices/two/commands", json={"relay": "charge", "closed": False}).raise_for_status()
    bench.work()
    assert bench.published == [("shed/switch/bms2_charging/command", b"OFF")]


def test_packs_on_the_same_topics_get_no_command(bench):
    bench.enrol(format="esphome", cells=2, control="manual")
    for soc in (80, 30) * 3:
        hear(bench, sensors(cell_voltage_1=3.3, cell_voltage_2=3.3, state_of_charge=soc))
    bench.work()
    assert bench.api.post("/devices/shed/commands", json={"relay": "charge", "closed": False}).status_code == 409
    bench.work()
    assert (bench.published, stored(bench, "shed", "soc_pct")) == ([], [80])
    assert "bms1 total voltage" in bench.get("/devices/shed")["problems"][0]["reason"]


def test_diybms_banks_do_not_each_get_the_current_of_all(bench):
    bench.enrol(format="diybms", cells=1)
    bench.enrol("two", cells=1, node="shed", format_options={"bank": 1})
    bench.enrol("shunt", cells=1, node="shed", format_options={"shunt": "only"})
    hear(bench, parse('{p}/0/0 {"voltage":3.3}\n{p}/1/0 {"voltage":3.2}\n{p}/modbus_A90 {"voltage":3.3,"current":9}'))
    assert [stored(bench, device, "cells_v") for device in ("shed", "two")] == [[[3.3]], [[3.2]]]
    assert stored(bench, "shed", "current_a") == [None]
    assert (stored(bench, "shunt", "current_a"), stored(bench, "shunt", "cells_v")) == ([9], [None])


def test_a_nodes_key_covers_the_topics_of_its_packs_and_no_others(database_url, any_broker, wait_for):
    with Bench(database_url, any_broker) as bench, Peer(any_broker.connect("watcher", durable=False)) as watcher:
        login = SimpleNamespace(device_id="shed", key=bench.enrol(format="batmon-ha")["api_key"])
        bench.enrol("bat-2", node="shed")
        bench.enrol("stranger", format="batmon-ha")
        assert watcher.subscribe("+/soc/current")

        def reached():
            watcher.messages.clear()
            with node(any_broker, login) as peer:
                for prefix in ("stranger", "bat_2", "shed"):
                    peer.client.publish(f"{prefix}/soc/current", "1")
                wait_for(lambda: any(message.topic.startswith("shed/") for message in watcher.messages))
            return [message.topic.partition("/")[0] for message in watcher.messages]

        with bench.call() as call:
            assert restore_logins(call.session, any_broker) == []
        login.key = bench.api.post("/devices/shed/key").json()["api_key"]
        assert reached() == ["bat_2", "shed"]
        bench.api.delete("/devices/bat-2").raise_for_status()
        assert reached() == ["shed"]


def test_what_would_mix_packs_or_strand_one_is_refused(bench):
    def refusal(response, status):
        assert response.status_code == status, response.text
        return response.json()["detail"]

    def enrol(**settings):
        return bench.api.post("/devices", json={"id": "new"} | PACK | settings)

    bench.enrol(format="esphome", format_options={"entity_prefix": "a"})
    bench.enrol("two", node="shed", format_options={"entity_prefix": "b"})
    assert "tell them apart by entity_prefix" in refusal(
        enrol(node="shed", format_options={"entity_prefix": "b_"}), 409
    )
    assert "give node: shed" in refusal(enrol(format="esphome", topic_prefix="shed"), 409)
    assert "overlap" in refusal(enrol(node="shed", topic_prefix="shed/below"), 409)
    assert "name that one" in refusal(enrol(node="two"), 422)
    assert "no device" in refusal(enrol(node="nobody"), 422)
    assert "no broker" in refusal(enrol(format="esphome", broker="nowhere"), 422)
    assert "same pack" in refusal(bench.api.patch("/devices/two", json={"format_options": {"entity_prefix": "a"}}), 409)
    assert "its own login" in refusal(bench.api.patch("/devices/shed", json={"node": "shed"}), 422)
    assert "overlap" in refusal(bench.api.patch("/devices/two", json={"node": None}), 409)
    assert "shares the login" in refusal(bench.api.post("/devices/two/key"), 409)
    assert "remove it first" in refusal(bench.api.delete("/devices/shed"), 409)
    bench.api.patch("/devices/shed", json={"topic_prefix": "moved"}).raise_for_status()
    assert bench.get("/devices/two")["topic_prefix"] == "moved"


def test_the_further_packs_of_a_node_are_found_and_enrolled_on_it(database_url, broker):
    with Bench(database_url, broker) as bench, Peer(broker.connect("node", durable=False)) as peer:
        bench.enrol(format="esphome", cells=2)
        hear(bench, two_jks())
        for topic, payload in two_jks() + sensors(total_voltage=6.5):
            peer.publish(topic, payload, retain=True)
        (found,) = bench.api.post("/discovered/search", json={"node": "shed", "seconds": 0.3}).json()["items"]
        assert (found["pack"], found["node"], found["cells"]) == ("bms2", "shed", 2)
        device = bench.api.post("/discovered", json={"topic_prefix": "shed"} | PACK).json()
        assert (device["id"], device["node"], device["format_options"]) == (
            "shed-bms2",
            "shed",
            {"entity_prefix": "bms2"},
        )
        assert bench.items("/discovered") == []
