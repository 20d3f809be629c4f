"""Figures for Prometheus. They come from the database, so any web process gives those of the whole server."""

from collections import Counter
from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import func, select

from packwatch.server.access.call import Call
from packwatch.server.fleet.views import with_state
from packwatch.server.store import heartbeats
from packwatch.server.store.database import driver

TOTALS = {
    ("ingest", "messages"): "MQTT messages taken in",
    ("ingest", "readings"): "New readings stored",
    ("ingest", "duplicates"): "Readings that were stored already",
    ("ingest", "refused"): "Messages or readings that could not be used",
    ("ingest", "unclaimed"): "Messages on the topics of no enrolled device",
    ("ingest", "held_back"): "Messages that had to wait because their node sent more than its share",
    ("ingest", "dropped"): "QoS 0 messages lost while readings could not be stored",
    ("worker", "readings"): "Readings estimated, recomputed ones included",
}


class _Snapshot(Collector):
    def __init__(self, call: Call) -> None:
        self._call = call

    def collect(self) -> Iterator[Metric]:
        session, now = self._call.session, self._call.now
        fleet = with_state(now).subquery()
        enrolled, online = session.execute(select(func.count(), func.count().filter(fleet.c.online))).one()
        yield GaugeMetricFamily("packwatch_devices", "Enrolled devices", enrolled)
        yield GaugeMetricFamily("packwatch_devices_online", "Devices that are online", online)
        beats = heartbeats.alive(driver(session), now)
        running = Counter(beat.role for beat in beats)
        processes = GaugeMetricFamily("packwatch_processes", "Running processes", labels=["role"])
        for role in ("ingest", "worker"):
            processes.add_metric([role], running[role])
        yield processes
        for (role, name), meaning in TOTALS.items():
            total = sum(beat.figures.get(name, 0) for beat in beats if beat.role == role)
            yield CounterMetricFamily(f"packwatch_{role}_{name}", meaning, total)


def exposition(call: Call) -> bytes:
    return generate_latest(_Snapshot(call))
