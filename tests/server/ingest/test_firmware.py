"""Devices in the firmware formats: enrolment, assembly, acknowledgement and commands."""

from itertools import count

import psycopg
import pytest
from paho.mqtt.client import topic_matches_sub

from packwatch.server.ingest.message_queue import Message
from packwatch.server.ingest.subscriptions import FEW_NATIVE_NODES, Breadth
from packwatch.server.store.database import connect
from tests.support.firmware import EXAMPLES, SECRET, check, parse

JBD = EXAMPLES["jbd"]
packet_ids = count(1)


def arrive(bench, script, prefix="shed"):
    return [Message(*message, bench.now_s, packet_id=next(packet_ids)) for message in parse(script, prefix)]


def store(bench, messages=(), after_s=0):
    bench.wait(after_s)
    return bench.ingest.store(bench.db, messages, bench.now)


def report(bench, script, prefix="shed"):
    store(bench, arrive(bench, script, prefix))
    store(bench, after_s=3)
    bench.work()


def readings(bench):
    return bench.items("/devices/shed/readings")


def test_messages_are_acknowledged_in_order_and_only_once_their_reading_is_stored(bench):
    bench.enrol(format="esphome")
    bench.enrol("van")
    first, native = arrive(bench, JBD.script), arrive(bench, 'bms/van/telemetry {"pack_v": 13}')
    assert store(bench, first[:5]) == store(bench, first[5:] + native) == readings(bench) == []
    again = [message._replace(redelivered=True) for message in first]
    assert store(bench, again) == []
    assert store(bench, after_s=2) == first + native + again
    (reading,) = readings(bench)
    check(reading, JBD.expected)
    last = arrive(bench, JBD.script)
    assert store(bench, last) == []
    assert bench.ingest.finish(bench.db, bench.now) == last
    assert len(readings(bench)) == 2


def test_a_retry_after_a_database_failure_neither_loses_nor_repeats_a_reading(bench):
    bench.enrol(format="esphome")
    first, second = arrive(bench, JBD.script), arrive(bench, JBD.script.replace("-4.3", "-5"))
    store(bench, first)
    with connect(bench.database_url) as failing, pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        failing.read_only = True
        bench.ingest.store(failing, second, bench.now)
    assert store(bench, second) == first
    assert store(bench, after_s=2) == second
    assert [reading["current_a"] for reading in readings(bench)] == [-4.3, -5]


def test_the_device_says_why_no_reading_has_come_until_one_does(bench):
    bench.enrol(format="esphome")
    report(bench, f"shed/sensor/volts/state 13.2\nshed/sensor/password/state {SECRET}")
    (problem,) = bench.get("/devices/shed")["problems"]
    assert problem["reason"].endswith("Topics: sensor/volts/state, sensor/password/state")
    bench.api.patch("/devices/shed", json={"format_options": {"entities": {"volts": "total_voltage"}}})
    report(bench, "shed/sensor/volts/state 13.2")
    device = bench.get("/devices/shed")
    assert (device["problems"], device["latest"]["pack_v"]) == ([], 13.2)
    assert device["soc_pct"] is not None


def test_a_lost_bms_raises_its_own_alarm(bench):
    bench.enrol(format="esphome")
    report(bench, JBD.script)
    report(bench, "shed/binary_sensor/online_status/state OFF\nshed/sensor/total_voltage/state nan")
    for _ in range(3):
        store(bench, after_s=10)
        bench.work()
    assert [alarm["kind"] for alarm in bench.items("/alarms", state="active")] == ["bms_not_answering"]


def test_a_command_goes_to_the_nodes_own_switch_and_its_echo_confirms_nothing(bench):
    bench.enrol(format="esphome", control="manual")
    script = EXAMPLES["jk-old-names"].script
    report(bench, script)
    command = bench.api.post("/devices/shed/commands", json={"relay": "discharge", "closed": False}).json()
    bench.work()
    assert bench.published == [("shed/switch/jk-bms_discharging/command", b"OFF")]
    report(bench, "shed/switch/jk-bms_discharging/state OFF\nshed/sensor/jk-bms_total_voltage/state 13.2")
    assert bench.get(f"/commands/{command['id']}")["state"] == "sent"
    report(bench, script.replace(" ON", " OFF"))
    assert bench.get(f"/commands/{command['id']}")["state"] == "confirmed"


