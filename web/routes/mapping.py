"""Working out a device's mapping: its live topics, a proposal, and a preview before it is saved."""

import json
from typing import Any

from fastapi import APIRouter, Response

from packwatch.firmware_bridge.formats.mapped.format import Mapped
from packwatch.firmware_bridge.formats.mapped.proposal import values_of
from packwatch.server.access.roles import Role
from packwatch.server.discovery.listening import Listening
from packwatch.server.enrolment import service as enrolment
from packwatch.server.errors import Invalid
from packwatch.server.registry.models import find_device
from packwatch.server.registry.schemas import DeviceChange
from packwatch.server.schema import checked
from packwatch.server.sources import mappings
from packwatch.web.context import Context, Form, PageContext, filled
from packwatch.web.rendering import redirect
from packwatch.web.routes.device import device_page

router = APIRouter(prefix="/devices/{id}/mapping")


@router.get("")
def mapping_page(context: Context, id: str) -> Response:
    context.call.require(Role.OPERATOR)
    return _page(context, id, mappings.Trial(format_options=_saved(context, id), messages=[]))


@router.post("/listen")
def listen(context: Context, id: str, form: Form) -> Response:
    topics = mappings.listen_to_device(context.call, id, checked(Listening, filled(form)))
    saved = _saved(context, id)
    trial = mappings.Trial(format_options=saved or topics.proposal, messages=topics.messages)
    return _page(context, id, trial, topics=topics, is_proposed=not saved)


@router.post("")
def preview_or_save(context: Context, id: str, form: Form) -> Response:
    values = filled(form)
    trial = checked(
        mappings.Trial,
        {"format_options": _json(values, "format_options", "{}"), "messages": _json(values, "messages", "[]")},
    )
    if values.get("step") != "save":
        return _page(context, id, trial, is_trial=True)
    change = checked(DeviceChange, {"format": Mapped.name, "format_options": trial.format_options})
    enrolment.change_device(context.call, id, change)
    return redirect(context.request, f"/devices/{id}/connection")


def _saved(context: PageContext, id: str) -> dict[str, Any]:
    device = find_device(context.call.session, id)
    return device.format_options if device.format == Mapped.name else {}


def _json(values: dict[str, Any], name: str, default: str) -> object:
    try:
        return json.loads(values.get(name, default))
    except (ValueError, RecursionError) as error:
        raise Invalid(f"{name}: this is not JSON ({error})") from None


def _page(context: PageContext, id: str, trial: mappings.Trial, *, is_trial: bool = False, **more: Any) -> Response:
    topics = more.get("topics")
    return device_page(
        context,
        id,
        "device/mapping.html",
        text=_laid_out(trial.format_options),
        proposal=_laid_out(topics.proposal) if topics and topics.proposal != trial.format_options else None,
        messages=json.dumps([message.model_dump() for message in trial.messages]),
        heard=values_of(mappings.as_sent(trial.messages)),
        preview=mappings.preview(context.call, id, trial) if trial.messages or is_trial else None,
        **{"topics": None, "is_proposed": False} | more,
    )


def _laid_out(options: dict[str, Any]) -> str:
    """JSON with a line for each field."""
    lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in options.items() if name != "fields"]
    if isinstance(fields := options.get("fields"), dict):
        rules = ",\n".join(f"    {json.dumps(name)}: {json.dumps(rule)}" for name, rule in fields.items())
        lines.append(f'  "fields": {{\n{rules}\n  }}')
    return "{\n" + ",\n".join(lines) + "\n}"
