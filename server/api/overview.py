"""Routes for the fleet and the server at a glance."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response

from packwatch.devices.profile import dump_profile
from packwatch.server.api.context import Caller, services_of
from packwatch.server.fleet import chart_annotations, overview, profiles
from packwatch.server.fleet.schemas import FleetQuery, Overview
from packwatch.server.monitoring import system
from packwatch.server.schema import Page, Paging, Span

router = APIRouter(tags=["Overview"])


@router.get("/fleet")
def get_fleet(call: Caller, query: Annotated[FleetQuery, Query()]) -> Overview:
    """Totals, distributions, and a page of packs with the reason why each needs attention."""
    return overview.overview(call, query)


@router.get("/devices/{id}/marks")
def list_marks(call: Caller, id: str, span: Annotated[Span, Query()]) -> chart_annotations.Marks:
    """The alarms raised, the events and the relay changes reported in a span, for a chart."""
    return chart_annotations.list_marks(call, id, span)


@router.get("/system")
def get_system_health(call: Caller, request: Request) -> system.SystemHealth:
    """Ingest rate, worker lag, refused messages and disk use. Needs the admin role."""
    return system.system_health(call, services_of(request).settings)


@router.get("/profiles")
def list_given_profiles(call: Caller, paging: Annotated[Paging, Query()]) -> Page[profiles.GivenProfile]:
    """The devices that were given a profile in place of a preset."""
    return profiles.list_given(call, paging)


@router.get("/presets/{chemistry}", response_model=dict[str, object])
def get_preset(_call: Caller, chemistry: str) -> Response:
    """As a profile file."""
    return Response(dump_profile(profiles.get_preset(chemistry)), media_type="application/json")
