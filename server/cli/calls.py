"""Lets a command call the service functions. Whoever can reach the data folder or the database is an admin."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy.orm import Session

from packwatch.devices.errors import PackwatchError
from packwatch.server.access.call import COMMAND_LINE, Call
from packwatch.server.clock import system_clock
from packwatch.server.runtime.endpoints import Endpoints, open_endpoints
from packwatch.server.runtime.folder import has_been_used
from packwatch.server.settings import Settings
from packwatch.server.store.database import DATABASE_ERRORS, describe, open_engine


@contextmanager
def open_data(data_dir: Path | None, *, create: bool = False) -> Iterator[Endpoints]:
    """Only with `create` is a new data folder made, since a mistyped one would pass for a server with no devices."""
    settings = Settings(data_dir=data_dir)
    if not (create or settings.database_url or has_been_used(settings.data_dir)):
        raise PackwatchError(f"there is no Packwatch data in {settings.data_dir}; name your server's with --data-dir")
    with open_endpoints(settings) as endpoints:
        yield endpoints
    if not (endpoints.running or settings.database_url or "data_dir" in settings.model_fields_set):
        print(
            f"This used {settings.data_dir}, where no server runs. If yours has another folder, give --data-dir.",
            file=sys.stderr,
        )


@contextmanager
def open_call(data_dir: Path | None, *, create: bool = False) -> Iterator[Call]:
    """One transaction, committed when the block ends. Print results after that."""
    with open_data(data_dir, create=create) as endpoints, call_on(endpoints) as call:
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
