"""Routes for the packs that are seen on a broker."""

from typing import Annotated

from fastapi import APIRouter, Query

from packwatch.server.api.context import Caller
from packwatch.server.discovery import service
from packwatch.server.enrolment.schemas import EnrolledDevice
from packwatch.server.schema import Page, Paging

router = APIRouter(prefix="/discovered", tags=["Devices"])


@router.get("")
def list_discovered(call: Caller, paging: Annotated[Paging, Query()]) -> Page[service.DiscoveredPack]:
    """Packs seen in the last week and not enrolled; at most 1,000. Only a joined broker is watched all the time."""
    return service.list_discovered(call, paging)


@router.post("/search")
def look_for_packs(call: Caller, search: service.Search) -> Page[service.DiscoveredPack]:
    """Listens to another broker, or under a node's prefix, and then gives the list. Needs the operator role."""
    return service.look_for_packs(call, search)


@router.post("", status_code=201)
def enrol_discovered(call: Caller, adoption: service.Adoption) -> EnrolledDevice:
    """Enrols a listed pack with what was guessed. The node needs no change. Needs the operator role."""
    return service.enrol_discovered(call, adoption)
