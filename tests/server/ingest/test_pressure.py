"""Ingest under a flood, and while it cannot store."""

import json
import threading

import pytest

from packwatch.server.ingest import message_queue, overflow, service
from packwatch.server.ingest.message_queue import Message
from packwatch.server.runtime.endpoints import Endpoints
from packwatch.server.settings import Settings
from tests.support.bench import Bench, reading
from tests.support.mqtt import new_login, node
from tests.support.tools import wait_for

FULL_DISK = """
    CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$;
    CREATE TRIGGER fail BEFORE INSERT ON work EXECUTE FUNCTION fail()
"""


def messages(bench, device, seconds):
    return [Message(f"bms/{device}/telemetry", json.dumps(reading(s)).encode(), bench.now_s) for s in seconds]


def count(bench, device):
    return bench.db.execute(
        "SELECT count(*) FROM readings JOIN devices ON pk = device WHERE id = %s", (device,)
    ).fetchone()[0]


@pytest.fixture
def two(bench):
    bench.enrol("loud")
    bench.enrol("quiet")
    bench.wait(20_000)
    return bench


def test_a_flood_is_flagged_and_waits_behind_the_others_but_is_not_lost(two):
    two.ingest.store(two.db, messages(two, "loud", range(12_000)) + messages(two, "quiet", range(5)), two.now)
    assert (count(two, "quiet"), count(two, "loud") < 4000) == (5, True)
    assert [(p["code"], p["refused"]) for p in two.get("/devices/loud")["problems"]] == [("flooding", False)]
    two.ingest = type(two.ingest)()  # what was held back outlives the process
    two.deliver()
    assert count(two, "loud") == 12_000


def test_a_flood_in_another_format_waits_likewise_and_keeps_its_order(bench):
    bench.enrol("loud", format="esphome")
    flood = [Message("loud/sensor/total_voltage/state", b"%.3f" % (9 + n / 1000), bench.now_s) for n in range(8000)]
    bench.ingest.store(bench.db, flood, bench.now)
    assert count(bench, "loud") < 4000
    assert [problem["code"] for problem in bench.get("/devices/loud")["problems"]] == ["flooding"]
    bench.wait(3)
    bench.deliver()
    assert [item["pack_v"] for item in bench.items("/devices/loud/readings")] == [float(m.payload) for m in flood]


def test_a_flood_beyond_what_can_be_held_is_refused_and_counted(two, monkeypatch):
    monkeypatch.setattr(overflow, "MAX_HELD_BYTES", 100_000)
    two.ingest.store(two.db, messages(two, "loud", range(6000)), two.now)
    two.deliver()
    assert 0 < two.get("/devices/loud")["refused_messages"] == 6000 - count(two, "loud")


def test_with_a_full_disk_memory_is_bounded_readiness_says_why_and_drops_are_counted(
    database_url, any_broker, monkeypatch
):
    monkeypatch.setattr(message_queue, "MAX_WAITING_BYTES", 20_000)
    monkeypatch.setattr(message_queue, "STUCK_AFTER_S", 0.2)
    stop = threading.Event()
    with Bench(database_url, any_broker) as bench:

        def check(name):
            return bench.api.get("http://testserver/readyz").json()["checks"][name]

        def dropped():
            bench.wait(1)
            return bench.get("/system")["ingest_totals"]["dropped"]

        key = bench.enrol()["api_key"]
        bench.wait(1000)
        arguments = (Settings(), Endpoints(database_url, any_broker), stop, lambda: bench.now)
        thread = threading.Thread(target=service.run, args=arguments)
        thread.start()
        bench.callback(thread.join)
        bench.callback(stop.set)
        wait_for(lambda: check("broker") == "ok")
        bench.db.execute(FULL_DISK)
        with node(any_broker, new_login("shed"), key=key) as peer:
            peer.publish("bms/shed/telemetry", json.dumps(reading(0)))
            wait_for(lambda: check("database") == "cannot store readings: DiskFull")
            peer.publish("bms/shed/telemetry", *(json.dumps(reading(second)) for second in range(1, 300)))
            wait_for(lambda: peer.client.publish("bms/shed/telemetry", json.dumps(reading(0))) and dropped())
        bench.db.execute("DROP TRIGGER fail ON work")
        wait_for(lambda: count(bench, "shed") == 300, 60)
        assert check("database") == "ok"
