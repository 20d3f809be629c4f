"""Figures for Prometheus. They come from the database, so any web process gives those of the whole server."""

from collections import Counter
from collections.abc import Iterator, Mapping

from prometheus_client import generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import func, select

from packwatch.server.access.call import Call
from packwatch.server.alarms.kinds import Severity
from packwatch.server.alarms.models import OPEN, Alarm
from packwatch.server.monitoring.readiness import OK, check_parts
from packwatch.server.registry.models import ENROLLED, Device, with_state
from packwatch.server.store import heartbeats
from packwatch.server.store.database import driver

TOTALS = {
    ("ingest", "messages"): "MQTT messages taken in",
    ("ingest", "readings"): "New readings stored",
    ("ingest", "duplicates"): "Readings that were stored already",
    ("ingest", "refused"): "Messages or readings that could not be used",
    ("ingest", "unclaimed"): "Messages on the topics of no enrolled device",
    ("ingest", "held_back"): "Messages that had to wait because their node sent more than its share",
    ("ingest", "set_aside"): "Readings that the database refused, and that are kept to be tried again",
    ("ingest", "dropped"): "QoS 0 messages lost while readings could not be stored",
    ("worker", "readings"): "Readings estimated, recomputed ones included",
}


class _Snapshot(Collector):
    def __init__(self, call: Call) -> None:
        self._call = call

    def collect(self) -> Iterator[Metric]:
        for part in (_processes, _backlog, _fleet, _notifications):
            yield from part(self._call)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _processes(call: Call) -> Iterator[Metric]:
    beats = heartbeats.alive(driver(call.session), call.now)
    passed = {name: check == OK for name, check in check_parts(driver(call.session), call.now).items()}
    yield _gauges("packwatch_ready", "1 if this check of /readyz passes", "check", passed)
    # A process that has just reconnected may still have a beat from its old connection.
    latest = {
        (beat.role, f"{int(beat.figures.get(heartbeats.PROCESS, 0)):08x}"): beat.figures
        for beat in sorted(beats, key=lambda beat: beat.at)
    }
    running = Counter(role for role, _ in latest)
    counts = {role: running[role] for role in ("ingest", "worker")}
    yield _gauges("packwatch_processes", "Running processes", "role", counts)
    # A sum over processes would fall when one ends, which Prometheus takes for a reset and counts the rest again.
    for (role, name), meaning in TOTALS.items():
        family = CounterMetricFamily(f"packwatch_{role}_{name}", meaning, labels=["process"])
        for (its_role, process), figures in latest.items():
            if its_role == role:
                family.add_metric([process], figures.get(name, 0))
        yield family


def _backlog(call: Call) -> Iterator[Metric]:
    [(oldest, jobs, held_bytes, size_bytes)] = driver(call.session).execute(
        """
        SELECT min(coalesce(arrived_at, due_at)), coalesce(sum(cardinality(devices)), 0),
            (SELECT coalesce(sum(size), 0) FROM overflow WHERE id > 0), pg_database_size(current_database())
        FROM work WHERE due_at <= %s
        """,
        (call.now,),
    )
    lag_s = max((call.now - (oldest or call.now)).total_seconds(), 0)
    yield GaugeMetricFamily("packwatch_worker_lag_seconds", "How long the oldest work has waited", lag_s)
    yield GaugeMetricFamily("packwatch_worker_waiting_jobs", "Spans of a device's readings that wait", jobs)
    yield GaugeMetricFamily("packwatch_ingest_waiting_bytes", "Held-back messages that wait", held_bytes)
    yield GaugeMetricFamily("packwatch_database_bytes", "Size of the database, without its log", size_bytes)


def _fleet(call: Call) -> Iterator[Metric]:
    fleet = with_state(call.now).subquery()
    enrolled, online = call.session.execute(select(func.count(), func.count().filter(fleet.c.online))).one()
    yield GaugeMetricFamily("packwatch_devices", "Enrolled devices", enrolled)
    yield GaugeMetricFamily("packwatch_devices_online", "Devices that are online", online)
    alarms = select(Alarm.severity, func.count()).join(Device, Device.pk == Alarm.device).where(OPEN, ENROLLED)
    counts: dict[str, int] = dict.fromkeys(Severity, 0)
    counts.update((severity, count) for severity, count in call.session.execute(alarms.group_by(Alarm.severity)))
    yield _gauges("packwatch_alarms_open", "Alarms not cleared, acknowledged and shelved ones too", "severity", counts)


def _notifications(call: Call) -> Iterator[Metric]:
    [(pending, failing)] = driver(call.session).execute(
        """
        SELECT count(*), count(*) FILTER (WHERE last_error IS NOT NULL)
        FROM notifications JOIN channels ON channels.id = channel WHERE state = 'pending' AND enabled
        """
    )
    yield GaugeMetricFamily("packwatch_notifications_pending", "Messages that wait for an enabled channel", pending)
    yield GaugeMetricFamily("packwatch_notifications_failing", "Of those, the ones whose channel last failed", failing)


def exposition(call: Call) -> bytes:
    return generate_latest(_Snapshot(call))
