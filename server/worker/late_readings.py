"""Estimates and rolls up the readings that arrive behind retention's horizon, where no replay can reach them."""

import numpy as np

from packwatch.server.clock import from_unix
from packwatch.server.estimation.method import SOC_PCT
from packwatch.server.estimation.pipeline import Sheet
from packwatch.server.estimation.rollup import Rollups, samples
from packwatch.server.store import columns
from packwatch.server.store.database import Driver
from packwatch.server.worker import results
from packwatch.server.worker.device_cache import CachedDevice
from packwatch.server.worker.setup import COUNTING
from packwatch.server.worker.tracker import Tracker

ROWS_AT_ONCE = 10_000
ONE_STRETCH_S = 3600.0  # readings that follow the last ones this closely go on from their estimate


def take_in(connection: Driver, cached: CachedDevice, after_s: float, until_s: float) -> float | None:
    """Go through some of the readings of a span. Returns how far it came if more are left.

    They get a tracker of their own, so the pack's present estimate learns nothing from them.
    """
    setup = cached.setup
    span, shunts = {setup.pk: (after_s, until_s)}, {setup.pk: setup.shunt} if setup.shunt else None
    batch = columns.fetch(connection, span, setup.pack.cells, ROWS_AT_ONCE, {setup.pk: setup.layout}, shunts)
    time_s, count = batch.series.time_s, len(batch.series)
    if not count:
        return None
    first_s, last_s = time_s.item(0), time_s.item(-1)
    done = connection.execute(
        "SELECT date_part('epoch', ts) FROM estimates WHERE device = %s AND ts BETWEEN %s AND %s",
        (setup.pk, from_unix(first_s), from_unix(last_s)),
        prepare=False,
    )
    new = np.flatnonzero(~np.isin(time_s, [each for (each,) in done]))
    if len(new):
        tracker = cached.late_tracker
        if tracker is None or not 0 < first_s - tracker.cursor_s <= ONE_STRETCH_S:
            tracker = cached.late_tracker = Tracker(setup.of_unknown_start(), first_s - columns.MICROSECOND)
        sheet = Sheet.of(batch.series, len(setup.methods))
        batch.mark(sheet.flags)
        tracker.estimate(sheet, 0, count)
        rows = samples(sheet.series, sheet.outputs[0], sheet.outputs[setup.methods.index(COUNTING)][:, SOC_PCT])
        tracker.tally(time_s, rows, 0, count)
        results.write_estimates(connection, batch, rows, sheet.flags, new)
        rollups = Rollups(setup.pack.cells)
        buckets = rollups.advance(time_s[new], rows[new], 0, len(new)) + rollups.open_buckets()
        results.write_rollups(connection, [(setup.pk, bucket) for bucket in buckets], results.ADD_TO_ROLLUPS)
        results.write_days(connection, [(setup.pk, day) for day in tracker.usage.closed_days], results.ADD_DAYS)
        tracker.usage.closed_days.clear()
    return last_s if count >= ROWS_AT_ONCE else None
