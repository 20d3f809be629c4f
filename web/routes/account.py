"""One's own account."""

from fastapi import APIRouter, Response

from packwatch.server.access import users
from packwatch.server.schema import checked
from packwatch.web.context import Context, Form, filled
from packwatch.web.rendering import redirect
from packwatch.web.routes.login import start_login

router = APIRouter()


@router.get("/account")
def account_page(context: Context, changed: bool = False) -> Response:
    return context.page("account.html", changed=changed)


@router.post("/account/password")
def change_password(context: Context, form: Form) -> Response:
    change = checked(users.PasswordChange, filled(form))
    users.change_own_password(context.call, change)
    # That ended all of the user's logins, and this browser gets a new one.
    response = redirect(context.request, "/account?changed=true")
    start_login(context.request, response, context.call.session, context.call.actor.name, change.password)
    return response
