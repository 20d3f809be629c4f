"""A device's pages: its state and its health."""

from fastapi import APIRouter, Response

from packwatch.server.alarms.kinds import Severity
from packwatch.server.alarms.service import AlarmQuery, StateFilter, list_alarms
from packwatch.server.control.service import get_control
from packwatch.server.fleet import views
from packwatch.server.fleet.models import find_device
from packwatch.server.learning import fits
from packwatch.server.schema import Paging
from packwatch.web import packs
from packwatch.web.visit import PageVisit, Visit

FITS_SHOWN = 10

router = APIRouter(prefix="/devices/{id}")


def device_page(visit: PageVisit, id: str, template: str, /, **values: object) -> Response:
    device = views.get_device(visit.call, id)
    active = AlarmQuery(device=device.id, state=StateFilter.ACTIVE)
    alarms = sorted(list_alarms(visit.call, active).items, key=lambda alarm: alarm.severity != Severity.CRITICAL)
    return visit.page(
        template,
        device=device,
        alarms=alarms,
        report=device.report or {},
        pack=packs.state_of(device, alarms, visit.call.now),
        **values,
    )


@router.get("")
def state_page(visit: Visit, id: str) -> Response:
    return device_page(visit, id, "device/state.html", relays=get_control(visit.call, id))


@router.post("/problems/clear")
def clear_problems(visit: Visit, id: str) -> Response:
    views.clear_problems(visit.call, id)
    return visit.done("The counts start again from zero.", f"/devices/{id}")


@router.get("/health")
def health_page(visit: Visit, id: str) -> Response:
    listed = fits.list_fits(visit.call, id, visit.query(Paging, limit=FITS_SHOWN))
    return device_page(
        visit,
        id,
        "device/health.html",
        fits=listed,
        learning=fits.get_learning(visit.call, id),
        given=find_device(visit.call.session, id).given_profile,
        in_use=fits.get_profile(visit.call, id),
    )


@router.post("/fits")
def request_fit(visit: Visit, id: str) -> Response:
    fits.request_fit(visit.call, id)
    return visit.done("The worker will try a fit shortly.", f"/devices/{id}/health")


@router.post("/fits/{fit}/rollback")
def roll_back_fit(visit: Visit, id: str, fit: int) -> Response:
    fits.roll_back(visit.call, id, fit)
    return visit.done("The fit is withdrawn.", f"/devices/{id}/health")
