"""Turns the news of alarms into messages: one for each site and channel, however many alarms it covers."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import func, select, update
from sqlalchemy.orm import Session

from packwatch.server.alarms.kinds import MEANINGS, Kind, Severity
from packwatch.server.alarms.models import OPEN, Alarm
from packwatch.server.alarms.writer import GATHER_SLOWLY, RECENT, SILENCES
from packwatch.server.notifications import all_clear
from packwatch.server.notifications.models import Channel, Delivery, Notification
from packwatch.server.registry.models import Device, DeviceStatus, with_state
from packwatch.server.store.database import Lock

MAX_LINES = 20
CLOCKS_DIFFER = timedelta(seconds=5)
MISSED_CRITICAL = timedelta(days=1)  # a critical alarm that came and went in a backlog is still told, if this recent
OUTAGE_WAIT = timedelta(minutes=20)  # at most, for a site's slower nodes to show whether they are gone too


@dataclass(frozen=True)
class News:
    alarm: Alarm
    device: Device
    now: datetime
    wait: timedelta | None = None  # for which it has to stay away, if it is likely to return

    @property
    def is_over(self) -> bool:
        cleared_at = self.alarm.cleared_at
        return cleared_at is not None and (not self.wait or abs(self.now - cleared_at) >= self.wait - GATHER_SLOWLY)

    @property
    def is_known(self) -> bool:
        """Whether people have heard of it at its worst."""
        return self.alarm.told_severity in (Severity.CRITICAL, self.alarm.peak_severity)

    @property
    def is_trouble(self) -> bool:
        """As opposed to the end of trouble that people already know."""
        return not (self.is_over and self.is_known)

    @property
    def worst(self) -> str:
        """With the alarm before it, whose end it may have to tell."""
        return Severity.CRITICAL if self.alarm.told_severity == Severity.CRITICAL else self.alarm.peak_severity

    @property
    def line(self) -> str:
        alarm = self.alarm
        when = f"{alarm.raised_at:%Y-%m-%d %H:%M:%S} UTC"
        state = f"cleared, was {alarm.peak_severity}" if self.is_over else alarm.peak_severity
        if alarm.returns:
            state += f", flapping: back {alarm.returns} times"
        elif not self.is_over and alarm.told_severity == alarm.peak_severity == Severity.CRITICAL:
            state += ", still not acknowledged"
        device = self.device.id if self.device.name == self.device.id else f"{self.device.name} ({self.device.id})"
        return f"{device}: {alarm.message} [{alarm.kind}, {state}; raised {when}]"


def compose(session: Session, now: datetime, repeat_after: timedelta | None = None) -> None:
    """Queue the messages that are due, in the transaction that marks their alarms as told."""
    if not session.scalar(select(func.pg_try_advisory_xact_lock(int(Lock.NOTIFICATIONS), 0))):
        return
    _bring_forward(session, now, repeat_after)
    waiting = select(Alarm, Device).join(Device, Device.pk == Alarm.device).where(Alarm.notice_due_at.is_not(None))
    due_sites = waiting.with_only_columns(Device.site).where(Alarm.notice_due_at <= now).correlate(None)
    not_shelved = func.coalesce(Alarm.shelved_until <= now, True) | Alarm.cleared_at.is_not(None)
    statement = waiting.where(Device.site.in_(due_sites), not_shelved).order_by(Alarm.id)
    rows = [(alarm, device) for alarm, device in session.execute(statement.with_for_update(of=Alarm, skip_locked=True))]
    waits = all_clear.waits(session, rows)
    sites: dict[str, list[News]] = defaultdict(list)
    for alarm, device in rows:
        each = News(alarm, device, now, waits.get(alarm.id))
        if alarm.cleared_at is None or each.is_over or not each.is_known:
            sites[device.site].append(each)
        elif alarm.notice_due_at and alarm.notice_due_at <= now:
            alarm.notice_due_at = now + GATHER_SLOWLY
    channels = session.scalars(select(Channel).where(Channel.enabled)).all() if sites else []
    for site, gathered in sites.items():
        ready = _ready(session, site, gathered, now)
        news = [each for each in ready if _is_worth_telling(each, now)]
        for channel in channels:
            wanted = [n for n in news if n.worst == Severity.CRITICAL or channel.min_severity == Severity.WARNING]
            if wanted and channel.site in (None, site):
                session.add(_message(channel, site, wanted, now))
        for each in news:
            each.alarm.told_severity, each.alarm.told_at = each.worst, now
        for each in ready:
            each.alarm.notice_due_at = None if each.is_over or not each.alarm.cleared_at else now + GATHER_SLOWLY


def _bring_forward(session: Session, now: datetime, repeat_after: timedelta | None) -> None:
    """Make due the critical alarms that nobody has taken up, and the news that a step of the clock has put off."""
    wanted = Alarm.notice_due_at.is_not(None) & (Alarm.notice_due_at > now + GATHER_SLOWLY + CLOCKS_DIFFER)
    if repeat_after:
        untaken = OPEN & (Alarm.severity == Severity.CRITICAL) & Alarm.acknowledged_at.is_(None)
        long_ago = (Alarm.told_at <= now - repeat_after) | (Alarm.told_at > now + repeat_after)
        wanted |= untaken & Alarm.notice_due_at.is_(None) & long_ago
    free = select(Alarm.id).where(wanted).with_for_update(skip_locked=True)
    session.execute(update(Alarm).where(Alarm.id.in_(free)).values(notice_due_at=now))


def _ready(session: Session, site: str, gathered: list[News], now: datetime) -> list[News]:
    """Whatever is due takes the rest of its sort along. Silences wait until the extent of an outage is known."""

    def if_due(news: list[News]) -> list[News]:
        return news if any((each.alarm.notice_due_at or now) <= now for each in news) else []

    silences = [each for each in gathered if each.alarm.kind in SILENCES]
    others = if_due([each for each in gathered if each.alarm.kind not in SILENCES])
    began = [each.alarm.raised_at for each in if_due(silences) if each.alarm.cleared_at is None]
    if began and now - min(began) < OUTAGE_WAIT and _has_undecided_nodes(session, site, min(began), now):
        return others
    return others + if_due(silences)


def _has_undecided_nodes(session: Session, site: str, since: datetime, now: datetime) -> bool:
    """Whether a node of the site has not been heard since then, and has not yet been given up either."""
    alarmed = select(Alarm.device).where(Alarm.kind == Kind.NODE_OFFLINE, Alarm.cleared_at.is_(None))
    # Those just given up count too, until the sweep has raised their alarm.
    state = with_state(now - timedelta(seconds=30))
    quiet = state.where(Device.site == site, DeviceStatus.seen_at < since, Device.pk.not_in(alarmed)).subquery()
    return bool(session.scalar(select(func.count()).where(quiet.c.online)))


def _is_worth_telling(news: News, now: datetime) -> bool:
    alarm = news.alarm
    if news.device.deleted_at:
        return False
    if alarm.cleared_at is None:
        return True
    if alarm.shelved_until and alarm.shelved_until > now:
        return False
    if alarm.told_severity:
        return True
    if alarm.kind in SILENCES:
        return False
    return now - alarm.cleared_at < (MISSED_CRITICAL if alarm.peak_severity == Severity.CRITICAL else RECENT)


def _message(channel: Channel, site: str, news: Sequence[News], now: datetime) -> Notification:
    news = sorted(news, key=lambda each: (not each.is_trouble, each.alarm.peak_severity != Severity.CRITICAL))
    first, devices = news[0], {each.device.pk for each in news}
    label = first.alarm.peak_severity.capitalize() if first.is_trouble else "Cleared"
    tone = {"Critical": "failure", "Warning": "warning", "Cleared": "success"}[label]
    kinds = {each.alarm.kind for each in news}
    what = MEANINGS[Kind(first.alarm.kind)].title + (f" and {len(kinds) - 1} more" if len(kinds) > 1 else "")
    where = first.device.name if len(devices) == 1 else f"{len(devices)} packs"
    lines = [each.line for each in news[:MAX_LINES]]
    if len(news) > MAX_LINES:
        lines.append(f"And {len(news) - MAX_LINES:,} more; see the alarms page.")
    return Notification(
        channel=channel.id,
        tone=tone,
        title=f"{label}: {what}, {where}" + (f" at {site}" if site else ""),
        body="\n".join(lines),
        state=Delivery.PENDING,
        created_at=now,
        due_at=now,
        attempts=0,
    )
