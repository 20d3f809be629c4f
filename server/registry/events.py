"""The table of events. A device's row holds its present settings, and an event those that it put an end to."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any

from sqlalchemy import func, select
from sqlalchemy.orm import Mapped, Session, mapped_column

from packwatch.devices.calibration import Calibration, Calibrations
from packwatch.server.registry.event_kinds import EventKind, in_words
from packwatch.server.registry.models import Device
from packwatch.server.store.database import Model, among

ENDED_SETTINGS = {
    EventKind.PACK_REPLACED: ("chemistry", "profile", "capacity_ah", "condition", "empty_v", "full_v"),
    EventKind.SENSOR_CHANGED: tuple(field.name for field in fields(Calibration)),
}


class PackEvent(Model):
    """It bears on the readings after its time."""

    __tablename__ = "pack_events"

    id: Mapped[int] = mapped_column(primary_key=True)
    device: Mapped[int]
    kind: Mapped[str]
    at: Mapped[datetime]
    capacity_ah: Mapped[float | None]
    capacity_sigma_ah: Mapped[float | None]
    cell: Mapped[int | None]
    note: Mapped[str]
    settings_before: Mapped[dict[str, Any]]
    actor: Mapped[str]
    created_at: Mapped[datetime]

    @property
    def text(self) -> str:
        return in_words(EventKind(self.kind), self.capacity_ah, self.cell, self.note)


@dataclass(frozen=True)
class Timeline:
    """A device's events, oldest first, and its settings before each and after the last."""

    events: Sequence[PackEvent]
    settings: Sequence[Device]

    @classmethod
    def of(cls, device: Device, events: Sequence[PackEvent]) -> "Timeline":
        settings = [device]
        for event in reversed(events):
            settings.append(_copy(settings[-1], event.settings_before) if event.settings_before else settings[-1])
        return cls(events, settings[::-1])

    @classmethod
    def load(cls, session: Session, device: Device) -> "Timeline":
        return cls.of(device, events_of(session, [device.pk])[device.pk])

    @property
    def calibrations(self) -> Calibrations:
        changes_s = tuple(event.at.timestamp() for event in self.events)
        return Calibrations(tuple(settings.calibration for settings in self.settings), changes_s)

    def settings_at(self, at: datetime) -> Device:
        return self.settings[bisect_left(self.events, at, key=lambda event: event.at)]


def _copy(device: Device, changes: dict[str, Any]) -> Device:
    """It belongs to no session, so it is never stored."""
    return Device(**{column.name: getattr(device, column.name) for column in Device.__table__.columns} | changes)


def events_of(session: Session, devices: Collection[int]) -> dict[int, list[PackEvent]]:
    """Those that bear on the estimates, oldest first."""
    statement = select(PackEvent).where(among(PackEvent.device, devices), PackEvent.kind != EventKind.NOTE)
    events = defaultdict(list)
    for event in session.scalars(statement.order_by(PackEvent.at, PackEvent.id)):
        events[event.device].append(event)
    return events


def latest(session: Session, device: int, *kinds: EventKind) -> datetime | None:
    return session.scalar(select(func.max(PackEvent.at)).where(PackEvent.device == device, PackEvent.kind.in_(kinds)))


def fits_count_from(session: Session, device: int) -> datetime | None:
    """Only the readings after this are of the present pack and sensor. None if all are."""
    return latest(session, device, *ENDED_SETTINGS)


def settings_hold_from(session: Session, device: int, names: Collection[str]) -> datetime | None:
    """A change of these settings bears only on the readings after this. None if it bears on all."""
    kinds = {next((kind for kind, ended in ENDED_SETTINGS.items() if name in ended), None) for name in names}
    times = [latest(session, device, kind) if kind else None for kind in kinds]
    return min(filter(None, times)) if times and all(times) else None
