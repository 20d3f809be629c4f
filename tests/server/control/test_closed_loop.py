"""A simulated week of automatic control, through the real broker."""

import json
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta

import msgspec
import numpy as np

from packwatch.devices.simulator import PackSpec, Sensors, SimulatedPack, Solar
from packwatch.server.alarms import offline
from packwatch.server.ingest.message_queue import MessageQueue
from packwatch.server.ingest.session import BrokerSession
from packwatch.server.worker import worker
from tests.support.bench import START_S, Bench
from tests.support.mqtt import Peer, new_login, node
from tests.support.tools import wait_for

STEP_S, WEEK_S, DWELL_S, LOW_PCT, HIGH_PCT = 300, 7 * 86400, 900, 35, 75
OUTAGE_S = range(3 * 86400, 3 * 86400 + 6 * STEP_S)
NOISY = Sensors(current_gain_pct=1.0, current_offset_c=0.002, current_noise_c=0.005, cell_noise_v=0.003)
LFP = PackSpec(
    cells=4,
    start_s=START_S,
    period_s=60,
    initial_soc_pct=100,
    sensors=NOISY,
    load=Solar(peak_c=0.2, daily_use_pct=70, cloudiness=0.3),
)
SPECS = {"lfp": LFP, "nmc": replace(LFP, chemistry="nmc", seed=1, initial_soc_pct=55)}


class Node:
    """It obeys whatever reaches it, however old, and asks the broker to keep its session: the worst case."""

    def __init__(self, bench, name, spec):
        settings = {"soc_min_pct": LOW_PCT, "soc_max_pct": HIGH_PCT, "dwell_s": DWELL_S, "full_charge_every_days": 4}
        enrolled = bench.enrol(name, chemistry=spec.chemistry, control="automatic", **settings)
        self.name, self.pack, self.stack = name, SimulatedPack(spec), ExitStack()
        self.obeyed, self.trace = [], []
        self._connect = lambda: node(
            bench.broker, new_login(name), key=enrolled["api_key"], client_id=name, clean_session=False
        )
        self.connect()

    def connect(self):
        self.peer = self.stack.enter_context(self._connect())
        self.peer.subscribe(f"bms/{self.name}/down/command")

    def obey(self, now_s):
        while self.peer.messages:
            command = json.loads(self.peer.messages.pop(0).payload)
            self.pack.set_relay(command["relay"], command["closed"])
            self.obeyed.append(command | {"at_s": now_s})


def test_a_week_stays_in_the_window_keeps_the_dwell_time_and_never_acts_on_an_old_command(
    database_url, broker, monkeypatch
):
    monkeypatch.setattr(offline, "EVERY", timedelta(hours=6))  # each step would pay for a sweep that it does not need
    monkeypatch.setattr(worker, "REBALANCE_EVERY", timedelta(hours=6))
    with Bench(database_url, broker) as bench:
        queue = MessageQueue(full_messages=1)
        session = BrokerSession(broker.account, "ingest", queue, lambda: bench.now)
        bench.callback(session.close)
        session.listen(bench.ingest.directory.filters())
        wait_for(lambda: session.problem is None)
        server = bench.enter_context(Peer(broker.connect("worker", durable=False)))
        nodes = {name: Node(bench, name, spec) for name, spec in SPECS.items()}
        for each in nodes.values():
            bench.enter_context(each.stack)
        for elapsed_s in range(STEP_S, WEEK_S, STEP_S):
            bench.wait(STEP_S)
            online = dict(nodes)
            if elapsed_s in OUTAGE_S:
                away = online.pop("nmc")
                if elapsed_s == OUTAGE_S.start:
                    away.stack.close()
                    missed = bench.api.post(
                        "/devices/nmc/commands", json={"relay": "discharge", "closed": False, "override_s": 60}
                    )
            elif elapsed_s == OUTAGE_S.stop:
                nodes["nmc"].connect()
            # As in a large fleet, a pack's report has its turn less often than its readings come.
            monkeypatch.setattr(worker, "REPORTS_PER_PASS", len(nodes) * (elapsed_s % 3600 == 0))
            step(bench, queue, session, server, online)

        assert bench.get(f"/commands/{missed.json()['id']}")["state"] == "expired"
        assert bench.alarms(severity="critical") == []
        for each in nodes.values():
            check(each)


def step(bench, queue, session, server, nodes):
    for each in nodes.values():
        each.peer.publish(f"bms/{each.name}/telemetry", msgspec.json.encode(each.pack.advance(bench.now_s)))
    messages = []
    while len(messages) < len(nodes):
        messages += queue.take(5)
    bench.ingest.store(bench.db, messages, bench.now)
    session.acknowledge(messages)
    bench.work(passes=1)
    while bench.published:
        topic, payload = bench.published.pop(0)
        server.client.publish(topic, payload)
        if addressee := nodes.get(topic.split("/")[1]):
            wait_for(lambda peer=addressee.peer: peer.messages)
            addressee.obey(bench.now_s)
    plans = dict(bench.db.execute("SELECT id, plan->'full_charge' FROM control_plans JOIN devices ON pk = device"))
    for each in nodes.values():
        each.obey(bench.now_s)
        each.trace.append((each.pack.true_soc_pct, plans[each.name]))


def check(node):
    assert all(command["at_s"] < command["expires"] for command in node.obeyed)
    for relay in ("charge", "discharge"):
        times_s = [command["at_s"] for command in node.obeyed if command["relay"] == relay]
        assert len(times_s) >= 4
        assert np.diff(times_s).min() >= DWELL_S
    # After a full charge, and after starting full, the pack is above the window until the load has drawn it down.
    coming_down, judged, fullest_pct = True, [], 0
    for soc_pct, full_charge in node.trace:
        coming_down = full_charge or (coming_down and soc_pct > HIGH_PCT)
        fullest_pct = max(fullest_pct, soc_pct * full_charge)
        if not coming_down:
            judged.append(soc_pct)
    print(f"{node.name}: true SOC from {min(judged):.1f} to {max(judged):.1f}% in {len(judged)} steps")
    assert len(judged) > len(node.trace) / 2
    assert LOW_PCT - 3 <= min(judged) <= max(judged) <= HIGH_PCT + 3
    assert fullest_pct > 98
