"""Runs the policy for the devices that have just reported, and queues the commands that it asks for."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import msgspec
from psycopg.types.json import Jsonb
from sqlalchemy import select
from sqlalchemy.orm import Session

from packwatch.server.access.call import Actor
from packwatch.server.access.roles import Role
from packwatch.server.alarms.kinds import Condition
from packwatch.server.control import models, policy
from packwatch.server.control.capacity_steps import Step
from packwatch.server.control.models import ControlPlan
from packwatch.server.control.policy import RELAYS, LastCommand, Override, Plan, Relay, Window
from packwatch.server.registry.models import Device
from packwatch.server.registry.schemas import Control
from packwatch.server.store.database import among, driver, execute_each

AUTOMATIC = Actor("system", "automatic-control", Role.OPERATOR)


@dataclass(slots=True)
class Controller:
    """One device under automatic control."""

    pk: int
    id: str
    window: Window
    plan: Plan | None = None
    overrides: dict[Relay, Override] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Situation:
    """What a device's newest reading shows. It must be fresh."""

    controller: Controller
    soc_pct: float
    soc_sigma_pct: float
    reported: tuple[bool | None, bool | None]
    conditions: Collection[Condition]
    period_s: float | None
    test_step: Step | None = None  # of a capacity test that has opened the window


def load_controllers(session: Session, devices: Sequence[Device], now: datetime) -> dict[int, Controller]:
    controllers = {
        device.pk: Controller(
            device.pk, device.id, Window(*(getattr(device, name) for name in Window.__dataclass_fields__))
        )
        for device in devices
        if device.control == Control.AUTOMATIC
    }
    if controllers:
        for stored in session.scalars(select(ControlPlan).where(among(ControlPlan.device, controllers))):
            controllers[stored.device].plan = msgspec.convert(stored.plan, Plan)
        for command in models.running_overrides(session, controllers, now):
            relay = RELAYS[RELAYS.index(command.relay)]
            controllers[command.device].overrides[relay] = Override(
                command.closed, (command.override_until or now).timestamp()
            )
    return controllers


def steer(session: Session, situations: Sequence[Situation], now: datetime) -> None:
    now_s, changed, unmet = now.timestamp(), [], []
    for situation in situations:
        controller = situation.controller
        plan = policy.next_plan(
            controller.plan or Plan(now_s),
            controller.window,
            situation.soc_pct,
            situation.soc_sigma_pct,
            situation.conditions,
            controller.overrides,
            now_s,
            situation.test_step,
        )
        if plan != controller.plan:
            controller.plan = plan
            changed.append((controller.pk, Jsonb(plan, msgspec.json.encode)))
        for relay, reported in zip(RELAYS, situation.reported, strict=True):
            if plan.demands[relay].closed != reported:
                unmet.append((situation, relay, reported, plan.demands[relay]))
    execute_each(
        driver(session),
        "INSERT INTO control_plans VALUES (%s, %s) ON CONFLICT (device) DO UPDATE SET plan = excluded.plan",
        changed,
    )
    commands = models.last_commands(session, {situation.controller.pk for situation, *_ in unmet}) if unmet else {}
    for situation, relay, reported, demand in unmet:
        controller, command = situation.controller, commands.get((situation.controller.pk, relay))
        last = LastCommand(command.closed, command.state, (command.ended_at or now).timestamp()) if command else None
        if policy.should_command(demand, reported, last, controller.window.dwell_s, now_s):
            detail = "" if demand.urgent else f" (SOC {situation.soc_pct:.1f} ± {situation.soc_sigma_pct:.1f}%)"
            models.issue(
                session,
                (controller.pk, controller.id),
                relay,
                demand.closed,
                actor=AUTOMATIC,
                reason=demand.reason + detail,
                period_s=situation.period_s,
                now=now,
            )
