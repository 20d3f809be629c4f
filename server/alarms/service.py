"""What operators can see of alarms, and do about them."""

from datetime import datetime, timedelta
from enum import StrEnum, auto
from typing import Annotated

from pydantic import Field
from sqlalchemy import Select, select

from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.alarms.kinds import MEANINGS, Kind, Severity
from packwatch.server.alarms.models import OPEN, Alarm
from packwatch.server.errors import Conflict, NotFound
from packwatch.server.registry.models import ENROLLED, Device, find_device
from packwatch.server.schema import MAX_PAGE, Input, Label, Output, Page, Paging, Span, page_of
from packwatch.server.store.database import among

MAX_SHELF_S = 30 * 86_400
MAX_ALARM_ID = 2**63 - 1


class State(StrEnum):
    ACTIVE = auto()
    CLEARED = auto()


class StateFilter(StrEnum):
    """An alarm stays `active` until its cause is gone, whether it is acknowledged, shelved or neither."""

    ACTIVE = auto()
    UNACKNOWLEDGED = auto()  # active, and neither acknowledged nor shelved
    ACKNOWLEDGED = auto()
    SHELVED = auto()
    CLEARED = auto()
    ALL = auto()


class AlarmFilter(Span):
    """The span takes the alarms that stood at some time within it."""

    device: Label | None = None
    site: Label | None = None
    state: StateFilter = StateFilter.ALL
    severity: Severity | None = None
    kind: Kind | None = None


class AlarmQuery(AlarmFilter, Paging):
    pass


class Acknowledgement(Input):
    comment: Label = ""


class Shelving(Input):
    duration_s: float = Field(ge=0, le=MAX_SHELF_S)
    """0 takes it off the shelf."""
    comment: Label = ""


class Selection(Input):
    ids: Annotated[list[int], Field(min_length=1, max_length=MAX_PAGE)]


class AlarmView(Output):
    id: int
    device: str
    device_name: str
    site: str
    kind: Kind
    subject: str
    """Which relay, sensor or BMS fault, where the kind has several."""
    title: str
    message: str
    state: State
    severity: Severity
    """The present one; once cleared, the worst that it had."""
    cell: int | None
    value: float | None
    """The worst so far."""
    limit: float | None
    unit: str | None
    raised_at: datetime
    cleared_at: datetime | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None
    comment: str | None
    shelved_until: datetime | None
    """While shelved it sends no notification. It still protects the pack."""
    returns: int
    """How often it has come back soon after clearing. Above 0 it is flapping."""


def view_of(alarm: Alarm, device: Device, now: datetime) -> AlarmView:
    meaning = MEANINGS[Kind(alarm.kind)]
    stored = {name: getattr(alarm, name) for name in AlarmView.model_fields if hasattr(Alarm, name)}
    return AlarmView.model_validate(
        stored
        | {"device": device.id, "device_name": device.name, "site": device.site}
        | {"title": meaning.title, "unit": meaning.alarm_unit, "state": "cleared" if alarm.cleared_at else "active"}
        | {"acknowledged_by": alarm.acknowledged_at and alarm.acknowledged_by}
        | {"shelved_until": alarm.shelved_until if alarm.shelved_until and alarm.shelved_until > now else None}
    )


def matching(call: Call, wanted: AlarmFilter) -> Select[Alarm, Device]:
    """Newest first."""
    shelved = Alarm.shelved_until.is_not(None) & (Alarm.shelved_until > call.now)
    states = {
        StateFilter.ACTIVE: OPEN,
        StateFilter.UNACKNOWLEDGED: OPEN & Alarm.acknowledged_at.is_(None) & ~shelved,
        StateFilter.ACKNOWLEDGED: OPEN & Alarm.acknowledged_at.is_not(None),
        StateFilter.SHELVED: OPEN & shelved,
        StateFilter.CLEARED: ~OPEN,
        StateFilter.ALL: ENROLLED,
    }
    statement = _with_devices().where(states[wanted.state]).order_by(Alarm.id.desc())
    if wanted.device:
        statement = statement.where(Alarm.device == find_device(call.session, wanted.device).pk)
    for column, value in ((Device.site, wanted.site), (Alarm.severity, wanted.severity), (Alarm.kind, wanted.kind)):
        if value is not None:
            statement = statement.where(column == value)
    if wanted.start:
        statement = statement.where(OPEN | (Alarm.cleared_at >= wanted.start))
    return statement.where(Alarm.raised_at <= wanted.end) if wanted.end else statement


def list_alarms(call: Call, query: AlarmQuery) -> Page[AlarmView]:
    statement = matching(call, query).where(Alarm.id < (query.after(int) or MAX_ALARM_ID)).limit(query.limit + 1)
    rows = call.session.execute(statement).all()
    return page_of(rows, query, lambda row: row[0].id, lambda row: view_of(row[0], row[1], call.now))


def get_alarm(call: Call, alarm_id: int) -> AlarmView:
    return view_of(*_find(call, [alarm_id], lock=False)[0], call.now)


def acknowledge(call: Call, ids: list[int], comment: str) -> list[AlarmView]:
    call.require(Role.OPERATOR)
    found = _find(call, ids)
    for alarm, device in found:
        alarm.acknowledged_at, alarm.acknowledged_by = call.now, call.actor.name
        alarm.comment = comment or alarm.comment
        audit.record(call, "alarm.acknowledge", device.id, alarm=alarm.id, kind=alarm.kind, comment=comment)
    return [view_of(alarm, device, call.now) for alarm, device in found]


def shelve(call: Call, ids: list[int], shelving: Shelving) -> list[AlarmView]:
    """If an alarm still stands when its time on the shelf is up, people are told of it again."""
    call.require(Role.OPERATOR)
    found = _find(call, ids)
    if all(alarm.cleared_at for alarm, _ in found):
        raise Conflict("the alarm has cleared, so there is nothing to shelve")
    until = call.now + timedelta(seconds=shelving.duration_s)
    for alarm, device in found:
        if not alarm.cleared_at:
            alarm.shelved_until = alarm.notice_due_at = until
            alarm.comment = shelving.comment or alarm.comment
            audit.record(call, "alarm.shelve", device.id, alarm=alarm.id, until=until, comment=shelving.comment)
    return [view_of(alarm, device, call.now) for alarm, device in found]


def _with_devices() -> Select[Alarm, Device]:
    return select(Alarm, Device).join(Device, Device.pk == Alarm.device).where(ENROLLED)


def _find(call: Call, ids: list[int], *, lock: bool = True) -> list[tuple[Alarm, Device]]:
    statement = _with_devices().where(among(Alarm.id, (i for i in ids if 0 < i <= MAX_ALARM_ID))).order_by(Alarm.id)
    rows = call.session.execute(statement.with_for_update(of=Alarm) if lock else statement).all()
    if missing := set(ids) - {alarm.id for alarm, _ in rows}:
        raise NotFound(f"there is no alarm number {min(missing)}")
    return [(alarm, device) for alarm, device in rows]
