"""A device's relays."""

from fastapi import APIRouter, Response

from packwatch.server.control import service
from packwatch.server.control.policy import Relay
from packwatch.server.schema import checked
from packwatch.web.context import Context, Form, filled
from packwatch.web.routes.device import device_page

COMMANDS_SHOWN = 30
CLOSED = {"close": True, "open": False}

router = APIRouter(prefix="/devices/{id}")


@router.get("/control")
def control_page(context: Context, id: str) -> Response:
    commands = service.list_commands(context.call, id, context.query(service.CommandQuery, limit=COMMANDS_SHOWN))
    return device_page(
        context, id, "device/control.html", relays=service.get_control(context.call, id), commands=commands
    )


@router.post("/relays/{relay}/hand-back")
def end_override(context: Context, id: str, relay: Relay) -> Response:
    service.end_override(context.call, id, relay)
    return context.done(f"Automatic control has the {relay} relay again.", f"/devices/{id}/control")


@router.post("/relays/{relay}/{move}")
def command_relay(context: Context, id: str, relay: Relay, move: str, form: Form) -> Response:
    command = checked(service.NewCommand, filled(form) | {"relay": relay, "closed": CLOSED.get(move)})
    service.command_relay(context.call, id, command)
    return context.done("The command is on its way. It counts once the node reports it.", f"/devices/{id}/control")
