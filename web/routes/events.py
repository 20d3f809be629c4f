"""The events in a pack's life."""

from fastapi import APIRouter, Response

from packwatch.server.events import service
from packwatch.server.schema import checked
from packwatch.web.context import PAGE_ROWS, Context, Form, filled, in_zone
from packwatch.web.routes.device import device_page

router = APIRouter(prefix="/devices/{id}/events")


@router.get("")
def events_page(context: Context, id: str) -> Response:
    events = service.list_events(context.call, id, context.query(service.EventQuery, limit=PAGE_ROWS))
    return device_page(context, id, "device/events.html", events=events)


@router.post("")
def add_event(context: Context, id: str, form: Form) -> Response:
    values = filled(form)
    values["at"] = in_zone(values.get("at", ""), values.pop("time_zone", ""))
    service.add_event(context.call, id, checked(service.NewEvent, values))
    return context.done("The event is recorded.", f"/devices/{id}/events")


@router.post("/{event}/remove")
def remove_event(context: Context, id: str, event: int) -> Response:
    service.remove_event(context.call, id, event)
    return context.done("The event is removed.", f"/devices/{id}/events")
