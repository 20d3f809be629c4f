"""`packwatch backup`, `restore` and `upgrade-database`. Heavy modules are imported inside, so `--help` is quick."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packwatch.server.cli.options import DataDir

if TYPE_CHECKING:
    from packwatch.server.backup.archive import Manifest


def _contents(manifest: "Manifest") -> str:
    return f"{manifest.rows('devices'):,} device(s) and {manifest.rows('readings'):,} readings"


def backup(file: Annotated[Path, typer.Argument(help="The file to write.")], data_dir: DataDir = None) -> None:
    """Write everything to one file, while the server runs or not. The file holds secrets."""
    from packwatch.server.backup.writing import write_backup
    from packwatch.server.cli.calls import database_errors_explained, open_data
    from packwatch.server.cli.progress import steps_display
    from packwatch.server.clock import system_clock

    with open_data(data_dir) as endpoints, steps_display() as step, database_errors_explained():
        manifest = write_backup(endpoints.database_url, file, system_clock(), step)
    print(f"Wrote {_contents(manifest)} to {file}.")


def restore(
    file: Annotated[Path, typer.Argument(help="A file that `packwatch backup` wrote.")],
    replace: Annotated[bool, typer.Option("--replace", help="Discard the devices that are there now.")] = False,
    data_dir: DataDir = None,
) -> None:
    """Replace the database with a backup, users and tokens too. It may come from another kind of database."""
    from packwatch.server.access import audit
    from packwatch.server.backup.restoring import restore_backup
    from packwatch.server.broker.base import BrokerError
    from packwatch.server.cli.calls import call_on, open_data
    from packwatch.server.cli.progress import steps_display
    from packwatch.server.enrolment.service import restore_logins

    with open_data(data_dir, create=True) as endpoints:
        with call_on(endpoints) as call, steps_display() as step:
            manifest, passed_over = restore_backup(call.session, file, step, replace=replace)
            audit.record(call, "backup.restore", "server", made_at=manifest.created_at)
        print(f"Restored {_contents(manifest)}, as they were at {manifest.created_at:%Y-%m-%d %H:%M} UTC.")
        for table in passed_over:
            print(
                f"The table {table.name} is not Packwatch's, so it stays in the file: {table.member}", file=sys.stderr
            )
        try:
            with call_on(endpoints) as call:
                lost = restore_logins(call.session, call.broker)
        except BrokerError as error:
            print(f"The broker's logins are not restored yet: {error}", file=sys.stderr)
            return
    if lost:
        print(
            f"A running Mosquitto cannot take the keys of {len(lost):,} device(s). Stop it, run "
            "`packwatch mosquitto-logins` and start it; with compose, `docker compose down` and `up` do that.",
            file=sys.stderr,
        )


def upgrade_database(
    programs: Annotated[Path, typer.Argument(help="The folder with the older PostgreSQL's `postgres` program.")],
    data_dir: DataDir = None,
) -> None:
    """Move a data folder from an older major version of PostgreSQL to the embedded one. The old files are kept."""
    from packwatch.devices.errors import PackwatchError
    from packwatch.server.backup.upgrading import upgrade_cluster
    from packwatch.server.cli.calls import database_errors_explained
    from packwatch.server.cli.progress import steps_display
    from packwatch.server.clock import system_clock
    from packwatch.server.runtime.folder import DataFolder, has_been_used
    from packwatch.server.settings import Settings

    if not has_been_used(path := Settings(data_dir=data_dir).data_dir):
        raise PackwatchError(f"{path} holds no embedded database; name your server's folder with --data-dir")
    with steps_display() as step, database_errors_explained():
        manifest, kept = upgrade_cluster(DataFolder(path), programs.absolute(), system_clock(), step)
    print(f"Moved {_contents(manifest)}. Start the server, and delete {kept} when all is well.")
