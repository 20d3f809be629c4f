"""The fleet page."""

from fastapi import APIRouter, Response

from packwatch.server.fleet import overview
from packwatch.web.context import Context

router = APIRouter()


@router.get("/")
def fleet_page(context: Context) -> Response:
    query = context.query(overview.FleetQuery)
    return context.page("fleet/page.html", query=query, fleet=overview.overview(context.call, query))
