"""A device's overview, and what all its pages share."""

from fastapi import APIRouter, Response

from packwatch.server.alarms.bms_faults import is_ignored
from packwatch.server.alarms.kinds import Severity
from packwatch.server.alarms.service import AlarmQuery, StateFilter, list_alarms
from packwatch.server.banks.views import low_shares_of
from packwatch.server.capacity_tests.service import list_tests
from packwatch.server.control.service import get_control
from packwatch.server.fleet import views
from packwatch.server.learning import fits
from packwatch.server.schema import Paging
from packwatch.web import packs
from packwatch.web.context import Context, PageContext

router = APIRouter(prefix="/devices/{id}")


def device_page(context: PageContext, id: str, template: str, /, **values: object) -> Response:
    device = views.get_device(context.call, id)
    active = AlarmQuery(device=device.id, state=StateFilter.ACTIVE)
    alarms = sorted(list_alarms(context.call, active).items, key=lambda alarm: alarm.severity != Severity.CRITICAL)
    return context.page(
        template,
        device=device,
        alarms=alarms,
        faults=[f for f in (device.latest and device.latest.faults) or () if not is_ignored(f, device.ignored_faults)],
        report=device.report or {},
        pack=packs.state_of(device, alarms, context.call.now),
        **values,
    )


@router.get("")
def state_page(context: Context, id: str) -> Response:
    relays, in_use = get_control(context.call, id), fits.get_profile(context.call, id)
    tests = list_tests(context.call, id, Paging(limit=1)).items
    shares = low_shares_of(context.call, id)
    return device_page(context, id, "device/state.html", relays=relays, in_use=in_use, tests=tests, shares=shares)


@router.post("/problems/clear")
def clear_problems(context: Context, id: str) -> Response:
    views.clear_problems(context.call, id)
    return context.done("The counts start again from zero.", f"/devices/{id}")
