"""Starts the roles as forks of `serve`, so that the libraries which all of them use are in memory once.

A fork is safe only in a process without threads, so each role is forked at the very start and waits for its turn. One
that has to be started again is a new process, with libraries of its own.
"""

import gc
import importlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from packwatch.devices.errors import PackwatchError
from packwatch.server.runtime.child import Fork
from packwatch.server.runtime.roles import Role, run_role
from packwatch.server.settings import Settings

SHARED_MODULES = (Role.INGEST.module, Role.WORKER.module)  # web uses nearly all that these do
POLL_S = 0.02


@contextmanager
def forked_roles(settings: Settings) -> Iterator[dict[str, Fork]]:
    """By the role's name. There are none where the system's own libraries do not survive a fork, as on macOS."""
    forks: dict[str, Fork] = {}
    try:
        if sys.platform == "linux" and threading.active_count() == 1:
            _load_shared_modules()
            for role in Role:
                ours, theirs = socket.socketpair()
                if (pid := os.fork()) == 0:
                    _be(role, settings, theirs, [ours, *(fork.gate for fork in forks.values())])
                theirs.close()
                forks[role] = Fork(pid, ours)
        yield dict(forks)
    finally:
        for fork in forks.values():
            fork.gate.close()
            fork.kill()
            fork.wait()


def _load_shared_modules() -> None:
    """A page that a fork writes to is copied, as when it fills a gap that the collector left, or collects there."""
    gc.disable()
    for module in SHARED_MODULES:
        importlib.import_module(module)
    importlib.import_module("sqlalchemy.dialects.postgresql.psycopg")
    importlib.import_module("sqlalchemy.orm").configure_mappers()
    gc.freeze()
    gc.enable()


def _be(role: Role, settings: Settings, gate: socket.socket, others: list[socket.socket]) -> NoReturn:
    status = 1
    try:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, signal.SIG_DFL)
        for other in others:
            other.close()
        os.setsid()
        with Path(os.devnull).open() as nothing:
            os.dup2(nothing.fileno(), 0)
        _name(f"serve --role {role}")
        os.environ.update(settings.as_environment())
        importlib.import_module(role.module)
        with gate:
            _, locks, _, _ = socket.recv_fds(gate, 1, 1)
        if locks:  # or else the server has ended without it
            run_role(role, settings)
        status = 0
    except PackwatchError as error:
        print(f"packwatch: {error}", file=sys.stderr)
    except SystemExit as ending:
        status = ending.code if isinstance(ending.code, int) else 1
    except BaseException as error:
        sys.excepthook(type(error), error, error.__traceback__)
    finally:
        with suppress(OSError):
            sys.stderr.flush()
        os._exit(status)


def _name(arguments: str) -> None:
    """For `ps`. A title shorter than the old command line would be followed by empty arguments."""
    from setproctitle import setproctitle

    setproctitle("packwatch".ljust(len(Path("/proc/self/cmdline").read_bytes()) - len(arguments)) + f" {arguments}")
