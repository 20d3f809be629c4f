"""Lets one process do a lasting job, however many run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sqlalchemy import Engine, func, select, true

from packwatch.server.store.database import Lock


@contextmanager
def leading(engine: Engine, lock: Lock) -> Iterator[Callable[[], bool]]:
    """Yields a check of whether the job is ours. It raises a database error once the lock's connection is lost."""
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        ours = bool(connection.scalar(select(func.pg_try_advisory_lock(int(lock), 0))))
        try:
            yield lambda: ours and bool(connection.scalar(select(true())))
        finally:
            if ours:
                connection.invalidate()  # back in the pool it would keep the lock
