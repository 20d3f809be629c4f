"""Routes for publishing to Home Assistant."""

from fastapi import APIRouter

from packwatch.server.api.context import Caller
from packwatch.server.home_assistant import service

router = APIRouter(prefix="/home-assistant", tags=["Home Assistant"])


@router.get("")
def get_home_assistant(call: Caller) -> service.HomeAssistantView:
    return service.get_home_assistant(call)


@router.patch("")
def change_home_assistant(call: Caller, change: service.HomeAssistantChange) -> service.HomeAssistantView:
    """Needs the admin role."""
    return service.change_home_assistant(call, change)


@router.post("/login")
def issue_home_assistant_login(call: Caller) -> service.HomeAssistantLogin:
    """A login on the broker that reads just these topics. It replaces any earlier one. Needs the admin role."""
    return service.issue_login(call)


@router.delete("/login", status_code=204)
def revoke_home_assistant_login(call: Caller) -> None:
    """Needs the admin role."""
    service.revoke_login(call)
