"""Jobs that take seconds and much memory run in a short-lived process of low priority, so they hold up no reading."""

import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable

from sqlalchemy import Engine

from packwatch.server.clock import Clock, system_clock
from packwatch.server.logs import set_up_logging
from packwatch.server.settings import Settings
from packwatch.server.store.database import DATABASE_ERRORS, describe, open_engine

NICENESS = 10

log = logging.getLogger(__name__)


def run_in_background(module: str, database_url: str) -> None:
    """Run a module that calls `background_main`, and wait for it. It ends if this process does."""
    with subprocess.Popen([sys.executable, "-P", "-m", module], stdin=subprocess.PIPE, text=True) as process:
        assert process.stdin is not None
        print(database_url, file=process.stdin, flush=True)  # not an argument, where others could read its password
        process.wait()


def background_main(name: str, job: Callable[[Engine, Clock], None]) -> None:
    database_url = sys.stdin.readline().strip()
    end_with_parent()
    os.nice(NICENESS)
    settings = Settings()
    set_up_logging(settings.log_level, name, settings.log_format)
    try:
        job(open_engine(database_url), system_clock)
    except DATABASE_ERRORS as error:
        log.warning("this has to wait for the database: %s", describe(error))


def end_with_parent() -> None:
    def wait() -> None:
        os.read(sys.stdin.fileno(), 1)  # the parent holds the other end open for as long as it lives
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()
