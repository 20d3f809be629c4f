"""The part of a pass that concerns the present: alarms, relays and capacity tests, from new readings."""

import math
from collections.abc import Collection
from datetime import datetime

import msgspec
from sqlalchemy.orm import Session

from packwatch.devices.series import Floats
from packwatch.server.alarms.writer import AlarmWriter
from packwatch.server.capacity_tests.models import save_progress
from packwatch.server.capacity_tests.progress import RunningTest
from packwatch.server.control import automatic, dispatch
from packwatch.server.control.automatic import Situation
from packwatch.server.control.capacity_steps import RUNNING
from packwatch.server.control.dispatch import Publication
from packwatch.server.estimation.aekf import AekfReport
from packwatch.server.estimation.screen import Flags
from packwatch.server.store.columns import Batch
from packwatch.server.store.database import Driver, driver, execute_each
from packwatch.server.worker.device_cache import CachedDevice
from packwatch.server.worker.results import STATUS

SOC, SIGMA, SOH, CHARGE, DISCHARGE = map(
    STATUS.index, ("soc_pct", "soc_sigma_pct", "soh_pct", "charge_closed", "discharge_closed")
)


class Supervision:
    def __init__(self, now: datetime) -> None:
        self.alarm_writer = AlarmWriter(now)
        self.observed: set[int] = set()
        self._now, self._now_s = now, now.timestamp()
        self._reports: dict[int, tuple[bool | None, bool | None]] = {}
        self._situations: list[Situation] = []
        self._timers: list[CachedDevice] = []
        self._tests: list[RunningTest] = []
        self._estimates: list[Publication] = []

    def observe(self, cached: CachedDevice, batch: Batch, rows: Floats, flags: Flags, start: int, stop: int) -> None:
        """Take in a device's new rows of `rollup.samples`."""
        alarms = cached.alarms
        self.observed.add(cached.setup.pk)
        alarms.lag_s = cached.presence.lag_s
        alarms.observe(self.alarm_writer, batch, rows, flags, start, stop)
        if alarms.shunt and self._now_s - cached.newest_s - alarms.lag_s <= cached.presence.fresh_for_s:
            alarms.observe_shunt(self.alarm_writer, cached.newest_s, flags.item(stop - 1))
        if alarms.evaluator.timing or alarms.timers_saved:
            self._timers.append(cached)
        if cached.test:
            self._follow_test(cached, cached.test, batch.series.time_s[start:stop], rows[start:stop])

    def arrive(self, cached: CachedDevice, status: list[float]) -> None:
        """Take in the status after a device's new rows. Old ones move no relay."""
        presence = cached.presence
        if not self._now_s - presence.live_s <= presence.fresh_for_s:
            return
        period_s = None if math.isnan(presence.period_s) else presence.period_s
        charge, discharge = status[CHARGE], status[DISCHARGE]
        reported = (None if charge != charge else charge > 0, None if discharge != discharge else discharge > 0)
        self._reports[cached.setup.pk] = reported
        if cached.setup.estimate_topic and not math.isnan(status[SOC]):
            estimate = {STATUS[column]: round(status[column], 2) for column in (SOC, SIGMA, SOH)}
            payload = msgspec.json.encode({"ts": cached.newest_s} | estimate)
            self._estimates.append((cached.setup.node or cached.setup.id, cached.setup.estimate_topic, payload))
        if cached.controller:
            conditions = cached.alarms.open.values()
            step = cached.test.progress.step if cached.test and cached.test.opens_window else None
            self._situations.append(
                Situation(cached.controller, status[SOC], status[SIGMA], reported, conditions, period_s, step)
            )

    def conclude(self, session: Session, shards: Collection[int], *, can_send: bool) -> list[Publication]:
        connection = driver(session)
        self._save_timers(connection)
        self.alarm_writer.write(connection)  # first, since a command is checked against the alarms
        automatic.steer(session, self._situations, self._now)
        publications = dispatch.dispatch(
            session, self.alarm_writer, shards, self._reports, self._now, can_send=can_send
        )
        self.alarm_writer.write(connection)
        if self._tests:
            save_progress(connection, self._tests)
        return publications + self._estimates

    def _follow_test(self, cached: CachedDevice, test: RunningTest, time_s: Floats, rows: Floats) -> None:
        def report() -> AekfReport | None:
            tracker = cached.tracker
            return tracker.report().cells if tracker and tracker.cursor_s >= cached.newest_s else None

        test.advance(time_s, rows, report)
        if test.progress.step not in RUNNING:
            cached.test = None
        self._tests.append(test)

    def _save_timers(self, connection: Driver) -> None:
        running, ended = [], []
        for cached in self._timers:
            evaluator = cached.alarms.evaluator
            cached.alarms.timers_saved = evaluator.timing
            if evaluator.timing:
                running.append((cached.setup.pk, evaluator.state.astype("<f8").tobytes()))
            else:
                ended.append(cached.setup.pk)
        execute_each(
            connection,
            "INSERT INTO alarm_timers VALUES (%s, %b) ON CONFLICT (device) DO UPDATE SET state = excluded.state",
            running,
        )
        if ended:
            connection.execute("DELETE FROM alarm_timers WHERE device = ANY(%s)", (ended,))
