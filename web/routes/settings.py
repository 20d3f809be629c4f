"""A device's settings, and its removal."""

from typing import Any

from fastapi import APIRouter, Response

from packwatch.devices.profile import MAX_PROFILE_BYTES, parse_profile
from packwatch.server.enrolment import service as enrolment
from packwatch.server.errors import Invalid
from packwatch.server.events.service import NewEvent, add_event
from packwatch.server.fleet import views
from packwatch.server.registry.event_kinds import EventKind
from packwatch.server.registry.models import find_device, profile_content
from packwatch.server.registry.schemas import DeviceChange
from packwatch.server.schema import checked
from packwatch.web import firmware_fields
from packwatch.web.context import Context, Form, filled, in_zone, upload
from packwatch.web.rendering import redirect
from packwatch.web.routes.device import device_page

router = APIRouter(prefix="/devices/{id}")

OPTIONAL_EQUIPMENT = ("heater_a", "sleep_s", "cells_per_block", "equalise_v")
OPTIONAL_OF_CURRENT = ("current_from", "current_wrap_a", "current_wrap_above_a")


@router.get("/settings")
def settings_page(context: Context, id: str, format: str = "") -> Response:
    firmware = firmware_fields.choices(context.call, format or find_device(context.call.session, id).format)
    return device_page(context, id, "device/settings.html", others=views.ids_near(context.call, id), **firmware)


@router.post("/settings")
def save_settings(context: Context, id: str, form: Form) -> Response:
    # A browser sends nothing for a box that is not ticked.
    unticked = {"learn": False, "publish_estimate": False, "has_heater": False}
    emptied = dict.fromkeys(("initial_soc_pct", "topic_prefix", "condition", "empty_v", "full_v", *OPTIONAL_EQUIPMENT))
    emptied |= dict.fromkeys(OPTIONAL_OF_CURRENT)
    values: dict[str, Any] = (
        unticked | emptied | filled(form, blank=("name", "site")) | {"compare": form.getlist("compare")}
    )
    device = find_device(context.call.session, id)
    values |= _listed(values, device.probe_names)
    why, at = values.pop("capacity_change", ""), in_zone(values.pop("at", ""), values.pop("time_zone", ""))
    change = checked(DeviceChange, firmware_fields.with_options(values))
    if change.capacity_ah not in (None, device.capacity_ah):
        if why == EventKind.PACK_REPLACED:
            add_event(context.call, id, NewEvent(kind=EventKind.PACK_REPLACED, at=at, capacity_ah=change.capacity_ah))
        elif why != "correction":
            raise Invalid("capacity_change: say whether the new capacity is a correction or that of a new pack")
    enrolment.change_device(context.call, id, change)
    return context.done("Saved.", f"/devices/{id}/settings")


def _listed(texts: dict[str, Any], probe_names: list[str]) -> dict[str, list[str]]:
    """The lists that the form gives as text. Untouched, the probes' names stay, since one may hold a comma."""
    if (names := texts.get("probe_names", "")) != ", ".join(probe_names):
        probe_names = names.split(",") if names.strip() else []
    return {
        "probe_names": probe_names,
        "ignored_probes": texts.get("ignored_probes", "").replace(",", " ").split(),
        "ignored_faults": texts.get("ignored_faults", "").splitlines(),
    }


@router.post("/change")
def change_some_settings(context: Context, id: str, form: Form) -> Response:
    """Only those in the form, as for relay control or the remedy of a finding."""
    enrolment.change_device(context.call, id, checked(DeviceChange, filled(form)))
    return context.done("Saved.", f"/devices/{id}")


@router.post("/profile")
def upload_profile(context: Context, id: str, form: Form) -> Response:
    profile = parse_profile(upload(form, "file").file.read(MAX_PROFILE_BYTES + 1))
    enrolment.change_device(context.call, id, DeviceChange(profile=profile_content(profile)))
    return context.done(f"{id} now starts from {profile.name}.", f"/devices/{id}/settings")


@router.post("/profile/remove")
def remove_profile(context: Context, id: str) -> Response:
    enrolment.change_device(context.call, id, DeviceChange(profile=None))
    return context.done(f"{id} now starts from the preset.", f"/devices/{id}/settings")


@router.post("/remove")
def remove_device(context: Context, id: str) -> Response:
    enrolment.remove_device(context.call, id)
    return redirect(context.request, "/")
