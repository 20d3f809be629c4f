"""The tables of commands and of automatic control's plans."""

import secrets
from collections.abc import Collection
from datetime import datetime, timedelta
from enum import StrEnum, auto
from typing import Any

from sqlalchemy import BigInteger, delete, select, update
from sqlalchemy.dialects.postgresql import distinct_on
from sqlalchemy.orm import Mapped, Session, mapped_column

from packwatch.server.access import audit
from packwatch.server.access.call import Actor
from packwatch.server.alarms.kinds import Kind
from packwatch.server.alarms.writer import AlarmWriter
from packwatch.server.control.policy import RELAYS, Relay
from packwatch.server.registry.models import Device
from packwatch.server.store.database import Model, among, driver
from packwatch.server.store.notify import Channel, notify

# A command lives long enough for two of the node's reports, within these bounds.
SHORTEST_LIFE_S, LONGEST_LIFE_S = 30.0, 660.0


class CommandState(StrEnum):
    PENDING = auto()
    SENT = auto()
    CONFIRMED = auto()
    EXPIRED = auto()
    SUPERSEDED = auto()


class Command(Model):
    __tablename__ = "commands"

    pk: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    id: Mapped[str]
    device: Mapped[int]
    relay: Mapped[str]
    closed: Mapped[bool]
    state: Mapped[str]
    actor: Mapped[str]
    reason: Mapped[str]
    created_at: Mapped[datetime]
    expires_at: Mapped[datetime]
    override_until: Mapped[datetime | None]  # of a manual command
    sent_at: Mapped[datetime | None]
    ended_at: Mapped[datetime | None]


UNDER_WAY = Command.ended_at.is_(None)


class ControlPlan(Model):
    __tablename__ = "control_plans"

    device: Mapped[int] = mapped_column(primary_key=True)
    plan: Mapped[dict[str, Any]]


def issue(
    session: Session,
    device: tuple[int, str],
    relay: Relay,
    closed: bool,
    *,
    actor: Actor,
    reason: str,
    period_s: float | None,
    now: datetime,
    override_until: datetime | None = None,
) -> Command:
    """Queue a command for a device, given by its key and id, in place of any under way for that relay."""
    pk, device_id = device
    earlier = update(Command).where(Command.device == pk, Command.relay == relay, UNDER_WAY)
    session.execute(earlier.values(state=CommandState.SUPERSEDED, ended_at=now))
    notify(driver(session), Channel.WORK)
    life_s = min(max(2.2 * (period_s or 0), SHORTEST_LIFE_S), LONGEST_LIFE_S)
    command = Command(
        id=secrets.token_hex(8),
        device=pk,
        relay=relay,
        closed=closed,
        state=CommandState.PENDING,
        actor=str(actor),
        reason=reason,
        created_at=now,
        expires_at=now + timedelta(seconds=life_s),
        override_until=override_until,
    )
    session.add(command)
    audit.record_as(
        session, actor, now, "relay.command", device_id, id=command.id, relay=relay, closed=closed, reason=reason
    )
    return command


def last_commands(session: Session, devices: Collection[int]) -> dict[tuple[int, str], Command]:
    """By device and relay."""
    statement = select(Command).where(among(Command.device, devices)).ext(distinct_on(Command.device, Command.relay))
    commands = session.scalars(statement.order_by(Command.device, Command.relay, Command.pk.desc()))
    return {(command.device, command.relay): command for command in commands}


def running_overrides(session: Session, devices: Collection[int], now: datetime) -> list[Command]:
    """At most one for each relay."""
    return list(session.scalars(select(Command).where(among(Command.device, devices), Command.override_until > now)))


def end_overrides(session: Session, device: int, relays: Collection[Relay], now: datetime) -> None:
    running = update(Command).where(Command.device == device, Command.relay.in_(relays), Command.override_until > now)
    session.execute(running.values(override_until=now))


def start_control_afresh(session: Session, device: Device, now: datetime) -> None:
    """On a change of mode. The relays stay as they are."""
    under_way = update(Command).where(Command.device == device.pk, UNDER_WAY)
    session.execute(under_way.values(state=CommandState.SUPERSEDED, ended_at=now))
    session.execute(delete(ControlPlan).where(ControlPlan.device == device.pk))
    end_overrides(session, device.pk, RELAYS, now)
    alarm_writer = AlarmWriter(now)
    for relay in RELAYS:
        alarm_writer.ends(device.pk, (Kind.RELAY_NOT_OBEYING, relay), now)
    alarm_writer.write(driver(session))
