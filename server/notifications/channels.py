"""Where notifications go. Only an admin may see or change that."""

from datetime import datetime
from typing import Annotated

from pydantic import StringConstraints
from sqlalchemy import BigInteger, func, literal, select, update

from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.alarms.kinds import Severity
from packwatch.server.errors import Invalid, NotFound
from packwatch.server.notifications import transport
from packwatch.server.notifications.models import Channel, Delivery, Notification
from packwatch.server.schema import MAX_ROW_ID, Input, Label, Name, Output, Page, Paging, page_of

Url = Annotated[str, StringConstraints(strip_whitespace=True, max_length=2000, pattern=r"^[!-~]+$")]


class ChannelSettings(Input):
    enabled: bool = True
    min_severity: Severity = Severity.WARNING
    site: Label | None = None
    """Only this site's alarms; null for all."""


class NewChannel(ChannelSettings):
    name: Name
    url: Url
    """An Apprise address, such as `ntfy://host/topic` or `mailto://user:password@example.com`."""


class ChannelChange(ChannelSettings):
    """Only the keys that are given change."""

    name: Name | None = None
    url: Url | None = None


class ChannelView(Output):
    id: int
    name: str
    service: str
    url: str
    """Without its secrets."""
    enabled: bool
    min_severity: Severity
    site: str | None
    last_sent_at: datetime | None
    last_error: str | None
    """Of the latest attempt; null if that worked."""
    waiting: int


class TestResult(Output):
    sent: bool
    error: str | None


class NotificationQuery(Paging):
    state: Delivery | None = None


class NotificationView(Output):
    id: int
    channel: int
    title: str
    body: str
    state: Delivery
    created_at: datetime
    due_at: datetime
    """The next attempt, while it is pending."""
    attempts: int
    sent_at: datetime | None
    error: str | None


def add_channel(call: Call, new: NewChannel) -> ChannelView:
    call.require(Role.ADMIN)
    service = transport.service_name(new.url)
    channel = Channel(**new.model_dump(), created_at=call.now)
    call.session.add(channel)
    call.session.flush()
    audit.record(call, "channel.add", channel.name, id=channel.id, service=service)
    return _view(call, channel)


def list_channels(call: Call, paging: Paging) -> Page[ChannelView]:
    call.require(Role.ADMIN)
    after = literal(paging.after(int) or 0, BigInteger)
    channels = call.session.scalars(
        select(Channel).where(Channel.id > after).order_by(Channel.id).limit(paging.limit + 1)
    )
    return page_of(channels.all(), paging, lambda channel: channel.id, lambda channel: _view(call, channel))


def change_channel(call: Call, channel_id: int, change: ChannelChange) -> ChannelView:
    channel = _find(call, channel_id)
    values = change.model_dump(exclude_unset=True)
    for name, value in values.items():
        if value is None and name != "site":
            raise Invalid(f"{name} cannot be null")
        setattr(channel, name, value)
    if change.url:
        transport.service_name(change.url)
        _retry_now(call, channel)
    audit.record(
        call, "channel.change", channel.name, id=channel.id, **values | ({"url": "changed"} if change.url else {})
    )
    return _view(call, channel)


def remove_channel(call: Call, channel_id: int) -> None:
    channel = _find(call, channel_id)
    call.session.delete(channel)
    audit.record(call, "channel.remove", channel.name, id=channel.id)


def test_channel(call: Call, channel_id: int) -> TestResult:
    """Send a message at once, past the queue."""
    channel = _find(call, channel_id)
    body = f"{call.actor.name} sent this test to the channel {channel.name}. Alarms will arrive here."
    channel.last_error = transport.send(channel.url, "info", "Packwatch test", body)
    if channel.last_error is None:
        channel.last_sent_at = call.now
        _retry_now(call, channel)
    audit.record(call, "channel.test", channel.name, id=channel.id, sent=channel.last_error is None)
    return TestResult(sent=channel.last_error is None, error=channel.last_error)


def list_notifications(call: Call, query: NotificationQuery) -> Page[NotificationView]:
    """Newest first."""
    call.require(Role.ADMIN)
    statement = select(Notification).order_by(Notification.id.desc()).limit(query.limit + 1)
    if (before := query.after(int)) is not None:
        statement = statement.where(Notification.id < before)
    if query.state:
        statement = statement.where(Notification.state == query.state)
    return page_of(call.session.scalars(statement).all(), query, lambda row: row.id, NotificationView.model_validate)


def _find(call: Call, channel_id: int) -> Channel:
    call.require(Role.ADMIN)
    channel = call.session.get(Channel, channel_id) if 0 < channel_id <= MAX_ROW_ID else None
    if channel is None:
        raise NotFound(f"there is no channel number {channel_id}")
    return channel


def _retry_now(call: Call, channel: Channel) -> None:
    waiting = update(Notification).where(Notification.channel == channel.id, Notification.state == Delivery.PENDING)
    call.session.execute(waiting.values(due_at=call.now))


def _view(call: Call, channel: Channel) -> ChannelView:
    pending = (Notification.channel == channel.id) & (Notification.state == Delivery.PENDING)
    stored = {name: getattr(channel, name) for name in ChannelView.model_fields if hasattr(Channel, name)}
    service, url = transport.name_and_masked(channel.url)
    waiting = call.session.scalar(select(func.count()).where(pending))
    return ChannelView.model_validate(stored | {"service": service, "url": url, "waiting": waiting})
