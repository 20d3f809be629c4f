"""Brings the schema up to date without loading Alembic into a process that stays, which would cost 15 to 40 MB."""

import subprocess
import sys
from importlib.resources import files

import psycopg

from packwatch.server.errors import StartError

# Where TimescaleDB can be had, tables may wait to be given to it.
IS_CURRENT = """
    SELECT FROM alembic_version
    WHERE version_num = %s AND NOT EXISTS (SELECT FROM pg_available_extensions WHERE name = 'timescaledb')
"""


def newest_revision() -> str:
    """A revision's file is named as r0001_first_release.py is."""
    names = (file.name for file in (files("packwatch.migrations") / "versions").iterdir())
    return max(name[1:5] for name in names if name.startswith("r"))


def is_current(connection: psycopg.Connection) -> bool:
    try:
        return connection.execute(IS_CURRENT, (newest_revision(),)).rowcount > 0
    except psycopg.Error:
        return False  # as in an empty database; any other cause is named by the migration


def migrate_apart(database_url: str) -> None:
    # The URL is no argument, where others could read its password.
    command = [sys.executable, "-P", "-m", "packwatch.server.store.migrate"]
    ended = subprocess.run(command, input=database_url, stdout=subprocess.PIPE, text=True, start_new_session=True)
    if ended.returncode:
        raise StartError(ended.stdout.strip() or f"the migration of the database ended with status {ended.returncode}")
