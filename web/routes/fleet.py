"""The fleet page."""

from fastapi import APIRouter, Response

from packwatch.server.fleet import overview
from packwatch.server.fleet.schemas import FleetQuery
from packwatch.web.context import Context

router = APIRouter()


@router.get("/")
def fleet_page(context: Context) -> Response:
    query = context.query(FleetQuery)
    return context.page("fleet/page.html", query=query, fleet=overview.overview(context.call, query))
