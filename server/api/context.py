"""From an HTTP request to a `Call`: finds out who asks, and owns the transaction. The pages use it too."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, cast

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from sqlalchemy import Engine
from sqlalchemy.orm import Session

from packwatch.server.access import logins, tokens
from packwatch.server.access.call import Actor, Call
from packwatch.server.broker.base import Broker
from packwatch.server.clock import Clock
from packwatch.server.errors import Forbidden, NotLoggedIn
from packwatch.server.settings import Settings

LOGIN_COOKIE = "packwatch_login"
CSRF_HEADER, CSRF_FIELD = "X-CSRF-Token", "csrf_token"
SAFE_METHODS = ("GET", "HEAD", "OPTIONS")


@dataclass(frozen=True)
class Services:
    settings: Settings
    engine: Engine
    broker: Broker
    clock: Clock


def services_of(request: Request) -> Services:
    return cast(Services, request.app.state.services)


def _transaction(request: Request) -> Iterator[Session]:
    with Session(services_of(request).engine, expire_on_commit=False) as session, session.begin():
        yield session


async def _offered_csrf_token(request: Request) -> str:
    if request.method in SAFE_METHODS or LOGIN_COOKIE not in request.cookies:
        return ""
    if CSRF_HEADER in request.headers:
        return request.headers[CSRF_HEADER]
    is_form = request.headers.get("content-type", "").startswith(("application/x-www-form", "multipart/form-data"))
    return str((await request.form()).get(CSRF_FIELD, "")) if is_form else ""


# With this scope the commit comes before the response, so a caller never hears of a change that then fails.
Transaction = Annotated[Session, Depends(_transaction, scope="function")]
_bearer = HTTPBearer(auto_error=False, scheme_name="token", description="From `packwatch token create`.")


def _call(
    request: Request,
    session: Transaction,
    bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)],
    csrf_token: Annotated[str, Depends(_offered_csrf_token)],
) -> Call:
    services = services_of(request)
    now = services.clock()
    actor: Actor | None
    if bearer:
        actor = tokens.recognise(session, bearer.credentials, now)
        if actor is None:
            raise NotLoggedIn("the token is unknown or has been revoked")
        return Call(session, services.broker, actor, now)
    cookie = request.cookies.get(LOGIN_COOKIE)
    visitor = logins.recognise(session, cookie, now) if cookie else None
    if visitor is None:
        raise NotLoggedIn("the login has expired" if cookie else "send a token as `Authorization: Bearer <token>`")
    request.state.visitor = visitor
    genuine = secrets.compare_digest(csrf_token.encode(errors="replace"), visitor.csrf_token.encode())
    if request.method not in SAFE_METHODS and not genuine:
        raise Forbidden("the request lacks this login's CSRF token; reload the page and try again")
    return Call(session, services.broker, visitor.actor, now)


Caller = Annotated[Call, Depends(_call)]
