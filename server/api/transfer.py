"""Routes that take or give files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import StreamingResponse
from sqlalchemy.orm import Session
from starlette.datastructures import UploadFile

from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.alarms.service import AlarmFilter
from packwatch.server.api.context import Caller, services_of
from packwatch.server.enrolment import service as enrolment
from packwatch.server.enrolment.schemas import EnrolledDevice
from packwatch.server.errors import Invalid
from packwatch.server.history.schemas import EstimateFilter, ReadingFilter
from packwatch.server.schema import Label, Page, Paging
from packwatch.server.transfer import exports, imports
from packwatch.server.transfer.device_list import read_device_list
from packwatch.server.transfer.imports import MAX_UPLOAD_BYTES, ImportOptions, ImportView

router = APIRouter(tags=["Files"])

FILE_BODY = {
    "requestBody": {
        "required": True,
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    }
}
CSV_RESPONSE: dict[str, Any] = {"response_class": StreamingResponse, "responses": {200: {"content": {"text/csv": {}}}}}


async def _upload(request: Request, call: Caller) -> bytes:
    """The body itself, or the one file in a form. It is read only for a caller who may upload."""
    call.require(Role.OPERATOR)
    request.state.max_body_bytes = MAX_UPLOAD_BYTES
    if not request.headers.get("content-type", "").startswith("multipart/form-data"):
        return await request.body()
    files = [value for _, value in (await request.form()).multi_items() if isinstance(value, UploadFile)]
    if len(files) != 1:
        raise Invalid("the form must hold just one file")
    return await files[0].read()


Upload = Annotated[bytes, Depends(_upload)]


@router.post("/devices/{id}/imports", status_code=202, openapi_extra=FILE_BODY)
def start_import(call: Caller, id: str, options: Annotated[ImportOptions, Query()], content: Upload) -> ImportView:
    """Takes a log of up to 64 MiB as history. Importing it twice adds nothing. Needs the operator role."""
    return imports.start_import(call, id, content, options)


@router.get("/devices/{id}/imports")
def list_imports(call: Caller, id: str, paging: Annotated[Paging, Query()]) -> Page[ImportView]:
    """Newest first."""
    return imports.list_imports(call, id, paging)


@router.get("/devices/{id}/imports/{number}")
def get_import(call: Caller, id: str, number: int) -> ImportView:
    """Its progress. Estimation follows, for as long as the device says `recomputing`."""
    return imports.get_import(call, id, number)


@router.post("/enrolments", status_code=201, openapi_extra=FILE_BODY)
def enrol_devices(call: Caller, content: Upload, encoding: Label | None = None) -> Page[EnrolledDevice]:
    """Enrols all the rows of a CSV or xlsx file, or none. Its headings are the keys that `POST /devices` takes."""
    return Page(items=enrolment.enrol_all(call, read_device_list(content, encoding)), next=None)


@router.get("/devices/{id}/readings.csv", **CSV_RESPONSE)
def export_readings(
    request: Request, call: Caller, id: str, wanted: Annotated[ReadingFilter, Query()]
) -> StreamingResponse:
    return _streamed(request, call, exports.readings(call, id, wanted))


@router.get("/devices/{id}/estimates.csv", **CSV_RESPONSE)
def export_estimates(
    request: Request, call: Caller, id: str, wanted: Annotated[EstimateFilter, Query()]
) -> StreamingResponse:
    return _streamed(request, call, exports.estimates(call, id, wanted))


@router.get("/alarms.csv", **CSV_RESPONSE)
def export_alarms(request: Request, call: Caller, wanted: Annotated[AlarmFilter, Query()]) -> StreamingResponse:
    return _streamed(request, call, exports.alarms(call, wanted))


def _streamed(request: Request, call: Call, export: exports.Export) -> StreamingResponse:
    @contextmanager
    def calls() -> Iterator[Call]:
        with Session(services_of(request).engine) as session:
            yield replace(call, session=session)

    headers = {"Content-Disposition": f'attachment; filename="{export.file_name}"'}
    return StreamingResponse(export.stream(calls), media_type="text/csv", headers=headers)
