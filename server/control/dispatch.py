"""Sends the commands that are under way, and ends them by the node's report or by their time."""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

import msgspec
from sqlalchemy import func, select, text
from sqlalchemy.orm import Session

from packwatch.firmware_bridge.formats.base import Order
from packwatch.server.alarms.kinds import Condition, Kind, Severity
from packwatch.server.alarms.models import OPEN, Alarm, RuleSet, open_conditions
from packwatch.server.alarms.writer import AlarmWriter
from packwatch.server.control import policy
from packwatch.server.control.models import UNDER_WAY, Command, CommandState, last_commands
from packwatch.server.registry.brokers import COMMAND_CHANNEL
from packwatch.server.registry.models import ClockSkew, Device, DeviceStatus, FormatHint
from packwatch.server.registry.schemas import Control
from packwatch.server.store.database import driver
from packwatch.server.store.work import SHARDS

# Commands go at QoS 0, so that no broker keeps one for later. One that the node's reports do not follow goes again.
RESEND_AFTER = timedelta(seconds=10)
ANY_UNDER_WAY = "SELECT FROM commands WHERE ended_at IS NULL LIMIT 1"

Reports = Mapping[int, tuple[bool | None, bool | None]]  # by device, the relays in a fresh reading of this pass
Publication = tuple[str, str, bytes]  # the login of the node, the topic and the payload


def dispatch(
    session: Session,
    alarm_writer: AlarmWriter,
    shards: Collection[int],
    reports: Reports,
    now: datetime,
    *,
    can_send: bool,
) -> list[Publication]:
    """Returns what to publish once the transaction has committed."""
    session.flush()
    if not driver(session).execute(ANY_UNDER_WAY).rowcount:
        return []  # as in most passes, and far quicker to ask
    rows = session.execute(
        select(Command, Device, DeviceStatus.seen_at)
        .join(Device, Device.pk == Command.device)
        .outerjoin(DeviceStatus, DeviceStatus.device == Device.pk)
        .where(UNDER_WAY, (Command.device % SHARDS).in_(shards))
        .order_by(Command.pk)
        .with_for_update(of=Command)
    ).all()
    if not rows:
        return []
    conditions = open_conditions(session, {device.pk for _, device, _ in rows})
    newest = {(command.device, command.relay): command for command, _, _ in rows}
    publications = []
    for command, device, seen_at in rows:
        reported = _reported(reports, device.pk, command.relay)
        heard_since = command.sent_at is not None and seen_at is not None and seen_at > command.sent_at
        forbidden = command.closed and command.relay in policy.protections(conditions[device.pk].values())
        withdrawn = device.control == Control.OFF or device.deleted_at or newest[device.pk, command.relay] != command
        wiring = device.wiring(learned.hint if (learned := session.get(FormatHint, device.pk)) else "")
        if heard_since and reported == command.closed:
            _end(command, CommandState.CONFIRMED, now)
            alarm_writer.ends(device.pk, (Kind.RELAY_NOT_OBEYING, command.relay), now)
        elif forbidden or withdrawn or command.relay not in device.relays or device.wire_format.bars_commands(wiring):
            _end(command, CommandState.SUPERSEDED, now)
        elif now >= command.expires_at:
            _end(command, CommandState.EXPIRED, now)
            if command.sent_at and seen_at and seen_at > command.created_at + RESEND_AFTER / 2:
                _blame_relay(session, alarm_writer, command, device, now)
        elif can_send and (command.sent_at is None or (device.pk in reports and now - command.sent_at >= RESEND_AFTER)):
            command.state, command.sent_at = CommandState.SENT, now
            session.execute(text("SET LOCAL synchronous_commit TO DEFAULT"))  # a command that is out cannot be redone
            # A node whose clock is ahead would take the command for an expired one.
            ahead_s = max(skew.skew_s, 0.0) if (skew := session.get(ClockSkew, device.pk)) else 0.0
            order = Order(command.id, command.relay, command.closed, command.expires_at.timestamp() + ahead_s)
            for topic, payload in device.wire_format.commands(wiring, order):
                if device.broker:  # ingest holds that connection, and hears of this at the commit
                    handed = msgspec.json.encode((device.broker, topic, payload)).decode()
                    session.execute(select(func.pg_notify(COMMAND_CHANNEL, handed)))
                else:
                    publications.append((device.node or device.id, topic, payload))
    return publications


def forgive(session: Session, alarm_writer: AlarmWriter, shards: Collection[int], now: datetime) -> None:
    """Clear the alarms of relays that have followed their last command after all."""
    rows = session.execute(
        select(Alarm.subject, DeviceStatus)
        .join(DeviceStatus, DeviceStatus.device == Alarm.device)
        .where(OPEN, Alarm.kind == Kind.RELAY_NOT_OBEYING, (Alarm.device % SHARDS).in_(shards))
    ).all()
    commands = last_commands(session, [status.device for _, status in rows]) if rows else {}
    for relay, status in rows:
        if (command := commands.get((status.device, relay))) and getattr(status, f"{relay}_closed") == command.closed:
            alarm_writer.ends(status.device, (Kind.RELAY_NOT_OBEYING, relay), now)


def _reported(reports: Reports, device: int, relay: str) -> bool | None:
    return reports[device][policy.RELAYS.index(relay)] if device in reports else None


def _end(command: Command, state: CommandState, now: datetime) -> None:
    command.state, command.ended_at = state, now


def _blame_relay(session: Session, alarm_writer: AlarmWriter, command: Command, device: Device, now: datetime) -> None:
    """A relay that stays open may be the BMS protecting the pack, so only one that will not open can be critical."""
    rule = RuleSet(session, [device.pk]).rules_of(device)[Kind.RELAY_NOT_OBEYING]
    if rule.enabled:
        severity = rule.severity if rule.severity and not command.closed else Severity.WARNING
        alarm_writer.stands(device.pk, Condition(Kind.RELAY_NOT_OBEYING, severity, command.relay), now)
