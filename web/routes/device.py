"""A device's pages: its state, its health and its settings."""

from fastapi import APIRouter, Response

from packwatch.server.fleet import views
from packwatch.web import packs
from packwatch.web.visit import PageVisit, Visit

router = APIRouter(prefix="/devices/{id}")


def device_page(visit: PageVisit, id: str, template: str, /, **values: object) -> Response:
    device = views.get_device(visit.call, id)
    return visit.page(template, device=device, report=device.report or {}, pack=packs.state_of(device), **values)


@router.get("")
def state_page(visit: Visit, id: str) -> Response:
    return device_page(visit, id, "device/state.html")


@router.post("/problems/clear")
def clear_problems(visit: Visit, id: str) -> Response:
    views.clear_problems(visit.call, id)
    return visit.done("The counts start again from zero.", f"/devices/{id}")
