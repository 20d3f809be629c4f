"""Routes for the relays. The mode and the SOC window are settings of the device."""

from typing import Annotated

from fastapi import APIRouter, Query

from packwatch.server.api.context import Caller
from packwatch.server.control import service
from packwatch.server.control.policy import Relay
from packwatch.server.control.service import CommandQuery, CommandView, ControlView, NewCommand
from packwatch.server.schema import Page

router = APIRouter(tags=["Control"])


@router.get("/devices/{id}/relays")
def get_relays(call: Caller, id: str) -> ControlView:
    """The reported and the wanted state, side by side."""
    return service.get_control(call, id)


@router.delete("/devices/{id}/relays/{relay}/override", status_code=204)
def end_override(call: Caller, id: str, relay: Relay) -> None:
    """Hands the relay back to automatic control. Needs the operator role."""
    service.end_override(call, id, relay)


@router.post("/devices/{id}/commands", status_code=202)
def command_relay(call: Caller, id: str, new: NewCommand) -> CommandView:
    """409 if control is off, or a protection forbids closing. Needs the operator role."""
    return service.command_relay(call, id, new)


@router.get("/devices/{id}/commands")
def list_commands(call: Caller, id: str, query: Annotated[CommandQuery, Query()]) -> Page[CommandView]:
    """Newest first, automatic ones included."""
    return service.list_commands(call, id, query)


@router.get("/commands/{id}")
def get_command(call: Caller, id: str) -> CommandView:
    return service.get_command(call, id)
