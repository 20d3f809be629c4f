"""Routes for the wire formats, and for the settings of a device's firmware."""

from fastapi import APIRouter, Request

from packwatch.server.api.context import Caller
from packwatch.server.enrolment import firmware
from packwatch.server.schema import Page

router = APIRouter(tags=["Devices"])


@router.get("/formats")
def list_formats(_call: Caller) -> Page[firmware.FormatView]:
    """What nodes may speak."""
    return Page(items=firmware.list_formats(), next=None)


@router.get("/devices/{id}/setup")
def get_setup(call: Caller, request: Request, id: str) -> firmware.NodeSetup:
    """The settings for the device's firmware, with a placeholder for the key."""
    return firmware.node_setup(call, id, None, request.url.hostname)


@router.post("/devices/{id}/setup")
def fill_in_setup(call: Caller, request: Request, id: str, query: firmware.SetupQuery) -> firmware.NodeSetup:
    """The same with a key filled in, which goes in the body so that no log keeps it. Nothing changes."""
    return firmware.node_setup(call, id, query.api_key, request.url.hostname)
