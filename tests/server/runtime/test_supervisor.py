"""`packwatch serve` as a real process."""

import contextlib
import signal
import socket
import subprocess

import httpx
import psutil
import psycopg
import pytest

from packwatch.server.runtime.endpoints import open_endpoints
from packwatch.server.settings import Settings
from tests.support.mqtt import can_connect, new_login
from tests.support.server import PACKWATCH, Server
from tests.support.tools import wait_for


@pytest.fixture
def embedded(tmp_path):
    """On the embedded database, even when the other tests use an outside one."""
    server = Server(tmp_path)
    yield server
    if server.process:
        server.stop()


def descendants(server):
    return psutil.Process(server.process.pid).children(recursive=True)


def living(processes):
    def is_alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return list(filter(is_alive, processes))


def child_named(server, name):
    for child in psutil.Process(server.process.pid).children():
        with contextlib.suppress(psutil.NoSuchProcess):
            if child.name() == name or child.cmdline()[-2:] == ["--role", name]:
                return child
    return None


def is_ready(server):
    with contextlib.suppress(httpx.TransportError):
        return httpx.get(f"{server.url}/readyz", trust_env=False).status_code == 200


@contextlib.contextmanager
def database_of(server):
    with open_endpoints(Settings(data_dir=server.data_dir)) as endpoints, psycopg.connect(endpoints.database_url) as db:
        yield db


def refusal(server):
    assert server.launch().process.wait(60) == 1
    assert len(server.output.splitlines()) == 1, server.output
    return server.output


def test_a_server_serves_commands_keeps_its_folder_restarts_what_dies_and_stops_cleanly(embedded, tmp_path):
    embedded.launch()
    wait_for((embedded.data_dir / "run" / "holder.json").exists)
    # This comes while the database is still being created, and knows nothing of the ports.
    with open_endpoints(Settings(data_dir=embedded.data_dir)) as endpoints:
        assert endpoints.broker.port == embedded.mqtt_port
    embedded.wait_until_ready()
    assert is_ready(embedded)

    second = Server(tmp_path / "second")
    second.data_dir = embedded.data_dir
    assert f"in use by another server (process {embedded.process.pid})" in refusal(second)

    names = ["ingest", "worker", "web", "postgres", "nats-server"]
    victims = [child_named(embedded, name) for name in names]
    for victim in victims:
        victim.kill()
    wait_for(lambda: all(child_named(embedded, name) not in (None, *victims) for name in names), 60)
    wait_for(lambda: is_ready(embedded), 60)
    endpoints.broker.grant([shed := new_login("shed")])
    assert can_connect(endpoints.broker, shed)

    family = descendants(embedded)
    embedded.process.send_signal(signal.SIGINT)
    assert embedded.process.wait(60) == 0
    assert living(family) == []
    # PostgreSQL removes this as the last step of a clean shutdown.
    assert not (embedded.data_dir / "database" / "cluster" / "postmaster.pid").exists()
    assert "Traceback" not in embedded.output


def test_a_killed_server_leaves_no_child_and_starts_again_at_once_with_its_data(embedded):
    embedded.start()
    with database_of(embedded) as connection:
        connection.execute("CREATE TABLE kept AS SELECT 7 AS value")
    family = descendants(embedded)
    # One that cannot even react to being asked.
    child_named(embedded, "worker").suspend()
    embedded.process.kill()
    embedded.process.wait()
    embedded.start()
    assert living(family) == []
    with database_of(embedded) as connection:
        assert connection.execute("SELECT value FROM kept").fetchone() == (7,)


def test_a_server_stopped_during_its_first_start_leaves_a_usable_folder(embedded):
    embedded.launch()
    wait_for((embedded.data_dir / "database" / "draft" / "cluster" / "PG_VERSION").exists)
    assert embedded.stop() == 0
    with database_of(embedded) as connection:
        assert connection.execute("SELECT count(*) FROM devices").fetchone() == (0,)


@pytest.mark.parametrize("option", ["http-port", "mqtt-port"])
def test_a_taken_port_is_named(embedded, option):
    port = getattr(embedded, option.replace("-", "_"))
    with socket.create_server(("127.0.0.1", port)):
        message = refusal(embedded)
    assert f"port {port} is already in use" in message
    assert f"--{option}" in message


def test_on_outside_services_a_lost_broker_gets_its_logins_back(embedded, empty_database_url, mosquitto_process):
    embedded.environment |= mosquitto_process.environment | {"PACKWATCH_DATABASE_URL": empty_database_url}
    embedded.start()
    assert not child_named(embedded, "postgres")
    assert not child_named(embedded, "nats-server")
    token = embedded.run("token", "create", "test", "--role", "admin")
    device = {"id": "shed", "chemistry": "lfp", "cells": 4, "capacity_ah": 100}
    answer = httpx.post(
        f"{embedded.url}/api/v1/devices", json=device, headers={"Authorization": f"Bearer {token}"}, trust_env=False
    )
    key = answer.raise_for_status().json()["api_key"]
    assert embedded.stop() == 0

    mosquitto_process.stop()
    file = mosquitto_process.folder / "dynamic-security.json"
    file.unlink()
    subprocess.run([*PACKWATCH, "mosquitto-logins", file], env=embedded.environment, check=True)
    mosquitto_process.start()
    assert can_connect(mosquitto_process.broker, new_login("shed"), key)
