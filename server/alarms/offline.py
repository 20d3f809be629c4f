"""The alarms that come from the clock: nodes that have gone quiet, and automatic control without fresh readings."""

from collections.abc import Collection
from datetime import datetime, timedelta

from sqlalchemy import ARRAY, ColumnElement, DateTime, Integer, any_, bindparam, or_, select
from sqlalchemy.orm import Session

from packwatch.server.alarms.kinds import Condition, Kind, Severity
from packwatch.server.alarms.models import OPEN, Alarm, RuleSet
from packwatch.server.alarms.writer import AlarmWriter
from packwatch.server.clock import from_unix
from packwatch.server.registry.models import (
    ENROLLED,
    Announcement,
    Device,
    DeviceStatus,
    patience,
    silent_from,
    stale_from,
)
from packwatch.server.store import heartbeats
from packwatch.server.store.database import driver
from packwatch.server.store.heartbeats import LISTENING_SINCE
from packwatch.server.store.work import SHARDS

EVERY = timedelta(seconds=2)
# After an outage of ours, nodes get this long to find the broker again, on top of their usual patience.
RECONNECTING = timedelta(minutes=1)
# A broker that stops may send the last wills of all its clients, which ingest then finds when it comes back.
OLD_WILLS = timedelta(seconds=5)

DEADLINES = {Kind.NODE_OFFLINE: silent_from(), Kind.STALE_DATA: stale_from()}
# The statements are built once, since that takes far longer than running them.
MINE = (
    select(Device)
    .join(DeviceStatus, DeviceStatus.device == Device.pk)
    .outerjoin(Announcement, Announcement.device == Device.pk)
    .where(ENROLLED, Device.pk % SHARDS == any_(bindparam("shards", type_=ARRAY(Integer))))
)


def _is_overdue(kind: Kind) -> ColumnElement[bool]:
    overdue = (DEADLINES[kind] <= bindparam("now", type_=DateTime(timezone=True))) & DeviceStatus.seen_at.is_not(None)
    return overdue & (Device.control == "automatic") if kind is Kind.STALE_DATA else overdue


def _is_open(kind: Kind) -> ColumnElement[bool]:
    return Device.pk.in_(select(Alarm.device).where(Alarm.kind == kind, OPEN))


ANY_CHANGE = select(MINE.where(or_(*(_is_overdue(kind).self_group() != _is_open(kind) for kind in DEADLINES))).exists())


def sweep(session: Session, alarm_writer: AlarmWriter, shards: Collection[int], now: datetime) -> None:
    """Call it when the status of these shards' devices is up to date."""
    values = {"shards": list(shards), "now": now}
    if not session.connection().scalar(ANY_CHANGE, values):
        return
    figures = [beat.figures for beat in heartbeats.alive(driver(session), now) if not beat.problem]
    since_s = min((each[LISTENING_SINCE] for each in figures if LISTENING_SINCE in each), default=None)
    for kind, deadline in DEADLINES.items():
        overdue, is_open, mine = _is_overdue(kind), _is_open(kind), MINE.add_columns(deadline)
        for device, _ in session.execute(mine.where(is_open, ~overdue), values):
            alarm_writer.ends(device.pk, (kind, ""), now)
        if since_s is None:
            continue  # nobody is listening, so silence says nothing
        listening = from_unix(since_s)
        heard_going = (Announcement.at == deadline) & (Announcement.at > listening + OLD_WILLS)
        heard_since = DeviceStatus.seen_at > listening + OLD_WILLS
        had_its_chance = patience() <= now - listening - RECONNECTING
        rows = session.execute(mine.where(~is_open, overdue, heard_going | heard_since | had_its_chance), values).all()
        if not rows:
            continue
        rule_set = RuleSet(session, [device.pk for device, _ in rows])
        for device, since in rows:
            rule = rule_set.rules_of(device)[kind]
            if rule.enabled and now - since >= timedelta(seconds=rule.hold_s):
                alarm_writer.stands(device.pk, Condition(kind, rule.severity or Severity.WARNING), since)
