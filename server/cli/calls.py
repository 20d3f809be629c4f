"""Lets a command call the service functions. Whoever can reach the data folder or the database is an admin."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy.orm import Session

from packwatch.devices.errors import PackwatchError
from packwatch.server.access.call import COMMAND_LINE, Call
from packwatch.server.clock import system_clock
from packwatch.server.runtime.endpoints import Endpoints, open_endpoints
from packwatch.server.settings import Settings
from packwatch.server.store.database import DATABASE_ERRORS, describe, open_engine


@contextmanager
def open_call(data_dir: Path | None) -> Iterator[Call]:
    """One transaction, committed when the block ends. Print results after that."""
    with open_endpoints(Settings(data_dir=data_dir)) as endpoints, call_on(endpoints) as call:
        yield call


@contextmanager
def call_on(endpoints: Endpoints) -> Iterator[Call]:
    engine = open_engine(endpoints.database_url)
    try:
        with database_errors_explained(), Session(engine) as session, session.begin():
            yield Call(session, endpoints.broker, COMMAND_LINE, system_clock())
    finally:
        engine.dispose()


@contextmanager
def database_errors_explained() -> Iterator[None]:
    try:
        yield
    except DATABASE_ERRORS as error:
        raise PackwatchError(f"the database failed: {describe(error)}") from error
