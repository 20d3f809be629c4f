"""History in and out, as files."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal
from urllib.parse import urlencode

from fastapi import APIRouter, Response

from packwatch.devices.logs import LogError
from packwatch.server.api.app import PREFIX
from packwatch.server.api.transfer import Upload
from packwatch.server.clock import from_unix
from packwatch.server.errors import Invalid
from packwatch.server.registry.models import find_device
from packwatch.server.schema import Paging, Span, checked
from packwatch.server.transfer import imports
from packwatch.server.transfer.preview import preview_import
from packwatch.web import import_advice, import_preview
from packwatch.web.context import Context, Form, filled, in_zone, upload
from packwatch.web.rendering import redirect
from packwatch.web.routes.device import device_page

IMPORTS_SHOWN = 10

router = APIRouter(prefix="/devices/{id}")


@router.get("/data")
def data_page(context: Context, id: str) -> Response:
    listed = imports.list_imports(context.call, id, context.query(Paging, limit=IMPORTS_SHOWN))
    most_mib = imports.MAX_UPLOAD_BYTES // 2**20
    return device_page(context, id, "device/data.html", imports=listed, most_mib=most_mib, advice=import_advice)


@router.post("/imports/preview")
def preview(context: Context, id: str, content: Upload, form: Form) -> Response:
    with _advice_for_form():
        seen = preview_import(context.call, id, content, _options(form))
    span = [from_unix(time_s) for time_s in seen.span_s] if seen.absolute_time else None
    helpers = {"advice": import_advice, "shown": import_preview}
    return context.page("device/import_preview.html", preview=seen, span=span, entered=filled(form), **helpers)


@router.post("/imports")
def start_import(context: Context, id: str, content: Upload, form: Form) -> Response:
    with _advice_for_form():
        imports.start_import(context.call, id, content, _options(form))
    return context.done("Uploaded. The import runs in the background.", f"/devices/{id}/data")


def _options(form: Form) -> imports.ImportOptions:
    values = filled(form)
    values["file_name"] = upload(form, "file").filename
    typed = [line for line in values.get("column", "").splitlines() if line.strip()]
    values["column"] = [*typed, *import_preview.take_choices(values)]
    values["start"] = in_zone(values.get("start", ""), values.get("time_zone", ""))
    return checked(imports.ImportOptions, values)


@contextmanager
def _advice_for_form() -> Iterator[None]:
    try:
        yield
    except LogError as error:
        raise Invalid(import_advice.for_form(str(error))) from None


@router.get("/export")
def export(
    context: Context,
    id: str,
    what: Literal["readings", "estimates", "alarms"] = "readings",
    start: str = "",
    end: str = "",
    time_zone: str = "",
) -> Response:
    """Turns the form's local times into the API's."""
    device = find_device(context.call.session, id)
    span = checked(Span, {"start": in_zone(start, time_zone), "end": in_zone(end, time_zone)})
    query = span.model_dump(mode="json", exclude_none=True)
    if what == "alarms":
        return redirect(context.request, f"{PREFIX}/alarms.csv?{urlencode(query | {'device': device.id})}")
    return redirect(context.request, f"{PREFIX}/devices/{device.id}/{what}.csv?{urlencode(query)}")
