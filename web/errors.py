"""Errors on the pages. The API's routes keep their problem documents."""

from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.responses import RedirectResponse

from packwatch.devices.validation import printable
from packwatch.server.api.app import PREFIX
from packwatch.server.api.problems import problem_of
from packwatch.web.rendering import by_htmx, render
from packwatch.web.security import HEADERS

FOR_PROGRAMS = (PREFIX.rpartition("/")[0] + "/", "/metrics", "/openapi.json", "/healthz", "/readyz")
NOT_LOGGED_IN = 401


async def answer(request: Request, error: Exception) -> Response:
    problem = problem_of(error)
    response: Response
    if request.url.path.startswith(FOR_PROGRAMS) or by_htmx(request):
        response = problem.response()  # forms.js and live.js show it in place
    elif problem.status == NOT_LOGGED_IN:
        wanted = f"{request.url.path}?{request.url.query}".rstrip("?") if request.method == "GET" else "/"
        response = RedirectResponse("/login" if wanted == "/" else f"/login?{urlencode({'next': wanted})}", 303)
    else:
        visitor = getattr(request.state, "visitor", None)
        who = {"actor": visitor.actor, "csrf_token": visitor.csrf_token} if visitor else {}
        response = render(request, "error.html", problem.status, problem=problem, why=printable(problem.detail), **who)
        response.headers.update(problem.headers)
    response.headers.update(HEADERS)  # an unforeseen error is answered outside the middleware
    return response
