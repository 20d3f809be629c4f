"""Recording, listing and removing the events in a pack's life."""

from datetime import datetime, timedelta
from typing import Annotated, Any, Self

from pydantic import Field, model_validator
from sqlalchemy import BigInteger, func, literal, select, tuple_

from packwatch.devices.validation import MAX_AHEAD_S
from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.alarms.kinds import Kind
from packwatch.server.alarms.writer import AlarmWriter
from packwatch.server.errors import Conflict, Invalid, NotFound
from packwatch.server.events.corrections import recompute, unlearn
from packwatch.server.registry.event_kinds import TITLES, EventKind
from packwatch.server.registry.events import ENDED_SETTINGS, PackEvent, Timeline
from packwatch.server.registry.models import Device, begin_change, find_device
from packwatch.server.registry.schemas import CapacityAh, Cells, PackCondition
from packwatch.server.schema import FIRST, LAST, MAX_ROW_ID, Input, Label, Moment, Output, Page, Paging, Span, page_of
from packwatch.server.store.database import driver

MAX_EVENTS = 1000  # of one device
USUAL_TESTER_SIGMA = 0.02  # of the capacity
PLAUSIBLE_HEALTH = (0.05, 2.0)

# For each kind, the fields that it needs and those that it may have besides.
FIELDS = {
    EventKind.PACK_REPLACED: ((), ("capacity_ah", "condition")),
    EventKind.CELL_REPLACED: (("cell",), ()),
    EventKind.SENSOR_CHANGED: ((), ()),
    EventKind.CAPACITY_MEASURED: (("capacity_ah",), ("capacity_sigma_ah",)),
    EventKind.NOTE: (("note",), ()),
}
LEARNED_ALARMS = (Kind.LOW_HEALTH, Kind.CELL_SELF_DISCHARGE, Kind.CELL_RESISTANCE)


class NewEvent(Input):
    kind: EventKind
    """`pack_replaced` is also for a bank that was enlarged."""
    at: Moment | None = None
    """Now, if left out."""
    capacity_ah: CapacityAh | None = None
    """For `pack_replaced`, the new rated capacity if it differs. For `capacity_measured`, the result."""
    capacity_sigma_ah: Annotated[float, Field(gt=0, le=1e6)] | None = None
    """For `capacity_measured`: one standard deviation; 2% of the result if left out."""
    condition: PackCondition | None = None
    """For `pack_replaced`: that of the new pack."""
    cell: Cells | None = None
    """For `cell_replaced`, counted from 1."""
    note: Label = ""

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        needed, optional = FIELDS[self.kind]
        given = {name for name, value in self if value}
        if lacking := set(needed) - given:
            raise ValueError(f"{min(lacking)}: it is needed for {self.kind}")
        if foreign := given - {"kind", "at", "note", *needed, *optional}:
            raise ValueError(f"{min(foreign)}: it has no meaning for {self.kind}")
        return self


class EventQuery(Span, Paging):
    pass


class EventView(Output):
    id: int
    kind: EventKind
    at: datetime
    capacity_ah: float | None
    capacity_sigma_ah: float | None
    cell: int | None
    note: str
    text: str
    """All of that in words."""
    actor: str
    created_at: datetime


def list_events(call: Call, device_id: str, query: EventQuery) -> Page[EventView]:
    """Newest first."""
    device = find_device(call.session, device_id)
    at, number = query.after(tuple[datetime, int]) or (LAST, MAX_ROW_ID)
    statement = select(PackEvent).where(
        PackEvent.device == device.pk,
        PackEvent.at.between(query.start or FIRST, query.end or LAST),
        tuple_(PackEvent.at, PackEvent.id) < tuple_(literal(at), literal(number, BigInteger)),
    )
    events = call.session.scalars(statement.order_by(PackEvent.at.desc(), PackEvent.id.desc()).limit(query.limit + 1))
    return page_of(events.all(), query, lambda event: (event.at, event.id), EventView.model_validate)


