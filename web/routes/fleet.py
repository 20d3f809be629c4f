"""The fleet page."""

from fastapi import APIRouter, Response

from packwatch.server.fleet import overview
from packwatch.web.visit import Visit

router = APIRouter()


@router.get("/")
def fleet_page(visit: Visit) -> Response:
    query = visit.query(overview.FleetQuery)
    return visit.page("fleet/page.html", query=query, fleet=overview.overview(visit.call, query))
