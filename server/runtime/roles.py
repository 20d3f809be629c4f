"""The three jobs of the server, each of which runs in a process of its own."""

import gc
import importlib
import signal
import threading
from collections.abc import Callable
from enum import StrEnum

from packwatch.server.clock import system_clock
from packwatch.server.logs import set_up_logging
from packwatch.server.network import require_free_port
from packwatch.server.settings import Settings


class Role(StrEnum):
    INGEST = "ingest"
    WORKER = "worker"
    WEB = "web"

    @property
    def module(self) -> str:
        """Named, not imported: a process loads its own role only, and the web folder stands above this one."""
        return "packwatch.web.service" if self is Role.WEB else f"packwatch.server.{self}.service"


def stop_on_signals() -> threading.Event:
    """An event that is set when the process is asked to end."""
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        # Under nohup, a closed terminal is no reason to stop.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            # From another thread, because the handler may interrupt this one while it holds the event's lock.
            signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    return stop


def when_set(event: threading.Event, action: Callable[[], object]) -> None:
    """For a loop that waits on something else than the event."""

    def wait() -> None:
        event.wait()
        action()

    threading.Thread(target=wait, daemon=True).start()


def run_role(role: Role, settings: Settings) -> None:
    # Imported here so that the command line can list the roles without loading the database driver.
    from packwatch.server.runtime.endpoints import open_endpoints
    from packwatch.server.runtime.tls import check_certificate

    set_up_logging(settings.log_level, role, settings.log_format)
    if role is Role.WEB:
        check_certificate(settings, system_clock())
        require_free_port(settings.host, settings.http_port, "--http-port")
    with open_endpoints(settings, needs_server=True) as endpoints:
        service = importlib.import_module(role.module)
        # A batch makes many objects that die without the collector's help, beside a fleet's worth that stay. At its
        # usual pace it would spend a third of the time walking through those.
        gc.freeze()
        if role is not Role.WEB:
            gc.set_threshold(100_000, 20, 20)
        # Until here a signal ends the process at once, with nothing to lose.
        service.run(settings, endpoints, stop_on_signals())
