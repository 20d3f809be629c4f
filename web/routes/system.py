"""Administration: the server's health, and the profiles."""

from fastapi import APIRouter, Response

from packwatch.devices.presets import CHEMISTRIES, preset
from packwatch.server.access.roles import Role
from packwatch.server.api.context import services_of
from packwatch.server.fleet import profiles
from packwatch.server.monitoring.system import system_health
from packwatch.server.schema import Paging
from packwatch.web.routes.settings import upload_profile
from packwatch.web.visit import PAGE_ROWS, Form, Visit, filled

router = APIRouter(prefix="/admin")


@router.get("")
def system_page(visit: Visit) -> Response:
    return visit.page("admin/system.html", system=system_health(visit.call, services_of(visit.request).settings))


@router.get("/profiles")
def profiles_page(visit: Visit) -> Response:
    visit.call.require(Role.ADMIN)
    given = profiles.list_given(visit.call, visit.query(Paging, limit=PAGE_ROWS))
    return visit.page("admin/profiles.html", presets=[preset(name) for name in CHEMISTRIES], given=given)


@router.post("/profiles")
def give_profile(visit: Visit, form: Form) -> Response:
    return upload_profile(visit, filled(form).get("device", "").strip(), form)
