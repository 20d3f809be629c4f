"""What a page's route is given: the call for the service functions, and the ways to answer."""

import json
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from fastapi import Depends, Request, Response
from starlette.datastructures import FormData, UploadFile

from packwatch.server.api.context import CSRF_FIELD, Caller
from packwatch.server.errors import Invalid
from packwatch.server.fleet.overview import count_new_alarms
from packwatch.server.schema import Shape, checked
from packwatch.web.rendering import by_htmx, redirect, render

PAGE_ROWS = 100


@dataclass(frozen=True)
class PageContext:
    request: Request
    call: Caller

    def page(self, template: str, /, **values: Any) -> Response:
        visitor = getattr(self.request.state, "visitor", None)  # absent for a caller with a token
        csrf_token = visitor.csrf_token if visitor else ""
        frame = {"actor": self.call.actor, "csrf_token": csrf_token, "new_alarms": count_new_alarms(self.call)}
        return render(self.request, template, **frame, **values)

    def done(self, message: str, back: str) -> Response:
        """After a change: the page stays where it is, shows the message and refreshes. Without htmx, go `back`."""
        if not by_htmx(self.request):
            return redirect(self.request, back)
        return Response(status_code=204, headers={"HX-Trigger": json.dumps({"done": message})})

    def query(self, shape: type[Shape], **defaults: object) -> Shape:
        """The parameters of the address that the shape knows. Empty ones count as left out."""
        given = self.request.query_params.items()
        return checked(shape, defaults | {name: value for name, value in given if value and name in shape.model_fields})


async def _form(request: Request, _call: Caller) -> FormData:
    """Depends on the caller, so that no stranger's upload is read."""
    return await request.form()


def filled(form: FormData, *, blank: Collection[str] = ()) -> dict[str, Any]:
    """The form's text fields. An empty one counts as left out, unless it is named in `blank`."""
    texts = {name: value for name, value in form.items() if isinstance(value, str) and name != CSRF_FIELD}
    return {name: value for name, value in texts.items() if value or name in blank}


def in_zone(local: str, zone: str) -> datetime | None:
    if not local:
        return None
    try:
        moment = datetime.fromisoformat(local)
        return moment.replace(tzinfo=moment.tzinfo or ZoneInfo(zone or "UTC"))
    except (ValueError, OSError, ZoneInfoNotFoundError):
        raise Invalid("give a time such as 2026-01-31T14:30, and a time zone such as Europe/Berlin") from None


def upload(form: FormData, name: str) -> UploadFile:
    file = form.get(name)
    if not isinstance(file, UploadFile) or not file.filename:
        raise Invalid("choose a file")
    return file


Context = Annotated[PageContext, Depends(PageContext)]
Form = Annotated[FormData, Depends(_form)]
