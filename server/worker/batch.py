"""The jobs that one pass of the worker has taken, done inside one transaction."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np

from packwatch.devices.errors import PackwatchError
from packwatch.devices.series import Floats
from packwatch.server.alarms.writer import RECENT
from packwatch.server.clock import JITTER_S
from packwatch.server.estimation.method import OUTPUTS, SOC_PCT
from packwatch.server.estimation.pipeline import Sheet
from packwatch.server.estimation.rollup import CHANNELS, Bucket, samples
from packwatch.server.estimation.screen import Flags, Screen
from packwatch.server.estimation.usage import Day
from packwatch.server.store import columns, shunts, work
from packwatch.server.store.columns import MICROSECOND, Batch
from packwatch.server.store.database import Driver
from packwatch.server.store.work import Job
from packwatch.server.worker import checkpoints, clock_steps, late_readings, results
from packwatch.server.worker.clock_steps import LEAST_STEP_S
from packwatch.server.worker.device_cache import CachedDevice
from packwatch.server.worker.setup import COUNTING
from packwatch.server.worker.supervision import Supervision
from packwatch.server.worker.tracker import Tracker

# Devices that keep up share one budget, and those that are behind another, so a long replay delays no live pack.
BUDGET_CELL_READINGS = 400_000
LEAST_CELLS_COUNTED = 16  # a reading costs about this much before its first cell
LEAST_ROWS = 8
MOST_JOINED_ROWS = 1000  # of a pack with a shunt, since each is looked up by itself, which is slow in compressed chunks
RETRY_AFTER = timedelta(minutes=1)

Span = tuple[CachedDevice, int, int]  # a device, with its first row and the one after its last

log = logging.getLogger(__name__)


class WorkBatch:
    def __init__(
        self, connection: Driver, devices: dict[int, CachedDevice], jobs: dict[int, Job], now: datetime
    ) -> None:
        self.readings = 0
        self.caught_up: list[int] = []
        self.blind: dict[int, str] = {}  # whose live readings cannot be supervised, and why
        self.supervision = Supervision(now)
        self.unfinished: dict[int, Job] = {}
        self._connection, self._devices, self._jobs, self._now = connection, devices, jobs, now
        self._errors: dict[int, str] = {}
        self._rewound: set[int] = set()

    def run(self, errors: dict[int, str]) -> None:
        """`errors` are those of the devices that could not even be loaded."""
        self._errors = errors
        self.blind |= {pk: "settings" for pk in errors if self._jobs[pk].arrived_s}
        # In the order in which they lie in memory and in the indexes, which spares the caches.
        waiting = [self._devices[pk] for pk in sorted(self._jobs) if pk in self._devices]
        shunted: dict[int, tuple[float, float]] = {}
        for cached in waiting:
            job = self._jobs[cached.setup.pk]
            if job.arrived_s is not None:
                self._hear(cached, job, job.arrived_s)
            if cached.setup.measures and job.until_s > -math.inf:  # else only its settings have changed
                pack, hold_s = cached.setup.measures
                shunted[pack] = (job.from_s, job.until_s + hold_s)
            job.until_s = max(job.until_s, cached.newest_s)
        if shunted:
            waiting += self._pass_on(shunted)
        self._rewind(waiting)
        for cells, limit, group in _groups(cached for cached in waiting if cached.tracker):
            self._estimate(cells, limit, group)
        for cells, limit, group in _groups(filter(self._needs_standby, waiting)):
            self._stand_by(cells, limit, group)
        work.add(self._connection, self.unfinished, self._now)
        retries = {pk: self._jobs[pk] for pk in self._errors}
        work.add(self._connection, retries, self._now + RETRY_AFTER)
        results.write_errors(self._connection, self._errors)

    def _hear(self, cached: CachedDevice, job: Job, arrived_s: float) -> None:
        """Take note of a delivery. If it is of the present, the readings that are dated after it are misdated."""
        pk, (from_s, until_s) = cached.setup.pk, job.delivered_s
        if cached.newest_s - JITTER_S > until_s >= arrived_s - LEAST_STEP_S:
            gap_s = clock_steps.pull_back(self._connection, pk, from_s, until_s)
            if gap_s is not None:
                cached.newest_s = round(from_s - MICROSECOND, 6)
                job.from_s, job.until_s = min(job.from_s, gap_s), until_s
        cached.presence.hear(arrived_s, until_s, cached.newest_s)
        if cached.presence.is_blind:
            self.blind[pk] = "order"

    def _pass_on(self, spans: dict[int, tuple[float, float]]) -> list[CachedDevice]:
        """Give work to the packs whose shunts have new values for these spans. Returns those that had none."""
        added, elsewhere = [], {}
        for pk, job in shunts.outdated(self._connection, spans).items():
            if pk in self._jobs:
                self._jobs[pk].from_s = min(self._jobs[pk].from_s, job.from_s)
            elif cached := self._devices.get(pk):
                self._jobs[pk] = Job(job.from_s, cached.newest_s)
                added.append(cached)
            else:
                elsewhere[pk] = job
        work.add(self._connection, elsewhere, self._now)
        return added

    def _rewind(self, waiting: list[CachedDevice]) -> None:
        """Give each device a tracker that stands before the start of its job."""
        before_s = {}
        for cached in waiting:
            from_s = self._jobs[cached.setup.pk].from_s
            if cached.tracker is None or cached.tracker.cursor_s >= from_s:
                before_s[cached.setup.pk] = from_s
        self._rewound = set(before_s)
        saved = checkpoints.rewind(self._connection, before_s)
        for pk in before_s:
            cached = self._devices[pk]
            try:
                cached.tracker = checkpoints.resume(cached.setup, saved.get(pk))
                if pk in saved and saved[pk].time_s >= before_s[pk]:
                    self._take_late_readings(cached, saved[pk].time_s)
            except Exception as error:
                self._fail(cached, error)

    def _take_late_readings(self, cached: CachedDevice, base_s: float) -> None:
        pk = cached.setup.pk
        job = self._jobs[pk]
        if reached_s := late_readings.take_in(self._connection, cached, job.from_s - MICROSECOND, base_s):
            work.add(self._connection, {pk: Job(round(reached_s + MICROSECOND, 6), base_s)}, self._now)

    def _fetch(
        self, group: list[CachedDevice], wanted: dict[int, tuple[float, float]], cells: int, limit: int, methods: int
    ) -> tuple[Batch, Sheet]:
        layouts = {each.setup.pk: each.setup.layout for each in group}
        joined = {each.setup.pk: each.setup.shunt for each in group if each.setup.shunt}
        batch = columns.fetch(self._connection, wanted, cells, limit, layouts, joined)
        sheet = Sheet.of(batch.series, methods)
        batch.mark(sheet.flags)
        return batch, sheet

    def _estimate(self, cells: int, limit: int, group: list[CachedDevice]) -> None:
        trackers = {cached.setup.pk: cached.tracker for cached in group if cached.tracker}
        wanted = {pk: (tracker.cursor_s, self._jobs[pk].until_s) for pk, tracker in trackers.items()}
        batch, sheet = self._fetch(group, wanted, cells, limit, max(len(each.setup.methods) for each in group))
        spans: list[Span] = []
        for pk, start, stop in batch.spans():
            tracker = trackers[pk]
            try:
                tracker.estimate(sheet, start, stop)
            except Exception as error:
                self._fail(self._devices[pk], error)
                continue
            spans.append((self._devices[pk], start, stop))
        if spans:
            rows = samples(sheet.series, sheet.outputs[0], _counted(sheet, spans))
            self._keep(batch, sheet, rows, spans, trackers)
            self._present(
                batch, sheet.flags, rows, [s for s in spans if trackers[s[0].setup.pk].cursor_s >= s[0].newest_s]
            )
        cut_short = {cached.setup.pk for cached, start, stop in spans if stop - start >= limit}
        for cached in group:
            self._settle(cached, cached.setup.pk in cut_short)

    def _keep(self, batch: Batch, sheet: Sheet, rows: Floats, spans: list[Span], trackers: dict[int, Tracker]) -> None:
        """Store all that the trackers have computed. Rows before a job's start were only replayed."""
        time_s, from_s = batch.series.time_s, np.full(len(rows), np.inf)
        replaced: dict[int, tuple[float, float]] = {}
        closed: list[tuple[int, Bucket]] = []
        days: list[tuple[int, Day]] = []
        due: dict[int, Tracker] = {}
        measuring: dict[int, Tracker] = {}
        for cached, start, stop in spans:
            pk = cached.setup.pk
            tracker, job = trackers[pk], self._jobs[pk]
            from_s[start:stop] = job.from_s
            if job.from_s <= min(cached.newest_s, tracker.cursor_s):
                replaced[pk] = (max(job.from_s, time_s.item(start)), tracker.cursor_s)
            if buckets := tracker.tally(time_s, rows, start, stop):  # a day closes only with its last bucket
                closed += [(pk, bucket) for bucket in buckets]
                days += [(pk, day) for day in tracker.usage.closed_days]
                tracker.usage.closed_days.clear()
            if tracker.measured:
                measuring[pk] = tracker
            if checkpoints.is_due(tracker) and len(due) < checkpoints.MAX_AT_ONCE:
                due[pk] = tracker
        wanted = time_s >= from_s
        self.readings += int(wanted.sum())
        results.clear_estimates(self._connection, replaced)
        results.write_estimates(self._connection, batch, rows, sheet.flags, np.flatnonzero(wanted))
        for cached, start, stop in spans:
            for method in cached.setup.compare:
                output = sheet.outputs[cached.setup.methods.index(method)]
                results.write_comparison(
                    self._connection, batch, method, output, start + np.flatnonzero(wanted[start:stop])
                )
        results.write_rollups(self._connection, closed)
        results.write_days(self._connection, days)
        if self._rewound:
            replayed = {each.setup.pk: time_s.item(start) for each, start, _ in spans if each.setup.pk in self._rewound}
            results.clear_measurements(self._connection, replayed)
        results.write_measurements(self._connection, measuring)
        checkpoints.save(self._connection, due)

    def _present(self, batch: Batch, flags: Flags, rows: Floats, spans: list[Span], *, estimated: bool = True) -> None:
        """Supervise the rows that are new, and make the last row of each span its device's present state."""
        if not spans:
            return
        time_s, last = batch.series.time_s, [stop - 1 for _, _, stop in spans]
        soh_pct = [each.tracker.soh_pct if each.tracker and estimated else math.nan for each, _, _ in spans]
        values = np.column_stack((rows[last, : len(CHANNELS)], soh_pct, _last_known(batch.relays, spans)))
        for (cached, start, stop), status in zip(spans, values.tolist(), strict=True):
            job, seen_s, first_new = self._jobs[cached.setup.pk], cached.newest_s, start
            if time_s.item(start) <= seen_s:
                first_new += int(time_s[start:stop].searchsorted(seen_s, "right"))
            if first_new < stop:
                cached.newest_s = time_s.item(stop - 1)
                self.supervision.observe(cached, batch, rows, flags, first_new, stop)
                if cached.newest_s >= job.until_s:
                    self.supervision.arrive(cached, status)
            if -math.inf < job.from_s <= seen_s and (job.arrived_s is not None or cached.setup.shunt):
                since_s = max(job.from_s, (self._now - RECENT).timestamp())
                cached.alarms.look_back(self.supervision.alarm_writer, batch, rows, flags, start, stop, since_s)
        results.write_status(self._connection, [cached for cached, _, _ in spans], values)

    def _settle(self, cached: CachedDevice, cut_short: bool) -> None:
        pk, tracker = cached.setup.pk, cached.tracker
        if tracker is None:
            return
        job = self._jobs[pk]
        cached.behind = cut_short and tracker.cursor_s < job.until_s
        if cached.behind:
            self.unfinished[pk] = Job(max(job.from_s, round(tracker.cursor_s + MICROSECOND, 6)), job.until_s)
        elif tracker.cursor_s > -math.inf:
            cached.standby = None
            self.caught_up.append(pk)

    def _needs_standby(self, cached: CachedDevice) -> bool:
        replaying = cached.tracker is None or cached.tracker.cursor_s < cached.newest_s
        return replaying and self._jobs[cached.setup.pk].until_s > cached.newest_s

    def _stand_by(self, cells: int, limit: int, group: list[CachedDevice]) -> None:
        """Look at the new readings of devices whose estimates have to wait, so that they are not left unwatched."""
        wanted = {each.setup.pk: (each.newest_s, self._jobs[each.setup.pk].until_s) for each in group}
        batch, sheet = self._fetch(group, wanted, cells, limit, 0)
        spans = [(self._devices[pk], start, stop) for pk, start, stop in batch.spans()]
        for cached, start, stop in spans:
            setup = cached.setup
            cached.standby = cached.standby or Screen(setup.pack, setup.calibration, heater_a=setup.heater_a)
            cached.standby.advance(sheet.series, start, stop, sheet.flags)
        unknown = np.full((len(sheet.series), OUTPUTS), np.nan)
        self._present(batch, sheet.flags, samples(sheet.series, unknown, unknown[:, SOC_PCT]), spans, estimated=False)

    def _fail(self, cached: CachedDevice, error: Exception) -> None:
        """Whatever goes wrong with one device must not stop the others."""
        foreseen = isinstance(error, PackwatchError)
        log.error("cannot estimate %s: %s", cached.setup.id, error, exc_info=not foreseen)
        cached.tracker = None
        self._errors[cached.setup.pk] = str(error) if foreseen else f"an internal error ({type(error).__name__})"


