"""Enrolling devices: by a form, from a file, or from what is seen on a broker."""

from html import escape

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

from packwatch.devices.logs import LogError
from packwatch.server.access.roles import Role
from packwatch.server.api.transfer import Upload
from packwatch.server.broker.base import JOINED
from packwatch.server.discovery import service as discovery
from packwatch.server.enrolment import service as enrolment
from packwatch.server.errors import Invalid
from packwatch.server.fleet import overview
from packwatch.server.registry.schemas import NewDevice
from packwatch.server.schema import Paging, checked
from packwatch.server.transfer.device_list import read_device_list
from packwatch.server.transfer.exports import csv_lines
from packwatch.web import firmware_fields, import_advice
from packwatch.web.battery_label import BatteryLabel, free_id
from packwatch.web.context import PAGE_ROWS, Context, Form, filled
from packwatch.web.rendering import redirect
from packwatch.web.routes.connection import connection_page_with

router = APIRouter(prefix="/enrol")


@router.get("")
def enrol_page(context: Context, format: str = "native", node: str = "") -> Response:
    context.call.require(Role.OPERATOR)
    joined = context.call.broker.kind == JOINED
    found = discovery.list_discovered(context.call, context.query(Paging, limit=PAGE_ROWS))
    discovered = found if joined or found.items else None
    sites = overview.list_sites(context.call)
    firmware = firmware_fields.choices(context.call, format)
    return context.page("enrol.html", discovered=discovered, sites=sites, node=node, joined=joined, **firmware)


@router.get("/cells")
def explain_cell_count(context: Context) -> Response:
    context.call.require(Role.OPERATOR)
    try:
        return HTMLResponse(escape(context.query(BatteryLabel).explained()))
    except Invalid:  # half typed; the form's own checks speak when it is sent
        return HTMLResponse("")


@router.post("")
def enrol(context: Context, form: Form) -> Response:
    context.call.require(Role.OPERATOR)
    values = filled(form)
    label = checked(BatteryLabel, {name: values.pop(name) for name in BatteryLabel.model_fields if name in values})
    values |= {"chemistry": label.chemistry, "cells": label.cells_in_series()}
    if "id" not in values:
        if not values.get("name", "").strip():
            raise Invalid("name: give the pack a name")
        values["id"] = free_id(context.call.session, values["name"])
    enrolled = enrolment.enrol(context.call, checked(NewDevice, firmware_fields.with_options(values)))
    response = connection_page_with(context, enrolled.id, enrolled.api_key)
    response.headers["HX-Push-Url"] = f"/devices/{enrolled.id}/connection"
    return response


@router.post("/file")
def enrol_from_file(context: Context, content: Upload, form: Form) -> Response:
    try:
        listed = read_device_list(content, filled(form).get("encoding"))
    except LogError as error:
        raise Invalid(import_advice.for_form(str(error))) from None
    enrolled = enrolment.enrol_all(context.call, listed)
    if context.call.broker.kind == JOINED:  # which knows nothing of our keys
        return context.page("enrolled.html", enrolled=len(enrolled), keys=None)
    keys = [("id", "api_key", "topic_prefix"), *((each.id, each.api_key or "", each.topic_prefix) for each in enrolled)]
    return context.page("enrolled.html", enrolled=len(enrolled), keys=csv_lines(keys).decode())


@router.post("/look")
def look_for_packs(context: Context, form: Form) -> Response:
    if discovery.look_for_packs(context.call, checked(discovery.Search, filled(form))).items:
        return redirect(context.request, "/enrol")
    return context.done("No further pack was seen. One in an unknown format needs a mapping.", "/enrol")


@router.post("/discovered")
def enrol_discovered(context: Context, form: Form) -> Response:
    enrolled = discovery.enrol_discovered(
        context.call, checked(discovery.Adoption, filled(form, blank=("pack", "broker")))
    )
    return context.done(f"Enrolled {enrolled.name}. It is on the fleet page.", "/enrol")
