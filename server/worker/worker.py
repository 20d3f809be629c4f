"""The worker on one database connection. After any error, make a new one: its memory may be ahead of the database."""

import logging
import math
from collections import Counter
from datetime import datetime, timedelta
from itertools import islice, takewhile

from sqlalchemy import Connection
from sqlalchemy.orm import Session

from packwatch.server.alarms import offline
from packwatch.server.alarms.kinds import Kind
from packwatch.server.alarms.unsupervised import UnsupervisedPacks
from packwatch.server.alarms.writer import AlarmWriter
from packwatch.server.control import dispatch
from packwatch.server.store import work
from packwatch.server.store.columns import MICROSECOND
from packwatch.server.store.database import Driver, driver
from packwatch.server.store.heartbeats import HeartbeatSender
from packwatch.server.worker import checkpoints, clock_steps, results
from packwatch.server.worker.batch import WorkBatch
from packwatch.server.worker.device_cache import DeviceCache
from packwatch.server.worker.shards import Shards

REBALANCE_EVERY = timedelta(seconds=2)
# A large fleet is taken in parts, in rotation, so that no pack's alarm waits for the estimates of all the others.
PACKS_PER_PART, MOST_PARTS = 2500, 4
REPORTS_PER_PASS = 25  # a report costs as much as dozens of readings, so in a large fleet they take turns
REPORT_EVERY_S = 20.0  # at most, for a live pack without alarms: a report is most of what a reading writes
STANDING = "SELECT DISTINCT kind FROM alarms WHERE cleared_at IS NULL"

log = logging.getLogger(__name__)


