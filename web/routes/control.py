"""A device's relays."""

from fastapi import APIRouter, Response

from packwatch.server.control import service
from packwatch.server.control.policy import Relay
from packwatch.server.schema import checked
from packwatch.web.routes.device import device_page
from packwatch.web.visit import Form, Visit, filled

COMMANDS_SHOWN = 30
CLOSED = {"close": True, "open": False}

router = APIRouter(prefix="/devices/{id}")


@router.get("/control")
def control_page(visit: Visit, id: str) -> Response:
    commands = service.list_commands(visit.call, id, visit.query(service.CommandQuery, limit=COMMANDS_SHOWN))
    return device_page(visit, id, "device/control.html", relays=service.get_control(visit.call, id), commands=commands)


@router.post("/relays/{relay}/hand-back")
def end_override(visit: Visit, id: str, relay: Relay) -> Response:
    service.end_override(visit.call, id, relay)
    return visit.done(f"Automatic control has the {relay} relay again.", f"/devices/{id}/control")


@router.post("/relays/{relay}/{move}")
def command_relay(visit: Visit, id: str, relay: Relay, move: str, form: Form) -> Response:
    command = checked(service.NewCommand, filled(form) | {"relay": relay, "closed": CLOSED.get(move)})
    service.command_relay(visit.call, id, command)
    return visit.done("The command is on its way. It counts once the node reports it.", f"/devices/{id}/control")
