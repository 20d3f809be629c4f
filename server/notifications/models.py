"""The tables of channels and of the messages queued for them."""

from datetime import datetime
from enum import StrEnum, auto

from sqlalchemy import BigInteger, ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from packwatch.server.store.database import Model


class Delivery(StrEnum):
    PENDING = auto()
    SENT = auto()
    FAILED = auto()  # given up


class Channel(Model):
    __tablename__ = "channels"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    url: Mapped[str]  # holds the service's secret, so it is never shown whole
    enabled: Mapped[bool]
    min_severity: Mapped[str]
    site: Mapped[str | None]
    created_at: Mapped[datetime]
    last_sent_at: Mapped[datetime | None]
    last_error: Mapped[str | None]


class Notification(Model):
    __tablename__ = "notifications"

    id: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    channel: Mapped[int] = mapped_column(ForeignKey("channels.id", ondelete="CASCADE"))
    tone: Mapped[str]  # Apprise's kind of message: info, success, warning or failure
    title: Mapped[str]
    body: Mapped[str]
    state: Mapped[str]
    created_at: Mapped[datetime]
    due_at: Mapped[datetime]
    attempts: Mapped[int]
    sent_at: Mapped[datetime | None]
    error: Mapped[str | None]
