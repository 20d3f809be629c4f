"""Stores a log as a device's history. Storing it again adds nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice

import numpy as np
from sqlalchemy.orm import Session

from packwatch.devices.calibration import AS_REPORTED
from packwatch.devices.logs import Log
from packwatch.devices.series import Floats
from packwatch.devices.validation import MAX_AHEAD_S, validate
from packwatch.server.clock import from_unix
from packwatch.server.errors import Invalid
from packwatch.server.registry.events import Timeline
from packwatch.server.registry.models import Device
from packwatch.server.store import readings
from packwatch.server.store.columns import MICROSECOND
from packwatch.server.store.database import driver

CHUNK_CELL_READINGS = 80_000  # in one transaction
YEAR_2000_S = 946_684_800
# The median cell voltage must lie within the chemistry's range widened by this factor, or the log is another pack's.
VOLTAGE_SLACK = 1.25


@dataclass(frozen=True)
class Prepared:
    """A log that suits its device."""

    device: int
    log: Log
    time_s: Floats
    wrap_a: float | None

    def chunks(self) -> Iterator[list[readings.Row]]:
        """Give each to `readings.store`, as not live."""
        rows = self._rows()
        size = CHUNK_CELL_READINGS // max(self.log.series.cells_v.shape[1], 16)
        while chunk := list(islice(rows, size)):
            yield chunk

    def _rows(self) -> Iterator[readings.Row]:
        for reading, time_s in zip(self.log.readings(), self.time_s.tolist(), strict=True):
            flags = 0
            reading.ts = None  # a log may well be older than any node
            for flag, _ in validate(reading, time_s, self.wrap_a):
                flags |= flag
            yield readings.to_row(self.device, reading, int(flags) & ~readings.OUR_TIME)


def prepare(
    session: Session, device: Device, log: Log, start: datetime | None, now: datetime, *, raw: bool = False
) -> Prepared:
    """`start` is the time to give the first row, and `raw` says that even an export is as the node sent it.

    Raises `Invalid` before anything is stored.
    """
    time_s = log.series.time_s
    if start is not None:
        time_s = time_s - time_s[0] + start.timestamp()
    elif not log.absolute_time:
        raise Invalid("the log's times count from its start, so say when that was with --start")
    if time_s[0] < YEAR_2000_S:
        raise Invalid("the log begins before the year 2000; say when it really began with --start")
    if time_s[-1] > now.timestamp() + MAX_AHEAD_S:
        end = f"{from_unix(min(time_s.item(-1), 2.0**37)):%Y-%m-%d %H:%M} UTC"
        raise Invalid(f"the log ends in the future, at {end}; check --time-zone or --start")
    base = driver(session).execute("SELECT ts FROM checkpoints WHERE device = %s AND is_base", (device.pk,)).fetchone()
    if base and time_s[0] <= base[0].timestamp():
        raise Invalid(
            f"retention has closed the history of {device.id} up to {base[0]:%Y-%m-%d %H:%M} UTC, and the log begins "
            "before that; leave those rows out, or import it into another device"
        )
    if log.calibrated and not raw:
        log = _uncalibrated(log, time_s, Timeline.load(session, device), device.cells)
    _check_pack(device, log)
    # A time identifies a reading, so rows that share one are set apart by the least step that is stored.
    row = np.arange(len(time_s))
    ticks = np.maximum.accumulate(np.rint(time_s / MICROSECOND).astype(np.int64) - row) + row
    return Prepared(device.pk, log, ticks / 1e6, device.current_wrap_a)


def _uncalibrated(log: Log, time_s: Floats, timeline: Timeline, cells: int) -> Log:
    """What the node must have sent for the device's calibration to give an export's values again."""
    if all(settings.calibration == AS_REPORTED for settings in timeline.settings):
        return log
    names = ("current_a", "pack_v", "cells_v", "cell_min_v", "cell_max_v")
    columns = {name: getattr(log.series, name).copy() for name in names}
    for calibration, rows in timeline.calibrations.stretches(time_s):
        columns["current_a"][rows] = calibration.reported_a(columns["current_a"][rows])
        for name in names[1:]:
            columns[name][rows] = calibration.reported_v(columns[name][rows], cells if name == "pack_v" else 1)
    series = replace(log.series, **columns)
    note = "this is an export, so the device's calibration is not applied a second time; --raw applies it"
    return replace(log, series=series, notes=(*log.notes, note))


def _check_pack(device: Device, log: Log) -> None:
    cells_v, profile = log.series.cells_v, device.given_profile
    if cells_v.shape[1] not in (0, device.cells):
        raise Invalid(f"the log has {cells_v.shape[1]} cells, but {device.id} has {device.cells}")
    known_v = cells_v if np.isfinite(cells_v).any() else log.series.pack_v / device.cells
    if not np.isfinite(known_v).any():
        known_v = np.array([log.series.cell_min_v, log.series.cell_max_v])
    cell_v = device.calibration.voltage_v(float(np.nanmedian(known_v)))
    if not profile.empty_v / VOLTAGE_SLACK <= cell_v <= profile.full_v * VOLTAGE_SLACK:
        raise Invalid(
            f"the log's voltage comes to {cell_v:.2f} V a cell, which does not suit the {device.cells} "
            f"{device.chemistry} cells of {device.id}"
        )
