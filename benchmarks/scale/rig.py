"""A real server with a large enrolled fleet, on the embedded services or on an outside database with Mosquitto."""

import os
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil

from packwatch.server.runtime.endpoints import open_endpoints
from packwatch.server.runtime.folder import DataFolder
from packwatch.server.runtime.nats import EmbeddedNats
from packwatch.server.store.database import connect
from tests.support.databases import DatabaseServer
from tests.support.mosquitto import MosquittoProcess
from tests.support.server import PACKWATCH, Server
from tests.support.tools import free_port

OUTSIDE_DATABASE_URL = os.environ.get("PACKWATCH_TEST_DATABASE_URL")
SET_UP = "outside database and Mosquitto" if OUTSIDE_DATABASE_URL else "embedded database and broker"

# All share the first one's key, which spares hashing ten thousand.
CLONE = """
    INSERT INTO devices SELECT (jsonb_populate_record(d, jsonb_build_object(
        'pk', n + 1, 'id', 'p' || n, 'name', 'Pack ' || n, 'site', 'Site ' || n / 100, 'format', %(format)s::text,
        'topic_prefix', %(prefix)s::text || n
    ))).* FROM devices d, generate_series(1, %(count)s - 1) n
"""


def new_broker(stack, folder):
    folder.mkdir(exist_ok=True)
    process = (
        MosquittoProcess(folder) if OUTSIDE_DATABASE_URL else EmbeddedNats(DataFolder(folder), "127.0.0.1", free_port())
    )
    stack.callback(process.stop)
    return process


class Rig(ExitStack):
    """Devices p0, p1, ... of 16 LFP cells, with the default alarm rules."""

    def __init__(self, devices, wire_format="native"):
        super().__init__()
        self.devices, self._format = devices, wire_format

    def __enter__(self):
        with ExitStack() as failing:
            failing.push(self)
            self._set_up()
            failing.pop_all()
        return self

    def _set_up(self):
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        environment, self.mosquitto = {}, None
        if OUTSIDE_DATABASE_URL:
            url = self.enter_context(DatabaseServer(OUTSIDE_DATABASE_URL).database(migrated=False))
            self.mosquitto = new_broker(self, self.folder / "mosquitto")
            self.mosquitto.start()
            environment = self.mosquitto.environment | {"PACKWATCH_DATABASE_URL": url}
        self.server = Server(self.folder / "server", environment)
        self._enrol()
        self.callback(lambda: self.server.process and self.server.stop())
        self.server.start()
        self.endpoints = self.enter_context(open_endpoints(self.server.settings))
        self.db = self.enter_context(connect(self.endpoints.database_url))
        self.db.autocommit = True
        self.api = self.enter_context(self.server.api())

    def _enrol(self):
        pack = ["--chemistry", "lfp", "--cells", "16", "--capacity-ah", "100", "--format", self._format]
        self.key = self.server.run("device", "add", "p0", *pack)
        with open_endpoints(self.server.settings) as endpoints, connect(endpoints.database_url) as connection:
            prefix = "bms/p" if self._format == "native" else "p"
            connection.execute(CLONE, {"count": self.devices, "format": self._format, "prefix": prefix})
            connection.execute("SELECT setval('devices_pk_seq', %s)", (self.devices,))
            connection.execute("ANALYZE devices")
        if self.mosquitto:
            self.mosquitto.stop()
            file = self.mosquitto.folder / "dynamic-security.json"
            subprocess.run(
                [*PACKWATCH, "mosquitto-logins", file], env=self.server.environment, check=True, capture_output=True
            )
            self.mosquitto.start()

    def oldest_estimate_s(self, devices):
        """The age of the stalest present state among the first so many devices."""
        statement = "SELECT date_part('epoch', now() - min(reading_ts)) FROM device_status WHERE device <= %s"
        return self.db.execute(statement, (devices,)).fetchone()[0]

    def total(self, role, name):
        """One of the running totals behind /metrics."""
        statement = "SELECT coalesce(sum((figures->>%s)::float8), 0) FROM heartbeats WHERE role = %s"
        return self.db.execute(statement, (name, role)).fetchone()[0]

    def processes(self):
        """By what they are: ingest, worker, web, serve, database, broker."""
        groups = self.server.processes()
        if self.mosquitto:
            groups["broker"] = [psutil.Process(self.mosquitto.process.pid)]
            backend = psutil.Process(self.db.info.backend_pid)  # so the outside database must be on this machine
            groups["database"] = [backend.parent(), *backend.parent().children()]
        return groups

    def usage(self):
        """CPU seconds so far and memory in MB, shared pages counted once, of each group of processes."""
        cpu_s, memory_mb = {}, {}
        for kind, processes in self.processes().items():
            for process in processes:
                try:
                    cpu_s[kind] = cpu_s.get(kind, 0) + sum(process.cpu_times()[:4])
                    memory_mb[kind] = memory_mb.get(kind, 0) + process.memory_full_info().pss / 1e6
                except psutil.Error:
                    continue
        return cpu_s, memory_mb
