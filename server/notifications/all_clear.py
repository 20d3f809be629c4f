"""How long an alarm has to stay away before people hear that it is over. If it returns sooner, they hear nothing."""

from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy import exists, select
from sqlalchemy.orm import Session, aliased

from packwatch.server.alarms.kinds import Kind
from packwatch.server.alarms.models import Alarm, RuleSet
from packwatch.server.alarms.rules import Rules
from packwatch.server.alarms.writer import FLAPPING
from packwatch.server.registry.models import Device, DeviceStatus
from packwatch.server.store.database import among

# A full or an empty cell leaves its limit as soon as the current stops, and is back when that flows again.
REBOUND = timedelta(minutes=10)
REBOUND_DOWN_V, REBOUND_UP_V = 0.25, 0.4
VOLTAGES = (Kind.CELL_OVER_VOLTAGE, Kind.CELL_UNDER_VOLTAGE)


def waits(session: Session, alarms: Sequence[tuple[Alarm, Device]]) -> dict[int, timedelta]:
    """By id, for those of the cleared alarms that are likely to return."""
    cleared = [(alarm, device) for alarm, device in alarms if alarm.cleared_at]
    if not cleared:
        return {}
    found = {}
    if devices := {device.pk for alarm, device in cleared if alarm.kind in VOLTAGES}:
        rule_set, present = RuleSet(session, devices), select(DeviceStatus).where(among(DeviceStatus.device, devices))
        states = {status.device: status for status in session.scalars(present)}
        for alarm, device in cleared:
            status = states.get(device.pk) if alarm.kind in VOLTAGES else None
            if status and _is_near_limit(Kind(alarm.kind), rule_set.rules_of(device), status):
                found[alarm.id] = REBOUND
    before = aliased(Alarm)
    has_returned = (Alarm.returns > 0) | exists().where(
        (before.device == Alarm.device) & (before.kind == Alarm.kind) & (before.subject == Alarm.subject),
        (before.id < Alarm.id) & (before.cleared_at > Alarm.raised_at - FLAPPING),
    )
    returned = select(Alarm.id).where(among(Alarm.id, (alarm.id for alarm, _ in cleared)), has_returned)
    return found | dict.fromkeys(session.scalars(returned), FLAPPING)


def _is_near_limit(kind: Kind, rules: Rules, status: DeviceStatus) -> bool:
    limit_v = rules[kind].warning or rules[kind].critical
    if limit_v is None or status.cell_max_v is None or status.cell_min_v is None:
        return False
    if kind is Kind.CELL_OVER_VOLTAGE:
        return status.cell_max_v > limit_v - REBOUND_DOWN_V
    return status.cell_min_v < limit_v + REBOUND_UP_V
