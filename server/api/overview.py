"""Routes for the fleet and the server at a glance."""

from typing import Annotated

from fastapi import APIRouter, Query

from packwatch.server.api.context import Caller
from packwatch.server.fleet import overview

router = APIRouter(tags=["Overview"])


@router.get("/fleet")
def get_fleet(call: Caller, query: Annotated[overview.FleetQuery, Query()]) -> overview.Overview:
    """Totals, distributions, and a page of packs with the reason why each needs attention."""
    return overview.overview(call, query)
