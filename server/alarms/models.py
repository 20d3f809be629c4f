"""The tables of alarms and of changed rules."""

from collections import defaultdict
from collections.abc import Collection
from datetime import datetime
from typing import Any

from sqlalchemy import BigInteger, select
from sqlalchemy.orm import Mapped, Session, mapped_column

from packwatch.server.alarms.kinds import Condition, Kind, Severity
from packwatch.server.alarms.rules import CellType, Rules, resolve
from packwatch.server.registry.models import Device
from packwatch.server.store.database import Model, among


class Alarm(Model):
    """Raising and clearing are dated by the readings; the other times are the server's."""

    __tablename__ = "alarms"

    id: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    device: Mapped[int]
    kind: Mapped[str]
    subject: Mapped[str]
    severity: Mapped[str]  # the present one; once cleared, the worst that it had
    peak_severity: Mapped[str]
    cell: Mapped[int | None]
    value: Mapped[float | None]
    limit: Mapped[float | None]
    message: Mapped[str]
    raised_at: Mapped[datetime]
    cleared_at: Mapped[datetime | None]
    acknowledged_at: Mapped[datetime | None]
    acknowledged_by: Mapped[str | None]
    comment: Mapped[str | None]
    shelved_until: Mapped[datetime | None]
    notice_due_at: Mapped[datetime | None]  # set while there is news of it that people have not been told
    told_severity: Mapped[str | None]
    told_at: Mapped[datetime | None]
    returns: Mapped[int] = mapped_column(default=0)  # how often it has come back, once it flaps

    @property
    def condition(self) -> Condition:
        return Condition(Kind(self.kind), Severity(self.severity), self.subject, self.cell, self.value, self.limit)


OPEN = Alarm.cleared_at.is_(None)


class RuleChange(Model):
    __tablename__ = "alarm_rules"

    pk: Mapped[int] = mapped_column(primary_key=True)
    device: Mapped[int | None]
    site: Mapped[str | None]
    chemistry: Mapped[str]
    kind: Mapped[str]
    changes: Mapped[dict[str, Any]]


def open_conditions(session: Session, devices: Collection[int]) -> dict[int, dict[tuple[Kind, str], Condition]]:
    conditions: dict[int, dict[tuple[Kind, str], Condition]] = defaultdict(dict)
    for alarm in session.scalars(select(Alarm).where(among(Alarm.device, devices), OPEN)):
        conditions[alarm.device][Kind(alarm.kind), alarm.subject] = alarm.condition
    return conditions


class RuleSet:
    """The changed rules that bear on some devices, read at one go."""

    def __init__(self, session: Session, devices: Collection[int]) -> None:
        self._changes: dict[object, list[RuleChange]] = defaultdict(list)
        for change in session.scalars(
            select(RuleChange).where(RuleChange.device.is_(None) | among(RuleChange.device, devices))
        ):
            self._changes[change.device or (change.site, change.chemistry)].append(change)

    def layers(self, site: str | None, chemistry: str, device: int | None = None) -> list[RuleChange]:
        """The broadest first."""
        return [change for scope in ((site, ""), (site, chemistry), device) for change in self._changes.get(scope, ())]

    def rules_of(self, device: Device) -> Rules:
        layers = self.layers(device.site, device.chemistry, device.pk)
        cells = CellType(device.chemistry, device.empty_v, device.full_v)
        return resolve(cells, ((change.kind, change.changes) for change in layers))
