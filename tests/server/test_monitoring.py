"""Readiness, and the heartbeat that depends on it."""

import logging
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from packwatch.server.monitoring.heartbeat_url import HeartbeatCaller
from packwatch.server.monitoring.readiness import checks_of
from packwatch.server.notifications.delivering import notify
from packwatch.server.settings import Settings, SettingsError
from packwatch.server.store.database import connect
from packwatch.server.store.heartbeats import SETTING_ASIDE, STANDING_BY, Heartbeat, HeartbeatSender
from tests.support.bench import START, cell, reading
from tests.support.hook import web_hook
from tests.support.tools import free_port

SECRET = "a-very-secret-path"


@pytest.fixture
def outside():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.calls.append((self.path, self.headers["Authorization"]))
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.calls, server.status = [], 200
        server.url = f"http://me:p%40ss@127.0.0.1:{server.server_port}/{SECRET}?up=1"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def well(bench):
    bench.wait(2)
    bench.listen()
    bench.work()
    return bench.now


@pytest.mark.parametrize(
    ("ingests", "failing"),
    [
        ([(None, {}), (STANDING_BY, {})], []),
        ([(STANDING_BY, {})], ["broker"]),
        ([(None, {}), ("does not accept messages at QoS 1", {})], ["broker"]),
        ([("is behind: messages wait", {})], ["ingest"]),
        ([(None, {SETTING_ASIDE: 1})], ["ingest"]),
        ([("cannot store readings: DiskFull", {})], ["database", "broker"]),
    ],
)
def test_readiness_names_the_part_that_fails(ingests, failing):
    beats = [Heartbeat("worker", START, None, {}), *(Heartbeat("ingest", START, *ingest) for ingest in ingests)]
    assert [part for part, finding in checks_of(beats).items() if finding != "ok"] == failing


def test_the_watcher_is_called_only_while_a_danger_would_reach_a_person(bench, outside, caplog):
    watcher = HeartbeatCaller(outside.url, bench.engine)
    bench.enrol()
    assert not watcher.call_if_well(bench.now)
    assert watcher.call_if_well(well(bench))
    bench.deliver(reading(1))
    bench.wait(61)
    bench.listen()
    with connect(bench.database_url) as lives_but_does_nothing:
        lives_but_does_nothing.autocommit = True
        HeartbeatSender("worker").beat(lives_but_does_nothing, bench.now, None, {})
        assert not watcher.call_if_well(bench.now)
    assert "worker: is behind" in caplog.text
    with web_hook() as hook:
        hook.status = 500
        bench.api.post("/channels", json={"name": "hook", "url": hook.url}).raise_for_status()
        bench.play((6, cell(2, 3.9)))
        notify(bench.engine, lambda: bench.now)
        bench.wait(1000)
        assert not watcher.call_if_well(well(bench))
        hook.status = 200
        notify(bench.engine, lambda: bench.now)
    assert watcher.call_if_well(well(bench))
    assert outside.calls == [(f"/{SECRET}?up=1", "Basic bWU6cEBzcw==")] * 2


def test_the_watchers_url_is_in_no_log_line_and_no_error(bench, outside, caplog):
    caplog.set_level(logging.DEBUG)
    outside.status = 404
    for url in (outside.url, f"http://127.0.0.1:{free_port()}/{SECRET}"):
        assert not HeartbeatCaller(url, bench.engine).call_if_well(well(bench))
    assert "status 404" in caplog.text
    assert "ConnectionRefusedError" in caplog.text
    assert SECRET not in caplog.text + repr(Settings(heartbeat_url=outside.url))
    for url in (f"ftp://127.0.0.1/{SECRET}", f"http://127.0.0.1/{SECRET} x", f"http://127.0.0.1:x/{SECRET}", SECRET):
        with pytest.raises(SettingsError, match="should look like https") as refusal:
            Settings(heartbeat_url=url)
        assert SECRET not in str(refusal.value)