def test_enrolment_refuses_what_cannot_work_and_says_why(bench):
    bench.enrol(format="batmon-ha", topic_prefix="site/shed")
    bench.enrol("barn", format="tasmota", control="manual")
    cases = [
        *((409, "of the device shed", {"topic_prefix": prefix}) for prefix in ("site", "site/shed", "site/shed/x")),
        (409, "homeassistant/switch/site_shed", {"format": "batmon-ha", "topic_prefix": "site_shed"}),
        (409, "of the device barn", {"topic_prefix": "cmnd"}),
        *((422, "no wildcard", {"topic_prefix": p}) for p in ("a/#", "+", "$SYS", "a b", "a//b", "*", ">", "%u", "a.")),
        *((422, "cannot start with", {"topic_prefix": p}) for p in ("bms", "bms/van", "homeassistant/x", "packwatch")),
        (422, "every Tasmota", {"format": "tasmota", "topic_prefix": "tasmotas"}),
        (422, "at most 32", {"format": "diybms", "topic_prefix": "x" * 33}),
        (422, "subscribes to nothing", {"format": "diybms", "control": "manual"}),
        (422, "name the charge relay", {"format": "tasmota", "control": "automatic"}),
        (422, "unknown field `bank`", {"format_options": {"bank": 1}}),
        (422, "not a stock entity", {"format_options": {"entities": {"a": "b"}}}),
        (422, "format_options", {"format_options": {"entities": {"a/#": "charging_switch"}}}),
    ]
    for status, cause, settings in cases:
        body = {"id": "new", "chemistry": "lfp", "cells": 4, "capacity_ah": 100, "format": "esphome"} | settings
        response = bench.api.post("/devices", json=body)
        assert (response.status_code, cause in response.json()["detail"]) == (status, True), (settings, response.text)
    bench.enrol(format="esphome", device_id="new", topic_prefix="site/shed2")
    assert bench.api.patch("/devices/new", json={"topic_prefix": "site"}).status_code == 409
    refused = bench.api.post("/devices/barn/commands", json={"relay": "charge", "closed": False})
    assert (refused.status_code, "no charge relay" in refused.text) == (409, True)


def test_the_formats_are_listed_and_a_devices_settings_take_its_key(bench):
    key = bench.enrol(format="tasmota")["api_key"]
    formats = {entry["name"]: entry for entry in bench.items("/formats")}
    assert (formats["native"]["default_prefix"], formats["diybms"]["has_commands"]) == ("bms/{id}", False)
    assert "MqttPassword YOUR_KEY; Topic shed" in bench.get("/devices/shed/setup")["snippets"][0]["text"]
    assert f"MqttPassword {key};" in bench.api.post("/devices/shed/setup", json={"api_key": key}).text


def test_no_topic_matches_two_filters_and_a_large_fleets_receipts_match_none():
    def matches(topic):
        return sum(topic_matches_sub(wanted, topic) for wanted in needs.filters().wanted)

    needs = Breadth()
    topics = ["a", "a/status", "bms/a/telemetry", "a/sensor/b/state", "a/b/sensor/c/state", "a/b/c/d/sensor/e/state"]
    assert {matches(topic) for topic in [*topics, "emon/diybms/0/1"]} == {1}
    needs.count("native", "", FEW_NATIVE_NODES + 1)
    needs.count("esphome", "a", 1)
    assert ({matches(topic) for topic in topics}, matches("bms/a/down/stored")) == ({1}, 0)
    needs.count("diybms", "emon/diybms", 1)
    assert {matches(topic) for topic in [*topics, "emon/diybms/0/1"]} == {1}
