"""Enrolling a device, and its key."""

from fastapi import APIRouter, Response

from packwatch.server.access.roles import Role
from packwatch.server.fleet import enrolment
from packwatch.server.fleet.models import find_device
from packwatch.server.fleet.schemas import NewDevice
from packwatch.server.health.readiness import checks_of
from packwatch.server.schema import checked
from packwatch.server.store import heartbeats
from packwatch.server.store.database import driver
from packwatch.web import snippets
from packwatch.web.routes.device import device_page
from packwatch.web.visit import Form, PageVisit, Visit, filled

router = APIRouter()


@router.get("/enrol")
def enrol_page(visit: Visit) -> Response:
    visit.call.require(Role.OPERATOR)
    return visit.page("enrol.html")


@router.post("/enrol")
def enrol(visit: Visit, form: Form) -> Response:
    enrolled = enrolment.enrol(visit.call, checked(NewDevice, filled(form)))
    response = _connection_page(visit, enrolled.id, enrolled.api_key)
    response.headers["HX-Push-Url"] = f"/devices/{enrolled.id}/connection"
    return response


@router.get("/devices/{id}/connection")
def connection_page(visit: Visit, id: str) -> Response:
    return _connection_page(visit, id, None)


@router.post("/devices/{id}/key")
def rotate_key(visit: Visit, id: str) -> Response:
    return _connection_page(visit, id, enrolment.rotate_key(visit.call, id).api_key)


@router.post("/devices/{id}/key/revoke")
def revoke_key(visit: Visit, id: str) -> Response:
    enrolment.revoke_key(visit.call, id)
    return _connection_page(visit, id, None)


def _connection_page(visit: PageVisit, id: str, key: str | None) -> Response:
    call = visit.call
    device = find_device(call.session, id)
    mqtt = enrolment.connection_of(call.broker, device)
    host = mqtt.host or visit.request.url.hostname or "localhost"
    return device_page(
        visit,
        id,
        "device/connection.html",
        key=key,
        mqtt=mqtt,
        host=host,
        local_only=mqtt.host in snippets.LOOPBACK,
        snippets=snippets.for_device(device, host, mqtt.port, key),
        checks=checks_of(heartbeats.alive(driver(call.session), call.now)),
    )
