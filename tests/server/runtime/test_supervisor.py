"""`packwatch serve` as a real process."""

import contextlib
import re
import signal
import socket
import ssl

import httpx
import psutil
import psycopg
import pytest

from packwatch.devices.reading import Reading
from packwatch.firmware_bridge.node_client import NodeClient
from packwatch.server.runtime.endpoints import open_endpoints
from packwatch.server.settings import Settings
from tests.support.certificates import Authority
from tests.support.server import Server
from tests.support.tools import wait_for

PROXY = "127.0.0.2"


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """Embedded even when the other tests use an outside database, with a certificate that does not name 127.0.0.1."""
    folder = tmp_path_factory.mktemp("server")
    authority = Authority(folder)
    cert, key = map(str, authority.issue("packs.example"))
    server = Server(folder, {"PACKWATCH_TLS_CERT": cert, "PACKWATCH_TLS_KEY": key, "PACKWATCH_TRUSTED_PROXIES": PROXY})
    server.trust = ssl.create_default_context(cafile=authority.file)
    server.trust.check_hostname = False
    server.trust.verify_flags &= ~ssl.VERIFY_X509_STRICT
    yield server
    if server.process:
        server.stop()


@pytest.fixture
def embedded(shared):
    """Starts are slow, so each test takes the server over from the one before."""
    return shared if shared.process and shared.process.poll() is None else shared.start()


def visitor(server, source="127.0.0.1"):
    return httpx.Client(base_url=server.url, transport=httpx.HTTPTransport(server.trust, local_address=source))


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
    with contextlib.suppress(httpx.TransportError), visitor(server) as client:
        return client.get("/readyz").status_code == 200


@contextlib.contextmanager
def database_of(server):
    with open_endpoints(Settings(data_dir=server.data_dir)) as endpoints, psycopg.connect(endpoints.database_url) as db:
        yield db


def refusal(server):
    assert server.launch().process.wait(60) == 1
    assert len(server.output.splitlines()) == 1, server.output
    return server.output


def test_a_server_stopped_during_its_first_start_starts_again_and_serves_a_command_that_comes_early(shared):
    shared.launch()
    wait_for((shared.data_dir / "database" / "draft" / "cluster" / "PG_VERSION").exists)
    assert shared.stop() == 0
    shared.launch()
    wait_for((shared.data_dir / "run" / "holder.json").exists)
    # This comes while the database is still being created, and knows nothing of the ports or the certificate.
    with open_endpoints(Settings(data_dir=shared.data_dir)) as endpoints:
        assert (endpoints.broker.port, endpoints.broker.tls) == (shared.mqtt_port, True)
    assert is_ready(shared.wait_until_ready())
    assert f"{shared.url}/login?setup=" in shared.output
    assert f"starting in {shared.data_dir};" in shared.output
    assert "Uvicorn" not in shared.output


def test_a_second_server_is_kept_out_of_the_folder(embedded, tmp_path):
    second = Server(tmp_path)
    second.data_dir = embedded.data_dir
    assert f"in use by another server (process {embedded.process.pid})" in refusal(second)


def test_only_a_trusted_proxy_is_believed_about_the_visitors_address_and_scheme(embedded):
    cookies = []
    for source in (PROXY, "127.0.0.1"):
        with visitor(embedded, source) as client:
            client.headers.update({"X-Forwarded-For": "192.0.2.7", "X-Forwarded-Proto": "http"})
            form = client.get("/login")
            cookies.append(form.headers["set-cookie"])
            token = re.search(r'name="csrf_token" value="([^"]+)"', form.text)[1]
            client.post("/login", data={"username": "nobody", "password": "wrong", "csrf_token": token})
    assert ["Secure" in cookie for cookie in cookies] == [False, True]
    with database_of(embedded) as connection:
        failures = connection.execute("SELECT address FROM login_failures ORDER BY at").fetchall()
    assert failures == [("192.0.2.7",), ("127.0.0.1",)]


def test_what_dies_is_started_again_and_readings_then_flow_over_tls(embedded):
    names = ["ingest", "worker", "web", "postgres", "nats-server"]
    victims = [child_named(embedded, name) for name in names]
    for victim in victims:
        victim.kill()
    wait_for(lambda: all(child_named(embedded, name) not in (None, *victims) for name in names), 60)
    bearer = {"Authorization": f"Bearer {embedded.run('token', 'create', 'test', '--role', 'admin')}"}
    wait_for(lambda: is_ready(embedded), 60)
    with visitor(embedded) as client:
        new = {"id": "shed", "chemistry": "lfp", "cells": 1, "capacity_ah": 100}
        device = client.post("/api/v1/devices", json=new, headers=bearer).raise_for_status().json()
    assert device["mqtt"]["tls"]
    with NodeClient(
        f"mqtts://127.0.0.1:{embedded.mqtt_port}", "shed", device["api_key"], tls_context=embedded.trust
    ) as node:
        node.send([Reading(cells_v=[3.3])])
        assert node.wait_confirmed(20)
    assert "Traceback" not in embedded.output


def test_a_killed_server_leaves_no_child_and_starts_again_at_once_with_its_data(embedded):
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


def test_ctrl_c_stops_everything_cleanly(embedded):
    family = descendants(embedded)
    embedded.process.send_signal(signal.SIGINT)
    assert embedded.process.wait(60) == 0
    assert living(family) == []
    # PostgreSQL removes this as the last step of a clean shutdown.
    assert not (embedded.data_dir / "database" / "cluster" / "postmaster.pid").exists()
    assert "Traceback" not in embedded.output


@pytest.mark.parametrize("option", ["http-port", "mqtt-port"])
def test_a_taken_port_is_named(tmp_path, option):
    server = Server(tmp_path)
    port = getattr(server, option.replace("-", "_"))
    with socket.create_server(("127.0.0.1", port)):
        message = refusal(server)
    assert f"port {port} is already in use" in message
    assert f"--{option}" in message
