"""Turns templates into responses."""

from typing import Any
from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from jinja2 import ChoiceLoader, Environment, PackageLoader

from packwatch import __version__
from packwatch.devices.presets import CHEMISTRIES
from packwatch.server import figures
from packwatch.server.alarms.kinds import fault_in_words
from packwatch.server.api.context import services_of
from packwatch.server.wear import report
from packwatch.web import drawings

THEME_COOKIE = "packwatch_theme"  # set by theme.js
ON_LABELS = {"lfp": " (LiFePO4)", "nmc": " (most Li-ion)", "lto": " (titanate)", "lead-acid": " (also AGM, gel)"}

templates = Environment(
    loader=ChoiceLoader([PackageLoader("packwatch.web"), report.LOADER]),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
templates.filters.update(figures.FILTERS, fault_in_words=fault_in_words)
chemistries = [(name, figures.chemistry(name) + ON_LABELS.get(name, "")) for name in CHEMISTRIES]
templates.globals.update(version=__version__, drawings=drawings, chemistries=chemistries)


def by_htmx(request: Request) -> bool:
    return "HX-Request" in request.headers


def render(request: Request, template: str, status: int = 200, /, **values: Any) -> HTMLResponse:
    """A whole document, or for htmx only the part that it replaces."""

    def link(**changes: object) -> str:
        """This page's address with some parameters changed; None drops one."""
        parameters = {name: value for name, value in {**request.query_params, **changes}.items() if value}
        return f"{request.url.path}?{urlencode(parameters)}".rstrip("?")

    context = {
        "layout": "page.html" if by_htmx(request) else "document.html",
        "now": services_of(request).clock(),
        "path": request.url.path,
        "theme": request.cookies.get(THEME_COOKIE, ""),
        "link": link,
    }
    return HTMLResponse(templates.get_template(template).render(context | values), status)


def redirect(request: Request, to: str) -> Response:
    return Response(status_code=204, headers={"HX-Redirect": to}) if by_htmx(request) else RedirectResponse(to, 303)
