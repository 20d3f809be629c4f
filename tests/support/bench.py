"""The API, ingest and the worker in this process, on a real database and broker, stepped by a clock of the test's."""

import json
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta

import msgspec
from fastapi.testclient import TestClient
from sqlalchemy.orm import Session

from packwatch.server.access import tokens
from packwatch.server.access.call import COMMAND_LINE, Call
from packwatch.server.api.context import Services
from packwatch.server.ingest.message_queue import Message
from packwatch.server.ingest.storing import Ingest
from packwatch.server.settings import Settings
from packwatch.server.store.database import connect, open_engine
from packwatch.server.store.heartbeats import LISTENING_SINCE, HeartbeatSender
from packwatch.server.worker.worker import Worker
from packwatch.web.app import create_app

START = datetime(2026, 6, 1, tzinfo=UTC)
START_S = START.timestamp()

_spare_apps = []  # making one takes longer than most tests


class Bench(ExitStack):
    def __init__(self, database_url, broker):
        super().__init__()
        self.now = START
        self.database_url, self.broker = database_url, broker
        self.engine = open_engine(database_url)
        self.callback(self.engine.dispose)
        self.db = self.enter_context(connect(database_url))
        self.db.autocommit = True
        services = Services(Settings(), self.engine, broker, lambda: self.now)
        self.app = _spare_apps.pop() if _spare_apps else create_app(services)
        self.app.state.services = services
        self.callback(_spare_apps.append, self.app)
        self.api = self.client("admin")
        self.ingest = Ingest()
        self.worker = self._worker_connection = None
        self.published = []  # by the worker
        self.callback(self.kill_worker)

    @property
    def now_s(self):
        return self.now.timestamp()

    def wait(self, seconds):
        self.now += timedelta(seconds=seconds)

    @contextmanager
    def call(self, actor=COMMAND_LINE):
        with Session(self.engine) as session, session.begin():
            yield Call(session, self.broker, actor, self.now)

    def client(self, role):
        """A REST client with a token of that role."""
        with self.call() as call:
            token = tokens.create_token(call, tokens.NewToken(name=role, role=role)).token
        client = TestClient(self.app, "http://testserver/api/v1", headers={"Authorization": f"Bearer {token}"})
        return self.enter_context(client)

    def enrol(self, device_id="shed", **settings):
        body = {"id": device_id, "chemistry": "lfp", "cells": 4, "capacity_ah": 100} | settings
        response = self.api.post("/devices", json=body)
        assert response.status_code == 201, response.text
        return response.json()

    def get(self, path, **params):
        response = self.api.get(path, params=params)
        assert response.status_code == 200, response.text
        return response.json()

    def items(self, path, **params):
        """All pages of a list."""
        page = self.get(path, **params)
        return page["items"] + (self.items(path, **params | {"cursor": page["next"]}) if page["next"] else [])

    def deliver(self, *payloads, device="shed", leaf="telemetry", **marks):
        """Hand ingest one batch of messages. A payload is bytes, text, a `Reading`, or anything that JSON holds."""
        messages = [Message(f"bms/{device}/{leaf}", _encode(payload), self.now_s, **marks) for payload in payloads]
        self.ingest.store(self.db, messages, self.now)
        while self.ingest.has_overflow:
            self.ingest.catch_up(self.db, self.now)

    def play(self, *timeline, step_s=5, device="shed"):
        """Live readings, each a step after the one before. An entry is its fields, or a count and its fields."""
        for entry in timeline:
            count, fields = entry if isinstance(entry, tuple) else (1, entry)
            for _ in range(count):
                self.wait(step_s)
                self.deliver(reading(self.now_s - START_S, **fields), device=device)
                self.work()

    def listen(self, since_s=None):
        """Say what a running ingest says: that it has been listening, since long ago unless told."""
        HeartbeatSender("ingest").beat(self.db, self.now, None, {LISTENING_SINCE: since_s or START_S - 86400})

    def alarms(self, *names, **filters):
        """Oldest first; with names, just those fields."""
        alarms = self.items("/alarms", **filters)[::-1]
        return [tuple(alarm[name] for name in names) for alarm in alarms] if names else alarms

    def simulate(self, pack, seconds, device="shed"):
        """Advance a simulated pack, and deliver and estimate its readings in one go, as a backlog."""
        readings = pack.advance(pack.time_s + seconds)
        self.wait(max(pack.time_s - self.now_s, 0))
        self.deliver(*(readings[start : start + 1000] for start in range(0, len(readings), 1000)), device=device)
        self.work()

    def work(self, passes=None):
        """Run the worker until it has nothing left to do, or for that many passes."""
        if self.worker is None:
            self._worker_connection = self.engine.connect()
            self.worker = Worker(self._worker_connection)
        for _ in range(passes or 1000):
            self.published += [(topic, payload) for _, topic, payload in self.worker.run_pass(self.now)]
            if not passes and not self.db.execute("SELECT FROM work WHERE due_at <= %s", (self.now,)).rowcount:
                return
        assert passes, "the worker never finishes"

    def restart(self):
        """Both ingest and the worker lose their memory."""
        self.ingest = Ingest()
        self.kill_worker()

    def kill_worker(self):
        """It loses its memory without saving anything."""
        if self._worker_connection:
            self._worker_connection.rollback()
            self._worker_connection.exec_driver_sql("SELECT pg_advisory_unlock_all()")
            self._worker_connection.close()
        self.worker = self._worker_connection = None


def reading(at_s, **fields):
    """A healthy four-cell LFP pack under a light load, `at_s` seconds after the bench's start."""
    wobble_v = int(at_s) % 3 / 1000
    healthy = {"cells_v": [3.28 + wobble_v, 3.281, 3.279, 3.28], "current_a": -5.0, "temps_c": [20.0]}
    return {"ts": START_S + at_s} | healthy | fields


def cell(number, volts):
    """The fields of a reading in which one cell is off."""
    return {"cells_v": [volts if each == number else 3.28 for each in (1, 2, 3, 4)]}


def _encode(payload):
    if isinstance(payload, bytes):
        return payload
    if isinstance(payload, str):
        return payload.encode()
    return json.dumps(msgspec.to_builtins(payload)).encode()
