"""Uploaded logs, which wait in the database until the worker has imported them."""

from datetime import datetime
from enum import StrEnum, auto
from typing import Annotated, Any, Literal

from pydantic import Field
from sqlalchemy import BigInteger, LargeBinary, func, literal, select
from sqlalchemy.orm import Mapped, mapped_column

from packwatch.devices.logs import DateOrder, LogOptions
from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.errors import Conflict, Invalid, NotFound
from packwatch.server.registry.models import Device, find_device
from packwatch.server.schema import MAX_ROW_ID, Input, Label, Moment, Output, Page, Paging, page_of
from packwatch.server.store.database import Driver, Model, driver
from packwatch.server.store.notify import Channel, notify

MAX_UPLOAD_BYTES = 64 * 2**20
MAX_WAITING = 20


class ImportState(StrEnum):
    WAITING = auto()
    RUNNING = auto()
    DONE = auto()
    FAILED = auto()


class Import(Model):
    __tablename__ = "imports"

    id: Mapped[int] = mapped_column(primary_key=True)
    device: Mapped[int]
    file_name: Mapped[str]
    options: Mapped[dict[str, Any]]
    content: Mapped[bytes | None] = mapped_column(LargeBinary, deferred=True)  # dropped once it has ended
    state: Mapped[str]
    attempts: Mapped[int]
    created_at: Mapped[datetime]
    rows: Mapped[int | None]
    done_rows: Mapped[int]
    added_rows: Mapped[int]
    notes: Mapped[list[str]]
    error: Mapped[str | None]


UNFINISHED = Import.state.in_((ImportState.WAITING, ImportState.RUNNING))


class ImportOptions(Input):
    """Answers to what a file leaves open. A clean log with dates needs none."""

    file_name: Label = ""
    start: Moment | None = None
    """The time of the first row. Needed if the log counts time from its start."""
    column: Annotated[list[Label], Field(max_length=700)] = Field(default_factory=list)
    """`NAME=HEADING`, as in `current_ma=Shunt`. May be repeated."""
    flip_current: bool | None = None
    """Whether the log counts discharge as positive. Left out, it is worked out."""
    date_order: DateOrder | None = None
    time_zone: Label | None = None
    """For times with no offset, as in `Europe/Berlin`."""
    encoding: Label | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: Label | None = None
    raw: bool = False
    """Take even an export's values as the node's own, and apply the device's calibration to them."""

    def for_reader(self, capacity_ah: float | None = None) -> LogOptions:
        columns = LogOptions.parse_columns(self.column)
        return LogOptions(
            columns,
            self.flip_current,
            self.date_order,
            self.time_zone,
            self.encoding,
            self.decimal,
            self.sheet,
            capacity_ah,
        )


class ImportView(Output):
    id: int
    file_name: str
    state: ImportState
    created_at: datetime
    rows: int | None
    """In the file; null until it has been read."""
    done_rows: int
    added_rows: int
    """Those that were not stored already."""
    notes: list[str]
    """What was converted, assumed or left out."""
    error: str | None


def start_import(call: Call, device_id: str, content: bytes, options: ImportOptions) -> ImportView:
    call.require(Role.OPERATOR)
    device = find_device(call.session, device_id)
    options.for_reader()
    if not content:
        raise Invalid("the file is empty")
    if len(content) > MAX_UPLOAD_BYTES:
        raise Invalid(f"the file is larger than {MAX_UPLOAD_BYTES // 2**20} MiB; gzip it, or use `packwatch import`")
    if (call.session.scalar(select(func.count()).where(UNFINISHED)) or 0) >= MAX_WAITING:
        raise Conflict(f"{MAX_WAITING} imports are waiting already; try again when they are done")
    job = Import(
        device=device.pk,
        file_name=options.file_name,
        options=options.model_dump(mode="json"),
        content=content,
        state=ImportState.WAITING,
        attempts=0,
        created_at=call.now,
        done_rows=0,
        added_rows=0,
        notes=[],
    )
    call.session.add(job)
    call.session.flush()
    record_import(call, device, options.file_name)
    notify(driver(call.session), Channel.TASKS)
    return ImportView.model_validate(job)


def record_import(call: Call, device: Device, file_name: str) -> None:
    audit.record(call, "device.import", device.id, file_name=file_name)


def get_import(call: Call, device_id: str, import_id: int) -> ImportView:
    device = find_device(call.session, device_id)
    job = call.session.get(Import, import_id) if 0 < import_id <= MAX_ROW_ID else None
    if job is None or job.device != device.pk:
        raise NotFound(f"{device.id} has no import number {import_id}")
    return ImportView.model_validate(job)


def list_imports(call: Call, device_id: str, paging: Paging) -> Page[ImportView]:
    """Newest first."""
    device = find_device(call.session, device_id)
    before = literal(paging.after(int) or MAX_ROW_ID, BigInteger)
    statement = select(Import).where(Import.device == device.pk, Import.id < before).order_by(Import.id.desc())
    jobs = call.session.scalars(statement.limit(paging.limit + 1)).all()
    return page_of(jobs, paging, lambda job: job.id, ImportView.model_validate)


def any_unfinished(connection: Driver) -> bool:
    return connection.execute("SELECT FROM imports WHERE content IS NOT NULL LIMIT 1").rowcount > 0
