"""Several ingests on a cluster, each stepped by the test."""

import threading
from contextlib import ExitStack
from dataclasses import replace
from types import SimpleNamespace

import pytest

from packwatch.firmware_bridge.formats import FORMATS
from packwatch.server.broker.nats.cluster import PARTS
from packwatch.server.broker.parts import Downlink, part_of
from packwatch.server.clock import system_clock
from packwatch.server.ingest import cluster_sessions
from packwatch.server.ingest.service import _Loop
from packwatch.server.runtime.endpoints import Endpoints
from packwatch.server.store.database import connect
from packwatch.server.store.heartbeats import STANDING_BY
from tests.support.bench import Bench
from tests.support.cluster import running_cluster
from tests.support.firmware import EXAMPLES, check, parse
from tests.support.mqtt import node
from tests.support.tools import wait_for


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster")) as brokers:
        yield brokers.broker


class Ingests(ExitStack):
    def __init__(self, database_url, broker):
        super().__init__()
        self._database_url, self._broker, self.loops = database_url, broker, {}

    def add(self, broker=None):
        loop = _Loop(Endpoints(self._database_url, broker or self._broker), threading.Event(), system_clock)
        self.loops[loop] = connection = self.enter_context(connect(self._database_url))
        connection.autocommit = True
        self.callback(loop.sessions.close)
        loop.sessions.lock_again(connection)
        return loop

    def end(self, loop):
        loop.sessions.close()
        self.loops.pop(loop).close()

    def until(self, condition):
        def step():
            for loop, connection in self.loops.items():
                loop._step(connection)
            return condition()

        return wait_for(step, 60)

    def until_shared(self, *sizes):
        def is_shared():
            sessions = [loop.sessions for loop in self.loops]
            are_listening = not any(each.problem for each in sessions if each.parts)
            return are_listening and sorted(len(each.parts) for each in sessions) == sorted(sizes)

        self.until(is_shared)
        assert sorted(part for loop in self.loops for part in loop.sessions.parts) == list(range(PARTS))


def test_two_ingests_share_every_format_and_commands_reach_each_part(database_url, cluster):
    with Bench(database_url, cluster) as bench, Ingests(database_url, cluster) as ingests:
        first, second = ingests.add(), ingests.add()
        # Their first level says nothing about whose a topic is.
        peers, prefixes = {}, {name: name if name == "batmon-ha" else f"site/{name}" for name in EXAMPLES}
        for name, example in EXAMPLES.items():
            settings = {"format": example.format, "topic_prefix": prefixes[name], "format_options": example.options}
            login = SimpleNamespace(device_id=name, key=bench.enrol(name, **settings)["api_key"])
            peers[name] = bench.enter_context(node(cluster, login))
        ingests.until_shared(2, 2)
        for name, example in EXAMPLES.items():
            for topic, payload in example.messages(prefixes[name]):
                peers[name].client.publish(topic, payload)
        ingests.until(lambda: bench.db.execute("SELECT FROM readings").rowcount >= len(EXAMPLES))
        for name, example in EXAMPLES.items():
            (reading,) = bench.items(f"/devices/{name}/readings")
            check(reading, example.expected)
        for loop in (first, second):
            its_own = [name for name in EXAMPLES if part_of(name, PARTS) in loop.sessions.parts]
            assert loop._ingest.totals["readings"] == len(its_own) > 0

        downlink = Downlink(cluster, "worker")
        bench.callback(downlink.close)
        wait_for(lambda: downlink.is_connected)
        for name, example in EXAMPLES.items():
            for command in parse(example.opens_discharge or "", prefixes[name]):
                assert peers[name].subscribe(FORMATS[example.format].may_subscribe(prefixes[name])[0])
                wait_for(lambda: downlink.publish(name, *command) or peers[name].messages)  # noqa: B023


def test_parts_move_as_ingests_come_and_go_and_a_reading_sent_meanwhile_is_stored_once(database_url, cluster):
    with Bench(database_url, cluster) as bench, Ingests(database_url, cluster) as ingests:
        names = {part_of(name, PARTS): name for name in map("p{}".format, range(20))}.values()
        logins = [SimpleNamespace(device_id=name, key=bench.enrol(name)["api_key"]) for name in names]
        peers = {login.device_id: bench.enter_context(node(cluster, login)) for login in logins}

        def send(seq):
            for name, peer in peers.items():
                peer.publish(f"bms/{name}/telemetry", f'{{"boot": 1, "seq": {seq}, "pack_v": 13.2}}')

        first = ingests.add()
        ingests.until_shared(4)
        send(0)
        later = [ingests.add() for _ in range(PARTS)]
        ingests.until_shared(1, 1, 1, 1, 0)
        assert [loop.sessions.problem for loop in ingests.loops].count(STANDING_BY) == 1
        for loop in (first, later[0]):
            ingests.end(loop)
        assert all(peer.subscribe(f"bms/{name}/down/stored") for name, peer in peers.items())
        send(1)
        ingests.until_shared(2, 1, 1)
        ingests.until(lambda: all(b'{"boot":1,"ranges":[[0,1]]}' in peer.payloads for peer in peers.values()))
        assert bench.db.execute("SELECT FROM readings").rowcount == 2 * PARTS


def test_an_ingest_that_cannot_reach_the_cluster_leaves_its_parts_to_the_other(
    database_url, cluster, free_port, monkeypatch
):
    with Ingests(database_url, cluster) as ingests:
        sound = ingests.add()
        astray = ingests.add(replace(cluster, account=replace(cluster.account, port=free_port(), other_addresses=())))
        ingests.until(lambda: len(astray.sessions.parts) == 2 and not sound.sessions.problem)
        monkeypatch.setattr(cluster_sessions, "CUT_OFF_AFTER", cluster_sessions.LOOK_EVERY)
        ingests.until_shared(4, 0)
        assert (astray.sessions.parts, astray.sessions.problem) == ([], cluster_sessions.CUT_OFF)
