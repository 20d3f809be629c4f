import json

import httpx
import psutil
import pytest

from packwatch.firmware_bridge.formats.guess import MAX_PACKS
from packwatch.server.broker.client import ServerAccount
from packwatch.server.broker.joined import JoinedBroker
from packwatch.server.discovery.job import DiscoveryListener
from packwatch.server.ingest.message_queue import Message
from packwatch.server.ingest.storing import Ingest
from packwatch.server.runtime.probes import role_problem
from packwatch.server.runtime.roles import Role
from packwatch.server.settings import Settings
from tests.support.bench import Bench
from tests.support.tools import wait_for

LFP = {"chemistry": "lfp", "capacity_ah": 100}
METER = json.dumps({"ENERGY": {"Voltage": 26.4, "Current": 3.1}})
STOCK_QUEUE_MESSAGES = 1000


def esphome(prefix, cells):
    return [(f"{prefix}/sensor/jk-bms_cell_voltage_{cell}/state", "3.301") for cell in range(1, cells + 1)]


@pytest.fixture
def joined(database_url):
    """Nothing here connects to the broker."""
    with Bench(database_url, JoinedBroker(ServerAccount("127.0.0.1", 1, "", ""), "127.0.0.1", 1)) as bench:
        yield bench


def see(bench, messages, retained=False):
    listener = DiscoveryListener()
    for topic, payload in messages:
        listener.see(topic, payload.encode(), retained=retained)
    with bench.call() as call:
        listener.save(call.session, bench.now)


def listed(bench, *names):
    return [tuple(pack[name] for name in names) for pack in bench.items("/discovered", limit=400)]


def test_packs_are_listed_with_their_guesses_until_they_have_been_silent_for_a_week(joined):
    see(joined, [*esphome("home/jk", 8), *esphome("packwatch/shed", 4), ("zigbee2mqtt/lamp", '{"state": "ON"}')])
    see(joined, [*esphome("home/jk", 2), *esphome("sold", 4)], retained=True)
    assert listed(joined, "topic_prefix", "format", "cells", "last_seen_at") == [
        ("home/jk", "esphome", 8, "2026-06-01T00:00:00Z"),
        ("sold", "esphome", 4, None),
    ]
    joined.wait(8 * 86400)
    see(joined, esphome("sold", 4))
    assert listed(joined, "topic_prefix") == [("sold",)]


def test_the_list_is_bounded_and_keeps_the_newest(joined):
    see(joined, [message for number in range(MAX_PACKS + 50) for message in esphome(f"old{number}", 1)])
    joined.wait(1)
    see(joined, esphome("new", 4))
    assert len(prefixes := listed(joined, "topic_prefix")) == MAX_PACKS
    assert ("new",) in prefixes


def test_enrolling_asks_only_for_what_cannot_be_guessed(joined):
    def adopt(prefix, client=joined.api, **more):
        return client.post("/discovered", json={"topic_prefix": prefix} | LFP | more)

    joined.enrol("home-jk")
    see(joined, [*esphome("home/jk", 8), ("tele/meter/SENSOR", METER)])
    assert adopt("home/jk", joined.client("viewer")).status_code == 403
    device = adopt("home/jk").json()
    assert (device["id"], device["format"], device["cells"]) == ("home-jk-2", "esphome", 8)
    assert adopt("home/jk").status_code == 404
    assert "how many cells" in adopt("meter").json()["detail"]
    assert adopt("meter", cells=8, id="barn").json()["id"] == "barn"
    assert listed(joined) == []
    assert joined.api.post("/home-assistant/login").status_code == 409


def test_on_a_joined_broker_ingest_takes_only_its_own_packs_topics_and_holds_back_no_acknowledgement(joined):
    joined.enrol("jk", format="esphome")
    ingest = Ingest(joined=True)
    half_a_round = [Message(topic, b"3.3", joined.now_s, packet_id=7) for topic, _ in esphome("jk", 2)]
    assert ingest.store(joined.db, half_a_round, joined.now) == half_a_round
    native = ("bms/+/telemetry", "bms/+/status")
    assert ingest.directory.filters() == ((*native, "jk/#"), ())
    joined.api.delete("/devices/jk")
    ingest.store(joined.db, [], joined.now)
    assert ingest.directory.filters() == (native, ("jk/#",))


def test_a_server_joins_a_users_mosquitto_finds_its_packs_and_keeps_up(make_server, users_mosquitto, database_url):
    outside = {"PACKWATCH_MQTT_URL": users_mosquitto.url(), "PACKWATCH_MQTT_CA_FILE": str(users_mosquitto.ca_file)}
    assert "not running" in role_problem(Role.WORKER, Settings(database_url=database_url))
    server = make_server(outside | {"PACKWATCH_DATABASE_URL": database_url}).start()
    assert not {"postgres", "nats-server"} & {child.name() for child in psutil.Process(server.process.pid).children()}
    assert [role_problem(role, Settings(database_url=database_url, http_port=server.http_port)) for role in Role] == [
        None
    ] * 3
    bearer = {"Authorization": f"Bearer {server.run('token', 'create', 'test', '--role', 'admin')}"}
    with httpx.Client(base_url=f"{server.url}/api/v1", headers=bearer) as api, users_mosquitto.node() as node:
        assert node.subscribe("ha/device/+/config")
        api.patch("/home-assistant", json={"enabled": True, "discovery_prefix": "ha"}).raise_for_status()

        def report():
            for topic, payload in [*esphome("jk", 4), ("bms/van/telemetry", '{"cells_v": [3.3, 3.3]}')]:
                node.publish(topic, payload)

        wait_for(lambda: report() or len(api.get("/discovered").json()["items"]) == 2)
        for prefix in ("jk", "bms/van"):
            mqtt = api.post("/discovered", json={"topic_prefix": prefix} | LFP).raise_for_status().json()["mqtt"]
            assert (mqtt["tls"], mqtt["joined"], mqtt["port"]) == (True, True, users_mosquitto.port)
        assert len(wait_for(lambda: report() or api.get("/devices/jk").json()["latest"])["cells_v"]) == 4

        def stored():
            readings = api.get("/devices/van/readings", params={"limit": 10_000}).json()["items"]
            return sum(reading["seq"] is not None for reading in readings)

        # Each burst is as long as the stock queue.
        for end in (STOCK_QUEUE_MESSAGES, 2 * STOCK_QUEUE_MESSAGES):
            numbers = range(end - STOCK_QUEUE_MESSAGES, end)
            node.publish("bms/van/telemetry", *(json.dumps({"boot": 1, "seq": n, "pack_v": 6.6}) for n in numbers))
            wait_for(lambda: stored() == end)  # noqa: B023
        wait_for(lambda: len(node.messages) == 2)
        assert api.get("/discovered").json()["items"] == []
    assert "Traceback" not in server.output
