"""Routes for a device's past."""

from typing import Annotated

from fastapi import APIRouter, Query

from packwatch.server.api.context import Caller
from packwatch.server.history import charts, lists
from packwatch.server.history.schemas import Chart, ChartQuery, EstimateQuery, EstimateView, ReadingQuery, ReadingView
from packwatch.server.schema import Page

router = APIRouter(prefix="/devices/{id}", tags=["History"])


@router.get("/readings")
def list_readings(call: Caller, id: str, query: Annotated[ReadingQuery, Query()]) -> Page[ReadingView]:
    """Oldest first."""
    return lists.list_readings(call, id, query)


@router.get("/estimates")
def list_estimates(call: Caller, id: str, query: Annotated[EstimateQuery, Query()]) -> Page[EstimateView]:
    """Oldest first, one for each reading."""
    return lists.list_estimates(call, id, query)


@router.get("/chart")
def get_chart(call: Caller, id: str, query: Annotated[ChartQuery, Query()]) -> Chart:
    """Readings and estimates in bins that keep their lowest and highest value. Wild values are left out."""
    return charts.chart(call, id, query)
