"""One's own account."""

from fastapi import APIRouter, Response

from packwatch.server.access import users
from packwatch.server.schema import checked
from packwatch.web.rendering import redirect
from packwatch.web.routes.login import start_login
from packwatch.web.visit import Form, Visit, filled

router = APIRouter()


@router.get("/account")
def account_page(visit: Visit, changed: bool = False) -> Response:
    return visit.page("account.html", changed=changed)


@router.post("/account/password")
def change_password(visit: Visit, form: Form) -> Response:
    change = checked(users.PasswordChange, filled(form))
    users.change_own_password(visit.call, change)
    # That ended all of the user's logins, and this browser gets a new one.
    response = redirect(visit.request, "/account?changed=true")
    start_login(visit.request, response, visit.call.session, visit.call.actor.name, change.password)
    return response
