"""Refits devices from their own history. The worker runs this module in the background."""

import logging
from datetime import datetime, timedelta

import numpy as np
from sqlalchemy import Engine, func, select
from sqlalchemy.orm import Session

from packwatch.devices.errors import PackwatchError
from packwatch.devices.series import Series
from packwatch.server.access import audit
from packwatch.server.access.call import WORKER
from packwatch.server.background import background_main
from packwatch.server.clock import Clock
from packwatch.server.estimation.aekf import REVERSED_CURRENT
from packwatch.server.estimation.fitting import refitting
from packwatch.server.estimation.fitting.refitting import Candidate
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.screen import Screen
from packwatch.server.learning.fits import profile_in_use
from packwatch.server.learning.models import Fit, FitAttempt, FitState
from packwatch.server.learning.schedule import due_devices
from packwatch.server.registry.equipment import heater_a_of, layout_of
from packwatch.server.registry.events import fits_count_from
from packwatch.server.registry.models import Device, DeviceReport, DeviceStatus, next_revision, profile_content
from packwatch.server.registry.shunts import shunts_of
from packwatch.server.store import columns, work
from packwatch.server.store.database import DATABASE_ERRORS, Lock, driver

FETCH_ROWS = 20_000
DEVICES_PER_RUN = 50

log = logging.getLogger(__name__)


def fit_due_devices(engine: Engine, clock: Clock) -> None:
    with Session(engine) as session:
        due = due_devices(driver(session), clock(), DEVICES_PER_RUN)
    for pk in due:
        with Session(engine) as session, session.begin():
            if session.scalar(select(func.pg_try_advisory_xact_lock(int(Lock.LEARNING), pk))):
                _fit_device(session, pk, clock)


def _fit_device(session: Session, pk: int, clock: Clock) -> None:
    device, until = session.get_one(Device, pk), session.get_one(DeviceStatus, pk).reading_ts
    if work.reaches_back(driver(session), pk, until):
        return  # its history is still coming in, or being recomputed
    revision = device.revision
    result = _try(session, device, until)
    now = clock()
    wait = timedelta(seconds=refitting.wait_s(result, (now - device.created_at).total_seconds()))
    if isinstance(result, str):
        note = result
    else:
        note = result.note
        new_revision = next_revision(session)
        session.refresh(device)
        if device.revision != revision:
            return  # its settings changed meanwhile
        _store(session, device, result, until, now)
        if result.better:
            device.revision = new_revision
    session.merge(FitAttempt(device=pk, due_at=now + wait, tried_at=now, reading_ts=until, note=note))


def _try(session: Session, device: Device, until: datetime) -> Candidate | str:
    """A candidate, or why there is none."""
    report = session.get(DeviceReport, device.pk)
    if report and report.report and report.report.get("limit") == REVERSED_CURRENT:
        return "The current's sign seems to be reversed, so nothing is learned from this history."
    try:
        pack, in_use = device.pack(), profile_in_use(session, device)
        since = until - timedelta(seconds=refitting.HISTORY_S)
        since = max(since, fits_count_from(session, device.pk) or since)
        return refitting.refit(_history(session, device, pack, since, until), pack, device.method, in_use)
    except DATABASE_ERRORS:
        raise
    except PackwatchError as error:
        return str(error)
    except Exception:  # one device's history must not stop the others' fits
        log.exception("the fit of %s failed", device.id)
        return "The fit failed; the server's log has the details."


def _history(session: Session, device: Device, pack: Pack, since: datetime, until: datetime) -> Series:
    """The recent readings, calibrated and screened."""
    connection, shunts = driver(session), shunts_of(session, [device])
    calibration = device.calibration.of_voltages() if shunts else device.calibration
    ((count,),) = connection.execute(
        "SELECT count(*) FROM readings WHERE device = %s AND ts BETWEEN %s AND %s", (device.pk, since, until)
    )
    stride = refitting.stride(count, pack.cells)
    screen, after_s, parts = Screen(pack, calibration, heater_a=heater_a_of(device)), since.timestamp(), []
    layouts = {device.pk: layout_of(device)}
    while True:
        span = {device.pk: (after_s, until.timestamp())}
        series = columns.fetch(connection, span, pack.cells, FETCH_ROWS, layouts, shunts).series
        screen.advance(series, 0, len(series), np.zeros(len(series), np.int16))
        parts.append(series[::stride])
        if len(series) < FETCH_ROWS:
            return Series.join(parts)
        after_s = series.time_s.item(-1)


def _store(session: Session, device: Device, candidate: Candidate, until: datetime, now: datetime) -> None:
    fit = Fit(
        device=device.pk,
        kind=candidate.kind,
        state=FitState.APPLIED if candidate.better else FitState.REJECTED,
        created_at=now,
        applies_after=until,
        error_before=candidate.error_before,
        error_after=candidate.error_after,
        error_unit=candidate.error_unit,
        note=candidate.note,
        profile=profile_content(candidate.profile),
    )
    session.add(fit)
    if candidate.better:
        session.flush()
        work.add(driver(session), {device.pk: work.Job(until.timestamp())}, now)
        audit.record_as(session, WORKER, now, "fit.apply", device.id, fit=fit.id, note=fit.note)


if __name__ == "__main__":
    background_main("learning", fit_due_devices)
