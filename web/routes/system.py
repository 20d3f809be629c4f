"""Administration: the server's health, and the profiles."""

from fastapi import APIRouter, Response

from packwatch.devices.presets import CHEMISTRIES, preset
from packwatch.server.access.roles import Role
from packwatch.server.api.context import services_of
from packwatch.server.fleet import profiles
from packwatch.server.monitoring.system import system_health
from packwatch.server.schema import Paging
from packwatch.web.context import PAGE_ROWS, Context, Form, filled
from packwatch.web.routes.settings import upload_profile

router = APIRouter(prefix="/admin")


@router.get("")
def system_page(context: Context) -> Response:
    return context.page("admin/system.html", system=system_health(context.call, services_of(context.request).settings))


@router.get("/profiles")
def profiles_page(context: Context) -> Response:
    context.call.require(Role.ADMIN)
    given = profiles.list_given(context.call, context.query(Paging, limit=PAGE_ROWS))
    return context.page("admin/profiles.html", presets=[preset(name) for name in CHEMISTRIES], given=given)


@router.post("/profiles")
def give_profile(context: Context, form: Form) -> Response:
    return upload_profile(context, filled(form).get("device", "").strip(), form)
