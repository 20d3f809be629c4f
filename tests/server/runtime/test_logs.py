import json
import secrets
import signal
from types import SimpleNamespace

import httpx

from packwatch.server.logs import Repeats
from packwatch.server.store.heartbeats import CANNOT_STORE
from tests.support.hook import web_hook
from tests.support.mqtt import can_connect, node


def test_one_line_of_a_kind_passes_in_each_period_and_counts_the_rest():
    repeats = Repeats(60)
    lines = [repeats.admit(kind, kind, at_s) for kind, at_s in [("a", 0), ("a", 1), ("b", 2), ("a", 59), ("a", 60)]]
    assert lines == ["a", None, "b", None, "a (and 2 more of this kind since the last one shown)"]


def test_a_servers_debug_log_is_json_without_secrets_or_floods_also_when_things_fail(make_server, wait_for):
    server = make_server({"PACKWATCH_LOG_LEVEL": "debug", "PACKWATCH_LOG_FORMAT": "json"}).start()
    password, wrong = secrets.token_hex(12), secrets.token_hex(12)
    broker = SimpleNamespace(host="127.0.0.1", port=server.node_port)
    with server.api() as api, web_hook() as hook:
        hook.status = 500
        pack = {"id": "shed", "chemistry": "lfp", "cells": 4, "capacity_ah": 100}
        login = SimpleNamespace(device_id="shed", key=api.post("/devices", json=pack).json()["api_key"])
        user = {"name": "ada", "role": "admin", "password": password}
        assert [api.post("/users", json=user).status_code for _ in range(2)] == [201, 409]
        api.post("/channels", json={"name": "hook", "url": hook.url.replace("//", f"//ada:{password}@")})
        assert api.post("/channels/1/test").json()["sent"] is False
        assert api.post("/channels", json={"name": "typo", "url": f"jsno://{password}"}).status_code == 422
        assert api.get("/devices", headers={"Authorization": f"Bearer {wrong}"}).status_code == 401
        with httpx.Client(base_url=server.url) as browser:
            csrf_token = browser.get("/login").text.partition('name="csrf_token" value="')[2].partition('"')[0]
            for attempt in (wrong, password):
                answer = browser.post("/login", data={"username": "ada", "password": attempt, "csrf_token": csrf_token})
                assert answer.is_redirect == (attempt == password)
            cookies = list(browser.cookies.values())
        assert not any(can_connect(broker, login, wrong) for _ in range(3))
        with node(broker, login) as peer:
            for number in range(50):
                peer.client.publish(f"homeassistant/sensor/shed/{number}/config", "{}")
            peer.client.publish("bms/shed/telemetry", json.dumps({"cells_v": [3.3] * 4}), qos=1)
            wait_for(lambda: api.items("/devices/shed/readings"))
        if database := server.processes().get("database"):
            database[0].send_signal(signal.SIGINT)
            wait_for(lambda: CANNOT_STORE in server.output)
            api.get("/devices")
    server.stop()

    entries = [json.loads(line) for line in server.output.splitlines() if server.url not in line or line[0] == "{"]
    assert {"serve", "web"} <= {entry["process"] for entry in entries}
    assert "debug" in {entry["level"] for entry in entries}
    own = [file.read_text().strip() for file in (server.data_dir / "secrets").iterdir()]
    hidden = [password, wrong, login.key, server.token, hook.url.rpartition("/")[2], *cookies, *own]
    assert [entry for entry in entries if any(secret in str(entry) for secret in hidden)] == []
    for complaint in ("Publish Violation", "authentication error"):
        assert sum(complaint in entry["message"] for entry in entries) == 1
