"""Manual commands, and the relays' state as operators see it."""

from datetime import datetime, timedelta

import msgspec
from pydantic import Field, StrictBool
from sqlalchemy import select

from packwatch.devices.validation import printable
from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.alarms.models import open_conditions
from packwatch.server.control import models, policy
from packwatch.server.control.models import Command, CommandState, ControlPlan
from packwatch.server.control.policy import RELAYS, Relay
from packwatch.server.errors import Conflict, NotFound
from packwatch.server.registry.models import ENROLLED, Device, DeviceStatus, FormatHint, begin_change, find_device
from packwatch.server.registry.schemas import Control
from packwatch.server.schema import Input, Label, Output, Page, Paging, Span, page_of

MAX_OVERRIDE_S = 7 * 86_400


class NewCommand(Input):
    relay: Relay
    closed: StrictBool
    """True lets current flow."""
    override_s: float = Field(default=3600, ge=60, le=MAX_OVERRIDE_S)
    """Under automatic control: how long it leaves this relay alone. Protections still act."""
    reason: Label = ""


class CommandQuery(Span, Paging):
    pass


class CommandView(Output):
    id: str
    device: str
    relay: Relay
    closed: bool
    state: CommandState
    """`confirmed` only once the node has reported the new state."""
    actor: str
    reason: str
    created_at: datetime
    expires_at: datetime
    override_until: datetime | None
    sent_at: datetime | None
    ended_at: datetime | None


class RelayView(Output):
    reported: bool | None
    """True is closed. Null if the node has never said."""
    wanted: bool | None
    """Null if nobody has asked for anything."""
    reason: str | None
    protection: str | None
    """The critical alarm that forbids closing it."""
    override_until: datetime | None
    last_command: CommandView | None


class ControlView(Output):
    control: Control
    charge: RelayView
    discharge: RelayView
    full_charge: bool
    """Automatic control is letting the pack charge beyond its window."""


def command_relay(call: Call, device_id: str, new: NewCommand) -> CommandView:
    device = begin_change(call, device_id)
    if new.relay not in device.relays:
        why = device.wire_format.no_commands or "its format_options name none"
        raise Conflict(f"{device.id} has no {new.relay} relay to command: {why}")
    if device.control == Control.OFF:
        raise Conflict(f"control is off for {device.id}; set it to manual or automatic first")
    learned = call.session.get(FormatHint, device.pk)
    if barred := device.wire_format.bars_commands(device.wiring(learned.hint if learned else "")):
        raise Conflict(f"{device.id} takes no command for now: {barred}")
    forbidding = policy.protections(open_conditions(call.session, [device.pk])[device.pk].values()).get(new.relay)
    if new.closed and forbidding:
        raise Conflict(f"a protection keeps the {new.relay} relay open: {forbidding.message}")
    status = call.session.get(DeviceStatus, device.pk)
    models.end_overrides(call.session, device.pk, [new.relay], call.now)
    command = models.issue(
        call.session,
        (device.pk, device.id),
        new.relay,
        new.closed,
        actor=call.actor,
        reason=new.reason or "manual command",
        period_s=status.period_s if status else None,
        now=call.now,
        override_until=call.now + timedelta(seconds=new.override_s) if device.control == Control.AUTOMATIC else None,
    )
    return _view(command, device, call.now)


def end_override(call: Call, device_id: str, relay: Relay) -> None:
    """Hand a relay back to automatic control early."""
    device = begin_change(call, device_id)
    models.end_overrides(call.session, device.pk, [relay], call.now)
    audit.record(call, "relay.override.end", device.id, relay=relay)


def get_command(call: Call, command_id: str) -> CommandView:
    statement = select(Command, Device).join(Device, Device.pk == Command.device)
    row = call.session.execute(statement.where(Command.id == printable(command_id), ENROLLED)).first()
    if row is None:
        raise NotFound("there is no command with that id")
    return _view(row[0], row[1], call.now)


def list_commands(call: Call, device_id: str, query: CommandQuery) -> Page[CommandView]:
    """Newest first."""
    device = find_device(call.session, device_id)
    statement = select(Command).where(Command.device == device.pk).order_by(Command.pk.desc()).limit(query.limit + 1)
    if (before := query.after(int)) is not None:
        statement = statement.where(Command.pk < before)
    if query.start:
        statement = statement.where(Command.created_at >= query.start)
    if query.end:
        statement = statement.where(Command.created_at <= query.end)
    commands = call.session.scalars(statement).all()
    return page_of(commands, query, lambda command: command.pk, lambda command: _view(command, device, call.now))


def get_control(call: Call, device_id: str) -> ControlView:
    session, device = call.session, find_device(call.session, device_id)
    status, stored = session.get(DeviceStatus, device.pk), session.get(ControlPlan, device.pk)
    plan = msgspec.convert(stored.plan, policy.Plan) if stored and device.control == Control.AUTOMATIC else None
    last = models.last_commands(session, [device.pk])
    overrides = {command.relay: command for command in models.running_overrides(session, [device.pk], call.now)}
    protections = policy.protections(open_conditions(session, [device.pk])[device.pk].values())

    def relay_view(relay: Relay) -> RelayView:
        command, override = last.get((device.pk, relay)), overrides.get(relay)
        demand: Command | policy.Demand | None = command if device.control == Control.MANUAL else override
        if plan and (not override or relay in protections):
            demand = plan.demands.get(relay)
        return RelayView(
            reported=getattr(status, f"{relay}_closed", None),
            wanted=demand.closed if demand else None,
            reason=demand.reason if demand else None,
            protection=protections[relay].message if relay in protections else None,
            override_until=override.override_until if override else None,
            last_command=_view(command, device, call.now) if command else None,
        )

    charge, discharge = map(relay_view, RELAYS)
    full_charge = plan is not None and plan.full_charge
    return ControlView(control=Control(device.control), charge=charge, discharge=discharge, full_charge=full_charge)


def _view(command: Command, device: Device, now: datetime) -> CommandView:
    values = {name: getattr(command, name) for name in CommandView.model_fields} | {"device": device.id}
    if command.ended_at is None and command.expires_at <= now and command.state == CommandState.PENDING:
        values["state"] = CommandState.EXPIRED  # it will never be sent, even if no worker runs to say so
    return CommandView.model_validate(values)
