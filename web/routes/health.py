"""A device's health: its page, its report, its capacity test and its energy."""

from fastapi import APIRouter, Response
from fastapi.responses import HTMLResponse

from packwatch.server.capacity_tests import service as tests
from packwatch.server.events.service import EventQuery, list_events
from packwatch.server.learning import fits
from packwatch.server.registry.models import find_device
from packwatch.server.schema import Paging
from packwatch.server.wear import service as wear
from packwatch.server.wear.plot import lay_out
from packwatch.server.wear.summary import summarise
from packwatch.web.context import Context, Form, filled
from packwatch.web.routes.device import device_page

FITS_SHOWN, TESTS_SHOWN, EVENTS_SHOWN = 10, 5, 5
DAYS_SHOWN, MONTHS_SHOWN = 31, 36

router = APIRouter(prefix="/devices/{id}")


@router.get("/health")
def health_page(context: Context, id: str) -> Response:
    call, limit_pct = context.call, context.query(wear.HealthQuery).limit_pct
    facts = wear.facts_of(call, id, earlier_packs=True)
    return device_page(
        context,
        id,
        "device/health.html",
        facts=facts,
        health=summarise(facts, limit_pct),
        plot=lay_out(facts, limit_pct),
        tests=tests.list_tests(call, id, Paging(limit=TESTS_SHOWN)).items,
        consequence=tests.CONSEQUENCE,
        events=list_events(call, id, EventQuery(limit=EVENTS_SHOWN)).items,
        fits=fits.list_fits(call, id, context.query(Paging, limit=FITS_SHOWN)),
        learning=fits.get_learning(call, id),
        given=facts.pack.profile,
        in_use=fits.get_profile(call, id),
    )


@router.get("/report")
def report_page(context: Context, id: str) -> Response:
    return HTMLResponse(wear.get_report(context.call, id, context.query(wear.HealthQuery)))


@router.get("/energy")
def energy_page(context: Context, id: str) -> Response:
    return device_page(
        context,
        id,
        "device/energy.html",
        days=wear.list_energy(context.call, id, context.query(wear.EnergyQuery, limit=DAYS_SHOWN)),
        months=wear.list_energy(context.call, id, wear.EnergyQuery(by="month", limit=MONTHS_SHOWN)).items,
        rated=find_device(context.call.session, id).pack(),
    )


@router.post("/capacity-tests")
def start_test(context: Context, id: str, form: Form) -> Response:
    ticked = "open_window" in filled(form)  # its label is the confirmation
    tests.start_test(context.call, id, tests.NewTest(open_window=ticked, confirm=ticked))
    return context.done("The test has started.", f"/devices/{id}/health")


@router.post("/capacity-tests/{test}/cancel")
def cancel_test(context: Context, id: str, test: int) -> Response:
    tests.cancel_test(context.call, id, test)
    return context.done("The test is cancelled.", f"/devices/{id}/health")


@router.post("/fits")
def request_fit(context: Context, id: str) -> Response:
    fits.request_fit(context.call, id)
    return context.done("The worker will try a fit shortly.", f"/devices/{id}/health")


@router.post("/fits/{fit}/rollback")
def roll_back_fit(context: Context, id: str, fit: int) -> Response:
    fits.roll_back(context.call, id, fit)
    return context.done("The fit is withdrawn.", f"/devices/{id}/health")
