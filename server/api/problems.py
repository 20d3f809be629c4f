"""Errors as RFC 9457 problem documents."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus

import psycopg
import sqlalchemy.exc
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from packwatch.devices.errors import PackwatchError
from packwatch.devices.validation import printable
from packwatch.server.broker.base import BrokerError
from packwatch.server.errors import Conflict, Forbidden, NotFound, NotLoggedIn, Throttled
from packwatch.server.schema import explain
from packwatch.server.store.database import describe

MEDIA_TYPE = "application/problem+json"
DATABASE_DOWN = (psycopg.OperationalError, sqlalchemy.exc.OperationalError, sqlalchemy.exc.TimeoutError)
FORESEEN = (PackwatchError, RequestValidationError, HTTPException, *DATABASE_DOWN)
STATUSES = {NotLoggedIn: 401, Forbidden: 403, NotFound: 404, Conflict: 409, Throttled: 429, BrokerError: 503}

log = logging.getLogger(__name__)


class ProblemDocument(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str


@dataclass(frozen=True)
class Problem:
    status: int
    detail: str
    headers: Mapping[str, str] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return HTTPStatus(self.status).phrase

    def response(self) -> JSONResponse:
        document = ProblemDocument(title=self.title, status=self.status, detail=printable(self.detail))
        return JSONResponse(document.model_dump(), self.status, self.headers, MEDIA_TYPE)


def problem_of(error: Exception) -> Problem:
    if isinstance(error, HTTPException):
        return Problem(error.status_code, error.detail, error.headers or {})
    if isinstance(error, RequestValidationError):
        if isinstance(error.body, bytes):  # it was not parsed
            return Problem(422, "send the body as JSON, with the header `Content-Type: application/json`")
        return Problem(422, explain(error.errors()))
    if isinstance(error, NotLoggedIn):
        return Problem(401, str(error), {"WWW-Authenticate": "Bearer"})
    if isinstance(error, Throttled):
        return Problem(429, str(error), {"Retry-After": str(error.retry_after_s)})
    if isinstance(error, PackwatchError):
        return Problem(next((status for kind, status in STATUSES.items() if isinstance(error, kind)), 422), str(error))
    if isinstance(error, DATABASE_DOWN):
        log.warning("the database failed a request: %s", describe(error))
        return Problem(503, "the database is not available; try again shortly", {"Retry-After": "5"})
    return Problem(500, "something went wrong in the server; its log has the details")