def _groups(devices: Iterable[CachedDevice]) -> list[tuple[int, int, list[CachedDevice]]]:
    """Devices that are fetched together, with their cell count and how many rows each may have."""
    groups: dict[tuple[bool, int, bool], list[CachedDevice]] = defaultdict(list)
    cost = {False: 0, True: 0}
    for cached in devices:
        cells = cached.setup.pack.cells
        groups[cached.behind, cells, cached.setup.shunt is not None].append(cached)
        cost[cached.behind] += max(cells, LEAST_CELLS_COUNTED)
    rows = {behind: max(BUDGET_CELL_READINGS // total, LEAST_ROWS) for behind, total in cost.items() if total}
    return [
        (cells, min(rows[behind], MOST_JOINED_ROWS) if has_shunt else rows[behind], group)
        for (behind, cells, has_shunt), group in sorted(groups.items(), key=lambda item: item[0])
    ]


def _counted(sheet: Sheet, spans: list[Span]) -> Floats:
    """The SOC by counting: the second method's, unless counting is the chosen one."""
    soc_pct = sheet.outputs[1][:, SOC_PCT].copy()
    for cached, start, stop in spans:
        if cached.setup.methods[0] == COUNTING:
            soc_pct[start:stop] = sheet.outputs[0][start:stop, SOC_PCT]
    return soc_pct


def _last_known(values: Floats, spans: list[Span]) -> Floats:
    """For each span and column, the last value that is not NaN."""
    starts, stops = np.array([span[1:] for span in spans]).T
    known_at = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))[:, None]))[stops - 1]
    return np.where(known_at >= starts[:, None], np.take_along_axis(values, known_at, axis=0), np.nan)
