"""Routes for what the worker has learned about a device's cells."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from packwatch.devices.profile import dump_profile
from packwatch.server.api.context import Caller
from packwatch.server.learning import fits
from packwatch.server.schema import Page, Paging

router = APIRouter(prefix="/devices/{id}", tags=["Fits"])


@router.get("/profile", response_model=dict[str, object])
def get_profile(call: Caller, id: str, fit: int | None = None) -> Response:
    """The profile in use, or that of one fit, as a profile file."""
    return Response(dump_profile(fits.get_profile(call, id, fit)), media_type="application/json")


@router.get("/fits")
def list_fits(call: Caller, id: str, paging: Annotated[Paging, Query()]) -> Page[fits.FitView]:
    """Newest first, those that were no better included."""
    return fits.list_fits(call, id, paging)


@router.post("/fits/{fit}/rollback")
def roll_back_fit(call: Caller, id: str, fit: int) -> fits.FitView:
    """Withdraws this fit and later ones, and recomputes. Needs the operator role."""
    return fits.roll_back(call, id, fit)


@router.get("/learning")
def get_learning(call: Caller, id: str) -> fits.Learning:
    """When a fit was last tried, and what came of it."""
    return fits.get_learning(call, id)


@router.post("/learning", status_code=202)
def request_fit(call: Caller, id: str) -> fits.Learning:
    """Has the worker try a fit now. Needs the operator role."""
    return fits.request_fit(call, id)
