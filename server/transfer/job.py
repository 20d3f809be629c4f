"""Works through the uploaded logs. The worker runs this module in the background."""

import io
import logging

from sqlalchemy import Engine, func, select
from sqlalchemy.orm import Session

from packwatch.devices.errors import PackwatchError
from packwatch.devices.logs import read_log
from packwatch.devices.validation import printable
from packwatch.server.background import background_main
from packwatch.server.clock import Clock
from packwatch.server.registry.models import Device
from packwatch.server.store import readings
from packwatch.server.store.database import DATABASE_ERRORS, Lock, driver
from packwatch.server.transfer.history import prepare
from packwatch.server.transfer.imports import UNFINISHED, Import, ImportOptions, ImportState

MAX_ATTEMPTS = 3  # so that a file which exhausts the memory is not tried for ever

log = logging.getLogger(__name__)


def import_uploads(engine: Engine, clock: Clock) -> None:
    """One process at a time does this. An import that was cut off goes on where it stopped."""
    with Session(engine) as guard:
        guard.execute(select(func.pg_advisory_xact_lock(int(Lock.IMPORTS), 0)))
        with Session(engine, expire_on_commit=False) as session:
            while job := session.scalar(select(Import).where(UNFINISHED).order_by(Import.id).limit(1)):
                job.error = _attempt(session, job, clock)
                job.state, job.content = ImportState.FAILED if job.error else ImportState.DONE, None
                session.commit()


def _attempt(session: Session, job: Import, clock: Clock) -> str | None:
    """Returns what went wrong, or None."""
    if job.attempts >= MAX_ATTEMPTS:
        return f"the import was cut off {MAX_ATTEMPTS} times; if the server has little memory, split the file"
    job.state, job.attempts = ImportState.RUNNING, job.attempts + 1
    session.commit()
    try:
        _store(session, job, clock)
    except PackwatchError as error:
        return printable(str(error))
    except DATABASE_ERRORS:
        raise
    except Exception:
        log.exception("import %d failed", job.id)
        return "the import failed; the server's log has the details"
    return None


def _store(session: Session, job: Import, clock: Clock) -> None:
    options = ImportOptions.model_validate(job.options)
    device = session.get_one(Device, job.device)
    history = read_log(io.BytesIO(job.content or b""), options.for_reader(device.capacity_ah))
    job.rows, job.notes = len(history.series), [printable(note) for note in history.notes]
    prepared = prepare(session, device, history, options.start, clock(), raw=options.raw)
    job.notes = [printable(note) for note in prepared.log.notes]
    passed = 0
    for chunk in prepared.chunks():
        passed += len(chunk)
        if passed > job.done_rows:
            job.added_rows += readings.store(driver(session), chunk, clock(), live=False)
            job.done_rows = passed
            session.commit()


if __name__ == "__main__":
    background_main("import", import_uploads)
