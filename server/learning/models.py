"""The tables of fits."""

from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import delete, update
from sqlalchemy.orm import Mapped, Session, mapped_column

from packwatch.server.store.database import Model


class FitState(StrEnum):
    APPLIED = "applied"
    REJECTED = "rejected"  # it was no better than what was in use
    ROLLED_BACK = "rolled_back"
    OUTDATED = "outdated"  # the settings that it was made under have changed


class Fit(Model):
    """A whole profile. It serves only readings after those that it was made from, so no estimate looks ahead."""

    __tablename__ = "fits"

    id: Mapped[int] = mapped_column(primary_key=True)
    device: Mapped[int]
    kind: Mapped[str]  # "profile" or "compensators"
    state: Mapped[str]
    created_at: Mapped[datetime]
    applies_after: Mapped[datetime]
    error_before: Mapped[float]
    error_after: Mapped[float]
    error_unit: Mapped[str]
    note: Mapped[str]
    profile: Mapped[dict[str, Any]]


class FitAttempt(Model):
    __tablename__ = "fit_attempts"

    device: Mapped[int] = mapped_column(primary_key=True)
    due_at: Mapped[datetime]  # the next one; it also waits for a reading newer than `reading_ts`
    tried_at: Mapped[datetime | None]
    reading_ts: Mapped[datetime | None]
    note: Mapped[str]


def outdate_fits(session: Session, device: int, after: datetime | None) -> None:
    """Withdraw the fits that were made from readings after that time, and have the worker try anew."""
    applied = update(Fit).where(Fit.device == device, Fit.state == FitState.APPLIED)
    session.execute((applied.where(Fit.applies_after > after) if after else applied).values(state=FitState.OUTDATED))
    session.execute(delete(FitAttempt).where(FitAttempt.device == device))
