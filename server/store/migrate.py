"""Brings a database's schema up to date."""

from importlib.resources import files

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy.orm import Session

from packwatch.devices.errors import PackwatchError
from packwatch.server.store import timescale
from packwatch.server.store.database import DATABASE_ERRORS, Lock, describe, driver, lock_until_commit, open_engine


def migrate(database_url: str) -> None:
    """Apply the missing revisions in one transaction. Several processes may call this at once."""
    engine = open_engine(database_url)
    try:
        with Session(engine) as session, session.begin():
            lock_until_commit(session, Lock.MIGRATION)
            config = Config(attributes={"connection": session.connection()})
            config.set_main_option("script_location", str(files("packwatch.migrations")).replace("%", "%%"))
            command.upgrade(config, "head")
            timescale.convert(driver(session))
    except DATABASE_ERRORS as error:
        raise PackwatchError(f"cannot prepare the database: {describe(error)}") from error
    except CommandError as error:
        raise PackwatchError(f"the database was written by a newer Packwatch; upgrade this one ({error})") from error
    finally:
        engine.dispose()
