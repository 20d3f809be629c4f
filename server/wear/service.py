"""A device's health, capacity measurements, energy and report, from the database."""

from bisect import bisect_left
from datetime import UTC, date, datetime, time

import msgspec
from pydantic import Field
from sqlalchemy import literal, select, tuple_

from packwatch.server.access.call import Call
from packwatch.server.clock import from_unix
from packwatch.server.estimation.methods import DEFAULT_METHOD
from packwatch.server.estimation.rollup import CHANNELS, WIDTHS_S
from packwatch.server.estimation.usage import Day
from packwatch.server.registry.event_kinds import EventKind
from packwatch.server.registry.events import PackEvent, Timeline
from packwatch.server.registry.models import Device, DeviceReport, DeviceStatus, find_device
from packwatch.server.schema import FIRST, LAST, Input, Page, Paging, Span, page_of
from packwatch.server.store import work
from packwatch.server.store.database import driver
from packwatch.server.wear import energy
from packwatch.server.wear.energy import Energy, Period
from packwatch.server.wear.facts import Facts, LifeEvent, Measurement, Point
from packwatch.server.wear.models import EnergyDay, StoredMeasurement
from packwatch.server.wear.report import render_report
from packwatch.server.wear.summary import USUAL_LIMIT_PCT, Health, summarise

MOST_MEASUREMENTS = 5000  # the newest, for the plot and the forecast

TREND = f"""
    SELECT date_part('epoch', ts), mean[{CHANNELS.index("capacity_ah") + 1}], sigma_ah
    FROM rollups, LATERAL (SELECT high[{CHANNELS.index("capacity_sigma_ah") + 1}] AS sigma_ah) widest
    WHERE device = %s AND width_s = %s AND ts >= %s AND sigma_ah <> 'NaN' ORDER BY ts
"""


class HealthQuery(Input):
    limit_pct: float = Field(default=USUAL_LIMIT_PCT, ge=10, le=99)
    """The health whose date is forecast."""


class MeasurementQuery(Span, Paging):
    pass


class EnergyQuery(Span, Paging):
    by: Period = "day"


def get_health(call: Call, device_id: str, query: HealthQuery) -> Health:
    return summarise(facts_of(call, device_id), query.limit_pct)


def get_report(call: Call, device_id: str, query: HealthQuery) -> str:
    """On the present pack alone."""
    return render_report(facts_of(call, device_id), query.limit_pct)


def list_measurements(call: Call, device_id: str, query: MeasurementQuery) -> Page[Measurement]:
    """Oldest first, by their ends."""
    device, key = find_device(call.session, device_id), (StoredMeasurement.ended_at, StoredMeasurement.started_at)
    statement = select(StoredMeasurement).where(
        StoredMeasurement.device == device.pk,
        StoredMeasurement.ended_at.between(query.start or FIRST, query.end or LAST),
        tuple_(*key) > tuple_(*map(literal, query.after(tuple[datetime, datetime]) or (FIRST, FIRST))),
    )
    rows = call.session.scalars(statement.order_by(*key).limit(query.limit + 1)).all()
    return page_of(rows, query, lambda row: (row.ended_at, row.started_at), Measurement.model_validate)


def list_energy(call: Call, device_id: str, query: EnergyQuery) -> Page[Energy]:
    """Newest first. Each day that the span touches counts whole."""
    device = find_device(call.session, device_id)
    periods = energy.by_period(_days(call, device, query.start or FIRST, query.end or LAST), query.by, device.pack())
    before = query.after(date) or date.max
    newest_first = [period for period in reversed(periods) if period.start < before]
    return page_of(newest_first, query, lambda period: period.start, lambda period: period)


def facts_of(call: Call, device_id: str, *, earlier_packs: bool = False) -> Facts:
    """With `earlier_packs`, the measurements, the trend and the events reach back beyond the latest replacement."""
    session, device = call.session, find_device(call.session, device_id)
    timeline, status = Timeline.load(session, device), session.get(DeviceStatus, device.pk)
    replacements = [event.at for event in timeline.events if event.kind == EventKind.PACK_REPLACED]
    replaced = max(replacements, default=FIRST)
    since = FIRST if earlier_packs else replaced
    stored = session.get(DeviceReport, device.pk)
    report = stored.report if stored and stored.report and status and status.reading_ts > replaced else {}
    measured = select(StoredMeasurement).where(
        StoredMeasurement.device == device.pk, StoredMeasurement.ended_at > since
    )
    newest = session.scalars(measured.order_by(StoredMeasurement.ended_at.desc()).limit(MOST_MEASUREMENTS)).all()
    happened = select(PackEvent).where(PackEvent.device == device.pk, PackEvent.at >= since)
    events = session.scalars(happened.order_by(PackEvent.at, PackEvent.id)).all()
    return Facts(
        name=device.name,
        pack=device.pack(),
        report=report,
        until_s=status.reading_ts.timestamp() if status and report else None,
        measurements=[Measurement.model_validate(row) for row in reversed(newest)],
        trend=_trend(call, timeline, replacements, since) if device.method == DEFAULT_METHOD else [],
        days=_days(call, device, since, LAST) if report else [],
        replaced_s=replaced.timestamp() if replacements else None,
        measured_elsewhere=[
            Point.of(e.at.timestamp(), e.capacity_ah, e.capacity_sigma_ah, timeline.settings_at(e.at).capacity_ah)
            for e in events
            if e.capacity_ah and e.capacity_sigma_ah
        ],
        events=[LifeEvent(event.at.timestamp(), event.text) for event in events],
        simulated=device.simulated,
        recomputing=status is not None and work.reaches_back(driver(session), device.pk, status.reading_ts),
    )


def _trend(call: Call, timeline: Timeline, replacements: list[datetime], since: datetime) -> list[list[Point]]:
    width_s, replaced_s = WIDTHS_S[-1], [at.timestamp() for at in replacements]
    rated_ah = [timeline.settings_at(at).capacity_ah for at in (*replacements, LAST)]
    lines: list[list[Point]] = [[] for _ in rated_ah]
    rows = driver(call.session).execute(TREND, (timeline.settings[-1].pk, width_s, since), binary=True)
    for start_s, capacity_ah, sigma_ah in rows:
        pack = bisect_left(replaced_s, start_s)
        if pack == bisect_left(replaced_s, start_s + width_s):  # else the bucket holds readings of two packs
            lines[pack].append(Point.of(start_s + width_s / 2, capacity_ah, sigma_ah, rated_ah[pack]))
    return lines


def _days(call: Call, device: Device, start: datetime, end: datetime) -> list[Day]:
    first, last = start.astimezone(UTC).date(), end.astimezone(UTC).date()
    rows = call.session.scalars(
        select(EnergyDay).where(EnergyDay.device == device.pk, EnergyDay.day.between(first, last))
    )
    days = {
        row.day: Day(
            datetime.combine(row.day, time(), UTC).timestamp(),
            row.charged_ah,
            row.discharged_ah,
            row.charged_wh,
            row.discharged_wh,
        )
        for row in rows
    }
    stored = call.session.get(DeviceReport, device.pk)
    if stored and stored.report and (open_day := stored.report["usage"].get("today")):
        today = msgspec.convert(open_day, Day)
        if first <= (key := from_unix(today.start_s).date()) <= last:
            days.setdefault(key, today)
    return [days[key] for key in sorted(days)]
