"""The alarms that come from the clock: nodes that have gone quiet, and automatic control without fresh readings."""

from collections.abc import Collection
from datetime import datetime, timedelta

from sqlalchemy import exists, select
from sqlalchemy.orm import Session

from packwatch.server.alarms.book import Book
from packwatch.server.alarms.kinds import Condition, Kind, Severity
from packwatch.server.alarms.models import OPEN, Alarm, RuleBook
from packwatch.server.clock import from_unix
from packwatch.server.fleet.models import (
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


def sweep(session: Session, book: Book, shards: Collection[int], now: datetime) -> None:
    """Call it when the status of these shards' devices is up to date."""
    figures = [beat.figures for beat in heartbeats.alive(driver(session), now) if not beat.problem]
    since_s = min((each[LISTENING_SINCE] for each in figures if LISTENING_SINCE in each), default=None)
    deadlines = {Kind.NODE_OFFLINE: silent_from(), Kind.STALE_DATA: stale_from()}
    for kind, deadline in deadlines.items():
        overdue = (deadline <= now) & DeviceStatus.seen_at.is_not(None)
        if kind is Kind.STALE_DATA:
            overdue &= Device.control == "automatic"
        is_open = exists().where(Alarm.device == Device.pk, Alarm.kind == kind, OPEN)
        mine = (
            select(Device, deadline)
            .select_from(Device)
            .join(DeviceStatus, DeviceStatus.device == Device.pk)
            .outerjoin(Announcement, Announcement.device == Device.pk)
            .where(ENROLLED, (Device.pk % SHARDS).in_(shards))
        )
        for device, _ in session.execute(mine.where(is_open, ~overdue)):
            book.ends(device.pk, (kind, ""), now)
        if since_s is None:
            continue  # nobody is listening, so silence says nothing
        listening = from_unix(since_s)
        heard_going = (Announcement.at == deadline) & (Announcement.at > listening + OLD_WILLS)
        heard_since = DeviceStatus.seen_at > listening + OLD_WILLS
        had_its_chance = patience() <= now - listening - RECONNECTING
        rows = session.execute(mine.where(~is_open, overdue, heard_going | heard_since | had_its_chance)).all()
        if not rows:
            continue
        rule_book = RuleBook(session, [device.pk for device, _ in rows])
        for device, since in rows:
            rule = rule_book.rules_of(device)[kind]
            if rule.enabled and now - since >= timedelta(seconds=rule.hold_s):
                book.stands(device.pk, Condition(kind, rule.severity or Severity.WARNING), since)
