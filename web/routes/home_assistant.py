"""Administration of the publishing to Home Assistant."""

from fastapi import APIRouter, Response

from packwatch.server.access.roles import Role
from packwatch.server.home_assistant import service
from packwatch.server.schema import checked
from packwatch.server.sources.brokers import broker_ids
from packwatch.web.context import Context, Form, PageContext, filled

HOME = "/admin/home-assistant"

router = APIRouter()


@router.get(HOME)
def home_assistant_page(context: Context) -> Response:
    context.call.require(Role.ADMIN)
    return _page(context, None)


@router.post(HOME)
def change_publishing(context: Context, form: Form) -> Response:
    service.change_home_assistant(
        context.call, checked(service.HomeAssistantChange, {"enabled": False, "broker": None} | filled(form))
    )
    return context.done("Saved.", HOME)


@router.post(HOME + "/login")
def issue_login(context: Context) -> Response:
    return _page(context, service.issue_login(context.call))


@router.post(HOME + "/login/revoke")
def revoke_login(context: Context) -> Response:
    service.revoke_login(context.call)
    return _page(context, None)


def _page(context: PageContext, login: service.HomeAssistantLogin | None) -> Response:
    publishing, host = service.get_home_assistant(context.call), context.request.url.hostname
    return context.page(
        "admin/home_assistant.html", publishing=publishing, login=login, host=host, brokers=broker_ids(context.call)
    )
