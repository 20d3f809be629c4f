"""The audit log. An entry commits with the change that it records, or not at all."""

from datetime import datetime
from typing import Any

from pydantic_core import to_jsonable_python
from sqlalchemy import BigInteger, select
from sqlalchemy.orm import Mapped, Session, mapped_column

from packwatch.server.access.call import Actor, Call
from packwatch.server.access.roles import Role
from packwatch.server.schema import Label, Output, Page, Paging, page_of
from packwatch.server.store.database import Model


class AuditEntry(Model):
    __tablename__ = "audit_log"

    id: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    at: Mapped[datetime]
    actor: Mapped[str]
    action: Mapped[str]
    target: Mapped[str]
    detail: Mapped[dict[str, Any]]


class AuditView(Output):
    id: int
    at: datetime
    actor: str
    """`user:NAME`, `token:NAME` or `system:WHAT`."""
    action: str
    target: str
    detail: dict[str, Any]


class AuditQuery(Paging):
    target: Label | None = None
    """Only the entries about this device, user or token."""
    action: Label | None = None
    """Only the actions that start with this, such as `device.`."""


def record(call: Call, action: str, target: str, /, **detail: object) -> None:
    """Record a change. The detail must hold no secret."""
    record_as(call.session, call.actor, call.now, action, target, **detail)


def record_as(session: Session, actor: Actor, now: datetime, action: str, target: str, /, **detail: object) -> None:
    session.add(AuditEntry(at=now, actor=str(actor), action=action, target=target, detail=to_jsonable_python(detail)))


def list_entries(call: Call, query: AuditQuery) -> Page[AuditView]:
    """Newest first."""
    call.require(Role.ADMIN)
    statement = select(AuditEntry).order_by(AuditEntry.id.desc()).limit(query.limit + 1)
    if (after := query.after(int)) is not None:
        statement = statement.where(AuditEntry.id < after)
    if query.target:
        statement = statement.where(AuditEntry.target == query.target)
    if query.action:
        statement = statement.where(AuditEntry.action.startswith(query.action, autoescape=True))
    return page_of(call.session.scalars(statement).all(), query, lambda entry: entry.id, AuditView.model_validate)
