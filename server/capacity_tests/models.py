"""The table of capacity tests."""

from collections.abc import Collection, Iterable
from datetime import datetime
from typing import Any

import msgspec
from psycopg.types.json import Jsonb
from sqlalchemy import select
from sqlalchemy.orm import Mapped, Session, mapped_column

from packwatch.server.alarms.kinds import Kind
from packwatch.server.alarms.rules import Rules
from packwatch.server.capacity_tests.progress import Progress, RunningTest
from packwatch.server.clock import from_unix
from packwatch.server.control.capacity_steps import RUNNING, Step
from packwatch.server.estimation.method import Pack
from packwatch.server.store.database import Driver, Model, among


class CapacityTest(Model):
    __tablename__ = "capacity_tests"

    id: Mapped[int] = mapped_column(primary_key=True)
    device: Mapped[int]
    actor: Mapped[str]
    opens_window: Mapped[bool]
    started_at: Mapped[datetime]
    expires_at: Mapped[datetime]
    ended_at: Mapped[datetime | None]
    progress: Mapped[dict[str, Any]]

    def resumed(self, pack: Pack, rules: Rules) -> RunningTest:
        progress = msgspec.convert(self.progress, Progress)
        return RunningTest(
            self.id, pack, end_voltage(pack, rules), self.opens_window, self.expires_at.timestamp(), progress
        )

    def end(self, step: Step, at: datetime, note: str = "") -> None:
        self.ended_at, self.progress = at, self.progress | {"step": step.value, "note": note}


def end_voltage(pack: Pack, rules: Rules) -> float:
    """A test goes no lower than the under-voltage warning, so that no protection has to end it."""
    rule = rules[Kind.CELL_UNDER_VOLTAGE]
    return max(volts for volts in (pack.profile.empty_v, rule.warning, rule.critical) if volts is not None)


def running_tests(session: Session, devices: Collection[int], *, lock: bool = False) -> dict[int, CapacityTest]:
    statement = select(CapacityTest).where(among(CapacityTest.device, devices), CapacityTest.ended_at.is_(None))
    return {test.device: test for test in session.scalars(statement.with_for_update() if lock else statement)}


def cancel_running(session: Session, device: int, now: datetime, why: str) -> None:
    """The caller marks the device as changed, so that the worker lets go of the test."""
    for test in running_tests(session, [device], lock=True).values():
        test.end(Step.CANCELLED, now, why)


def save_progress(connection: Driver, tests: Iterable[RunningTest]) -> None:
    """A test that was cancelled meanwhile stays so."""
    connection.cursor().executemany(
        "UPDATE capacity_tests SET progress = %s, ended_at = %s WHERE id = %s AND ended_at IS NULL",
        [(Jsonb(test.progress, msgspec.json.encode), _ended_at(test), test.id) for test in tests],
    )


def _ended_at(test: RunningTest) -> datetime | None:
    if test.progress.step in RUNNING:
        return None
    return from_unix(test.expires_s if test.progress.step is Step.EXPIRED else test.progress.last_s)
