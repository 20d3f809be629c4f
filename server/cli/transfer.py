"""`packwatch import` and `packwatch device add-all`. Heavy modules are imported inside, so that `--help` is quick."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from packwatch.devices.errors import PackwatchError
from packwatch.server.cli.offline import Log, StartTime, reads_logs
from packwatch.server.cli.options import DataDir, Device, Raw

if TYPE_CHECKING:
    from packwatch.devices.logs import LogOptions


@reads_logs
def import_log(
    options: "LogOptions",
    log: Log,
    device: Device,
    start: StartTime = None,
    data_dir: DataDir = None,
    raw: Raw = False,
) -> None:
    """Store a log as a device's history, which the server then estimates. Importing it twice adds nothing."""
    from packwatch.devices.logs import read_log
    from packwatch.devices.logs.dates import parse_start
    from packwatch.devices.validation import printable
    from packwatch.server.cli.calls import call_on, open_data
    from packwatch.server.cli.progress import print_notes, progress_display
    from packwatch.server.clock import from_unix
    from packwatch.server.registry.models import find_device
    from packwatch.server.store import readings
    from packwatch.server.store.database import driver
    from packwatch.server.transfer.history import prepare
    from packwatch.server.transfer.imports import record_import

    start_s = parse_start(start, options)
    start_at = None if start_s is None else from_unix(start_s)
    with open_data(data_dir) as endpoints, progress_display() as progress:
        with call_on(endpoints) as call:
            rated_ah = find_device(call.session, device).capacity_ah
        history, added = read_log(log, replace(options, capacity_ah=rated_ah)), 0
        print_notes(log, history.notes)
        with call_on(endpoints) as call:
            target = find_device(call.session, device)
            prepared = prepare(call.session, target, history, start_at, call.now, raw=raw)
            print_notes(log, prepared.log.notes[len(history.notes) :])
            record_import(call, target, printable(log.name))
        task = progress.add_task(log.name, total=len(history.series))
        for chunk in prepared.chunks():
            with call_on(endpoints) as call:
                added += readings.store(driver(call.session), chunk, call.now, live=False)
            progress.advance(task, len(chunk))
    rest = "; the others were stored already" if added < len(history.series) else ""
    print(f"Added {added:,} of {len(history.series):,} rows to {device}{rest}.")


def add_all_devices(
    file: Annotated[
        Path, typer.Argument(help="CSV or xlsx, with id, chemistry, cells, capacity_ah and any other setting.")
    ],
    encoding: Annotated[str | None, typer.Option(help="As in cp1252, if the file is not UTF-8.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Enrol every row of a file, or none. Prints each device's id and API key as CSV."""
    from packwatch.devices.logs import source
    from packwatch.server.cli.calls import open_call
    from packwatch.server.enrolment import service as enrolment
    from packwatch.server.transfer.device_list import read_device_list
    from packwatch.server.transfer.exports import csv_lines

    try:
        news = read_device_list(source.load(file), encoding)
    except PackwatchError as error:
        raise PackwatchError(f"{file}: {error}") from None
    with open_call(data_dir, create=True) as call:
        devices = enrolment.enrol_all(call, news)
    sys.stdout.buffer.write(csv_lines([("id", "api_key"), *((device.id, device.api_key) for device in devices)]))