def add_event(call: Call, device_id: str, new: NewEvent) -> EventView:
    device, at = begin_change(call, device_id), new.at or call.now
    timeline = Timeline.load(call.session, device)
    _check(call, device, timeline, new, at)
    before = {name: getattr(timeline.settings_at(at), name) for name in ENDED_SETTINGS.get(new.kind, ())}
    event = PackEvent(
        **new.model_dump(exclude={"condition"}) | {"at": at},
        device=device.pk,
        settings_before=before,
        actor=str(call.actor),
        created_at=call.now,
    )
    if new.kind is EventKind.PACK_REPLACED:
        rated_ah = new.capacity_ah or before["capacity_ah"]
        _set_from(device, timeline, event, {"capacity_ah": rated_ah, "condition": new.condition})
    elif new.kind is EventKind.SENSOR_CHANGED:
        _set_from(device, timeline, event, {"current_offset_a": 0.0})
    elif new.kind is EventKind.CAPACITY_MEASURED and new.capacity_ah and not new.capacity_sigma_ah:
        event.capacity_sigma_ah = USUAL_TESTER_SIGMA * new.capacity_ah
    call.session.add(event)
    call.session.flush()
    audit.record(call, "event.add", device.id, id=event.id, **new.model_dump(exclude_defaults=True) | {"at": at})
    _recompute(call, device, event)
    if new.kind is EventKind.PACK_REPLACED:
        _end_learned_alarms(call, device, at)
    return EventView.model_validate(event)


def remove_event(call: Call, device_id: str, event_id: int) -> None:
    """The settings that the event had put an end to hold again."""
    device = begin_change(call, device_id)
    event = call.session.get(PackEvent, event_id) if 0 < event_id <= MAX_ROW_ID else None
    if event is None or event.device != device.pk:
        raise NotFound(f"{device.id} has no event number {event_id}")
    _check_open(call, device, EventKind(event.kind), event.at)
    _set_from(device, Timeline.load(call.session, device), event, event.settings_before)
    audit.record(call, "event.remove", device.id, id=event.id, at=event.at, text=event.text)
    _recompute(call, device, event)
    call.session.delete(event)


def _check(call: Call, device: Device, timeline: Timeline, new: NewEvent, at: datetime) -> None:
    if at > call.now + timedelta(seconds=MAX_AHEAD_S):
        raise Invalid("at: it lies in the future; record an event once it has happened")
    if new.cell and new.cell > device.cells:
        raise Invalid(f"cell: {device.id} has only {device.cells} cells")
    if new.kind is EventKind.CAPACITY_MEASURED and new.capacity_ah:
        rated_ah = timeline.settings_at(at).capacity_ah
        least_ah, most_ah = (share * rated_ah for share in PLAUSIBLE_HEALTH)
        if not least_ah <= new.capacity_ah <= most_ah:
            raise Invalid(f"capacity_ah: for a pack rated {rated_ah:g} Ah it must be from {least_ah:g} to {most_ah:g}")
        if (new.capacity_sigma_ah or 0) > new.capacity_ah / 2:
            raise Invalid("capacity_sigma_ah: it must be at most half of the capacity")
    if any((event.kind, event.at, event.cell) == (new.kind, at, new.cell) for event in timeline.events):
        raise Conflict(f"{device.id} has that event at that time already")
    if call.session.execute(select(func.count()).where(PackEvent.device == device.pk)).scalar_one() >= MAX_EVENTS:
        raise Conflict(f"{device.id} has the {MAX_EVENTS:,} events that a device may have; remove some first")
    _check_open(call, device, new.kind, at)


def _check_open(call: Call, device: Device, kind: EventKind, at: datetime) -> None:
    closed = "SELECT ts FROM checkpoints WHERE device = %s AND is_base AND ts > %s"
    if kind is not EventKind.NOTE and (base := driver(call.session).execute(closed, (device.pk, at)).fetchone()):
        raise Conflict(
            f"retention has closed the history of {device.id} up to {base[0]:%Y-%m-%d %H:%M:%S} UTC, so only notes "
            "can be added or removed before that"
        )


def _set_from(device: Device, timeline: Timeline, event: PackEvent, settings: dict[str, Any]) -> None:
    """Make the settings hold from the event up to the next of its kind, or up to the present."""
    following = next((each for each in timeline.events if each.kind == event.kind and each.at > event.at), None)
    if following:
        following.settings_before = following.settings_before | settings
        return
    for name, value in settings.items():
        setattr(device, name, value)


def _recompute(call: Call, device: Device, event: PackEvent) -> None:
    kind = EventKind(event.kind)
    if kind in ENDED_SETTINGS:
        unlearn(call, device, event.at, set(ENDED_SETTINGS[kind]), f"The events changed: {TITLES[kind].lower()}.")
    if kind is not EventKind.NOTE:
        recompute(call, device, event.at)


def _end_learned_alarms(call: Call, device: Device, at: datetime) -> None:
    """They were about the old pack. The saved timers hold its figures too."""
    connection, alarm_writer = driver(call.session), AlarmWriter(call.now)
    connection.execute("DELETE FROM alarm_timers WHERE device = %s", (device.pk,))
    for kind in LEARNED_ALARMS:
        alarm_writer.ends(device.pk, (kind, ""), at)
    alarm_writer.write(connection)
