"""Logging in and out, and making the first admin."""

import re
import secrets
from typing import Annotated

from fastapi import APIRouter, Form, Query, Request, Response
from sqlalchemy.orm import Session

from packwatch.devices.errors import PackwatchError
from packwatch.server.access import logins, users
from packwatch.server.access.call import Actor, Call
from packwatch.server.access.roles import Role
from packwatch.server.api.context import LOGIN_COOKIE, Transaction, services_of
from packwatch.server.api.problems import problem_of
from packwatch.server.errors import Forbidden, NotLoggedIn
from packwatch.server.schema import checked
from packwatch.web.context import Context
from packwatch.web.rendering import redirect, render

# Before a login there is no stored CSRF token, so the form must repeat this cookie.
FORM_COOKIE = "packwatch_form"
FORM_TOKEN = re.compile(r"[\w-]{43}", re.ASCII)
# Browsers take a second slash or a backslash for the start of a host, and skip tabs and line ends to find one.
OWN_PATH = re.compile(r"/(?![/\\])[!-~]{0,2000}")
FIRST_START = Actor("system", "first-start", Role.ADMIN)

router = APIRouter()
Text = Annotated[str, Form()]


@router.get("/login")
def login_page(
    request: Request, session: Transaction, setup: str = "", wanted: Annotated[str, Query(alias="next")] = "/"
) -> Response:
    return _form(request, session, 200, setup=setup, wanted=wanted)


@router.post("/login")
def log_in(
    request: Request,
    session: Transaction,
    username: Text = "",
    password: Text = "",
    csrf_token: Text = "",
    setup: Text = "",
    wanted: Annotated[str, Form(alias="next")] = "/",
) -> Response:
    try:
        expected = request.cookies.get(FORM_COOKIE, "")
        if not expected or not secrets.compare_digest(expected.encode(), csrf_token.encode(errors="replace")):
            raise Forbidden("this form had expired, or the browser refuses cookies; try again")
        if setup:
            _add_first_admin(request, session, setup, username, password)
        response = redirect(request, wanted if OWN_PATH.fullmatch(wanted) else "/")
        start_login(request, response, session, username, password)
    except PackwatchError as error:
        # Answered here rather than raised, since a failed attempt must be committed to count towards the throttle.
        problem = problem_of(error)
        status = 403 if isinstance(error, NotLoggedIn) else problem.status
        return _form(request, session, status, setup=setup, wanted=wanted, username=username, error=problem.detail)
    return response


@router.post("/logout")
def log_out(context: Context) -> Response:
    logins.log_out(context.call.session, context.request.cookies.get(LOGIN_COOKIE, ""))
    response = redirect(context.request, "/login")
    response.delete_cookie(LOGIN_COOKIE)
    return response


def start_login(request: Request, response: Response, session: Session, name: str, password: str) -> None:
    address = request.client.host if request.client else "unknown"
    secret = logins.log_in(session, name, password, address, services_of(request).clock())
    if secret is None:
        raise NotLoggedIn("the name or the password is wrong")
    _set_cookie(request, response, LOGIN_COOKIE, secret, int(logins.LOGIN_LIFE.total_seconds()))


def _add_first_admin(request: Request, session: Session, code: str, name: str, password: str) -> None:
    services = services_of(request)
    users.check_setup_code(session, code.strip())
    new = checked(users.NewUser, {"name": name, "password": password, "role": Role.ADMIN})
    users.add_user(Call(session, services.broker, FIRST_START, services.clock()), new)


def _form(request: Request, session: Session, status: int, **values: str) -> Response:
    token = request.cookies.get(FORM_COOKIE, "")
    if not FORM_TOKEN.fullmatch(token):
        token = secrets.token_urlsafe(32)
    first_start = users.setup_code(session) is not None
    response = render(request, "login.html", status, csrf_token=token, first_start=first_start, **values)
    _set_cookie(request, response, FORM_COOKIE, token)
    return response


def _set_cookie(request: Request, response: Response, name: str, value: str, life_s: int | None = None) -> None:
    response.set_cookie(name, value, life_s, secure=request.url.scheme == "https", httponly=True, samesite="lax")