class Worker:
    def __init__(self, connection: Connection) -> None:
        self.totals: Counter[str] = Counter()
        self.busy = False  # the last pass left work over
        self.may_rest_s = 0.0  # until the next pass is due, unless there is new work
        self.changed_alarms = False
        self.parts = 1  # the passes that it takes to get round all packs
        self._passes = self._sweeps = 0
        self._unfinished: set[int] = set()  # shards
        self._connection = connection
        self._cache = DeviceCache()
        self._heartbeat = HeartbeatSender("worker")
        self._steps = clock_steps.StepFinder()
        self._unsupervised = UnsupervisedPacks()
        self._shards: Shards | None = None
        self._rebalanced_at: datetime | None = None
        self._swept_at: datetime | None = None
        self._owed_reports: dict[int, None] = {}  # longest owed first
        self._put_off: dict[int, float] = {}  # reports, with when they are owed by the steady clock, in that order

    def run_pass(
        self, now: datetime, *, can_send: bool = True, steady_s: float | None = None
    ) -> list[dispatch.Publication]:
        """Do a bounded amount of the waiting work, commit it, and return the messages to publish.

        `steady_s` is the time by a clock that never steps.
        """
        with Session(self._connection) as session, session.begin():
            connection = driver(session)
            shards = self._hold_shards(connection, now)
            if step_s := self._steps.step_s(now, steady_s):
                log.warning("the server's clock has stepped by %+.0f s", step_s)
                clock_steps.move_timers(connection, shards, step_s, now)
                self._cache.follow_step(step_s)
            part = self._next_part(shards)
            jobs = work.take(connection, part, now)
            # In this order, so that the settings are at least as new as the change that made a job.
            errors = self._cache.update(session, jobs, now)
            batch = WorkBatch(connection, self._cache.devices, jobs, now)
            batch.run(errors)
            self._owe_reports(batch.caught_up, steady_s)
            alarm_writer = batch.supervision.alarm_writer
            self._unsupervised.note(alarm_writer, batch.blind, batch.supervision.observed, now)
            self._report(connection, alarm_writer)
            if self._swept_at is None or (abs(now - self._swept_at) >= offline.EVERY and self._is_part_to_sweep):
                self._swept_at, self._sweeps = now, self._sweeps + 1
                self._sweep(session, alarm_writer, part, shards, now)
            publications = batch.supervision.conclude(session, shards, can_send=can_send)
            self.totals["readings"] += batch.readings
            self._heartbeat.beat(connection, now, self._unsupervised.problem, self.totals)
        self._unfinished = {pk % work.SHARDS for pk in batch.unfinished}
        self.busy, self.changed_alarms = bool(batch.unfinished), alarm_writer.has_written
        is_owing = self._owed_reports or not can_send or self.parts > 1
        self.may_rest_s = 0.0 if is_owing else (offline.EVERY - abs(now - self._swept_at)).total_seconds()
        return publications

    def save(self) -> None:
        """Spare the next start its replay."""
        trackers = {
            pk: each.tracker for pk, each in self._cache.devices.items() if each.tracker and each.tracker.unsaved_rows
        }
        with Session(self._connection) as session, session.begin():
            checkpoints.save(driver(session), trackers)

    def _hold_shards(self, connection: Driver, now: datetime) -> set[int]:
        self._shards = self._shards or Shards(connection)
        if self._rebalanced_at is None or abs(now - self._rebalanced_at) >= REBALANCE_EVERY:
            self._rebalanced_at = now
            is_first = not self._shards.held
            gained, lost = self._shards.rebalance(connection)
            for pk in [pk for pk in self._cache.devices if pk % work.SHARDS in lost] if lost else ():
                del self._cache.devices[pk]
            if is_first and (step_s := clock_steps.step_while_stopped_s(connection, gained, now)):
                clock_steps.move_timers(connection, gained, step_s, now)
            if gained:
                stale = results.stale_reports(connection, sorted(gained), work.SHARDS)
                work.add(connection, {pk: work.Job(round(s + MICROSECOND, 6)) for pk, s in stale.items()}, now)
        return self._shards.held

    def _next_part(self, shards: set[int]) -> set[int]:
        self.parts = min(len(self._cache.devices) // PACKS_PER_PART, MOST_PARTS) or 1
        self._passes += 1
        part, ordered = self._passes % self.parts, sorted(shards)
        first, last = (len(ordered) * each // self.parts for each in (part, part + 1))
        return {*ordered[first:last], *(self._unfinished & shards)}

    @property
    def _is_part_to_sweep(self) -> bool:
        return (self._passes - self._sweeps) % self.parts == 0

    def _sweep(
        self, session: Session, alarm_writer: AlarmWriter, part: set[int], shards: set[int], now: datetime
    ) -> None:
        """For the alarms that follow from the clock. Outside the part, a pack that seems silent may have work."""
        offline.sweep(session, alarm_writer, part, now)
        standing = {kind for (kind,) in driver(session).execute(STANDING)}
        if Kind.NOT_SUPERVISED in standing or self._unsupervised.problem:
            self._unsupervised.sweep(session, alarm_writer, shards, now)
        if Kind.RELAY_NOT_OBEYING in standing:
            dispatch.forgive(session, alarm_writer, shards, now)

    def _owe_reports(self, caught_up: list[int], steady_s: float | None) -> None:
        if steady_s is None or len(caught_up) > REPORTS_PER_PASS:
            self._owed_reports |= dict.fromkeys(caught_up)
            caught_up = []
        for pk in caught_up:
            cached = self._cache.devices[pk]
            if 0 < cached.newest_s - cached.reported_s < REPORT_EVERY_S and not cached.alarms.open:
                self._put_off.setdefault(pk, (steady_s or 0.0) + REPORT_EVERY_S)
            else:
                self._owed_reports[pk] = None
        for pk in list(takewhile(lambda pk: self._put_off[pk] <= (steady_s or math.inf), self._put_off)):
            del self._put_off[pk]
            self._owed_reports[pk] = None

    def _report(self, connection: Driver, alarm_writer: AlarmWriter) -> None:
        """Write some of the reports that are owed, and with each the rollup buckets that are still open."""
        reports, buckets = [], []
        for pk in list(islice(self._owed_reports, REPORTS_PER_PASS // self.parts)):
            del self._owed_reports[pk]
            self._put_off.pop(pk, None)
            cached = self._cache.devices.get(pk)
            if cached and cached.tracker and not cached.behind:
                try:
                    report, alarms = cached.tracker.report(), cached.alarms
                except Exception:  # one device's state must not stop the others
                    log.exception("cannot report on %s", cached.setup.id)
                    continue
                cached.reported_s = cached.tracker.cursor_s
                reports.append((pk, cached.tracker.cursor_s, report.as_document()))
                if report.usage.recent_current_a is not None:
                    alarms.evaluator.inform(report.cells)
                if alarms.open:
                    alarms.record(alarm_writer, cached.newest_s)
                buckets += [(pk, bucket) for bucket in cached.tracker.rollups.open_buckets()]
        results.write_reports(connection, reports)
        results.write_rollups(connection, buckets)
