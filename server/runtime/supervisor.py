"""`packwatch serve`: starts the embedded services and the roles, restarts what dies, and stops it all in order."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from packwatch.server.broker.joined import JoinedBroker
from packwatch.server.broker.mosquitto import MosquittoBroker
from packwatch.server.broker.nats.cluster import NatsCluster
from packwatch.server.clock import system_clock
from packwatch.server.errors import StartError
from packwatch.server.logs import set_up_logging
from packwatch.server.monitoring.readiness import UNKNOWN
from packwatch.server.network import require_free_port
from packwatch.server.runtime.child import Child, Fork, stop_together
from packwatch.server.runtime.endpoints import FOLDER_TIMEOUT_S, Endpoints, addresses_of, prepare_endpoints
from packwatch.server.runtime.folder import POLL_S, DataFolder, Holder
from packwatch.server.runtime.forks import forked_roles
from packwatch.server.runtime.nats import STORAGE_TIMEOUT_S, EmbeddedNats
from packwatch.server.runtime.postgres import EmbeddedPostgres
from packwatch.server.runtime.probes import failed_checks, web_problem
from packwatch.server.runtime.queue_store import MEMORY
from packwatch.server.runtime.roles import Role, stop_on_signals
from packwatch.server.runtime.tls import check_certificate, web_url
from packwatch.server.settings import Settings

log = logging.getLogger(__name__)

WATCH_INTERVAL_S = 0.25
# A server that was killed a moment ago may not have let go of the folder yet.
DYING_SERVER_S = 1.0
FIRST_RESTART_DELAY_S = 0.25
MAX_RESTART_DELAY_S = 15.0
# A child that has run this long is restarted at once.
STEADY_S = 30.0
# A child that fails this often before the server was ever ready will not mend by itself.
MAX_FAILURES_AT_START = 3
NOT_READY_REPORT_S = 60.0
ASK_EVERY_S = 10.0
# Longer than checking a large fleet's keys may keep a sound broker from its storage.
BROKER_PATIENCE_S = STORAGE_TIMEOUT_S + 30.0


def print_address(url: str) -> None:
    print(f"Packwatch is ready at {url}", flush=True)


def run_server(
    settings: Settings,
    *,
    extra_children: Mapping[str, Sequence[str]] | None = None,
    prepare: Callable[[Endpoints], None] | None = None,
    on_ready: Callable[[str], None] = print_address,
) -> None:
    """Run until a signal asks to stop.

    `extra_children` maps a name to the arguments of a `packwatch` command that is supervised like a role, with the
    same settings in its environment. `prepare` is called when the database and the broker are up and no role is yet;
    `on_ready` with the server's address, once /readyz answers 200.
    """
    set_up_logging(settings.log_level, "serve", settings.log_format)
    # Starting can take long, as when the database recovers, so until the roles run a signal interrupts it.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.default_int_handler)
    check_certificate(settings, system_clock())
    folder = DataFolder(settings.data_dir)
    commands = {role.value: ["serve", "--role", role.value] for role in Role} | dict(extra_children or {})
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        forks = stack.enter_context(forked_roles(settings))
        roles = [_Command(name, folder, arguments, settings, forks.get(name)) for name, arguments in commands.items()]
        _claim(folder, stack)
        services: list[Child] = []
        database_url = settings.database_url
        if database_url is None:
            services.append(database := EmbeddedPostgres(folder))
            database_url = database.url
        if settings.mqtt_url is None:
            cert, key = settings.tls_cert, settings.tls_key
            tls_files = (cert, key) if cert and key and settings.mqtt_tls else None
            memory = MEMORY if settings.mqtt_queue_in_memory else None
            services.append(broker := EmbeddedNats(folder, settings.host, settings.mqtt_port, tls_files, memory))
            stack.enter_context(broker.queue.being_saved())
        for child in (*services, *roles):
            child.wait_for_predecessor()
        _check_ports(settings)
        for service in services:
            stack.callback(service.stop)
            service.start()
        addresses = addresses_of(settings, database_url)
        endpoints = prepare_endpoints(settings, addresses, running=True)
        if isinstance(endpoints.broker, MosquittoBroker | JoinedBroker | NatsCluster):
            endpoints.broker.check()
        if isinstance(endpoints.broker, JoinedBroker):
            log.info("joined your broker; its own rules decide who may publish, and devices' keys are not used")
        folder.announce(Holder(os.getpid(), is_server=True, addresses=addresses))
        if prepare:
            prepare(endpoints)
        log.info("starting in %s; a first start compiles the filters, which can take minutes", folder.path)
        stop = stop_on_signals()
        # The roles stop first, while they can still store what they hold.
        stack.callback(stop_together, roles)
        for role in roles:
            role.start()
        _supervise([*services, *roles], settings, stop, on_ready)
        log.info("stopping")


class _Command(Child):
    def __init__(
        self, name: str, folder: DataFolder, arguments: Sequence[str], settings: Settings, fork: Fork | None
    ) -> None:
        super().__init__(name, folder)
        self._arguments, self._fork = arguments, fork
        self._environment = os.environ | settings.as_environment()

    def _launch(self) -> None:
        fork, self._fork = self._fork, None
        if fork and fork.poll() is None:
            self._adopt(fork)
            fork.release(self._lock)
            return
        # -P keeps a folder called packwatch in the working directory from being imported in our place.
        self._spawn([sys.executable, "-P", "-m", "packwatch", *self._arguments], env=self._environment)


@dataclass
class _Supervised:
    """Restarts one child, ever more slowly while it keeps failing."""

    child: Child
    started_s: float
    failures: int = 0
    restart_at_s: float | None = None
    failing_since_s: float | None = None

    def hear(self, finding: str | None, now_s: float) -> None:
        """Take what /readyz finds wrong with the broker, which may have stopped working without a word."""
        if finding is None or finding.startswith(UNKNOWN) or self.restart_at_s is not None:
            self.failing_since_s = None
        elif self.failing_since_s is None:
            self.failing_since_s = now_s
        elif now_s - self.failing_since_s >= BROKER_PATIENCE_S:
            self._schedule(now_s, f"the broker has failed its check for {BROKER_PATIENCE_S:.0f} s ({finding})")

    def check(self, now_s: float) -> None:
        if self.restart_at_s is None:
            if (status := self.child.exit_status()) is not None:
                cause = f"signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"status {status}"
                self._schedule(now_s, f"the {self.child.name} process ended with {cause}")
            elif fault := self.child.fault():
                self._schedule(now_s, fault)
        elif now_s >= self.restart_at_s:
            self.started_s, self.restart_at_s = now_s, None
            try:
                self.child.start()
            except StartError as error:
                self._schedule(now_s, str(error))

    def _schedule(self, now_s: float, reason: str) -> None:
        self.child.stop()
        self.failing_since_s = None
        self.failures = 1 if now_s - self.started_s > STEADY_S else self.failures + 1
        delay_s = min(FIRST_RESTART_DELAY_S * self.failures**2, MAX_RESTART_DELAY_S)
        self.restart_at_s = now_s + delay_s
        log.warning("%s; starting it again in %.2g s", reason, delay_s)


def _supervise(
    children: list[Child], settings: Settings, stop: threading.Event, on_ready: Callable[[str], None]
) -> None:
    all_supervised = [_Supervised(child, time.monotonic()) for child in children]
    report_at_s = time.monotonic() + NOT_READY_REPORT_S
    broker = next((supervised for supervised in all_supervised if isinstance(supervised.child, EmbeddedNats)), None)
    was_ready, ask_at_s = False, time.monotonic() + ASK_EVERY_S
    while not stop.wait(WATCH_INTERVAL_S):
        for supervised in all_supervised:
            supervised.check(time.monotonic())
            if not was_ready and supervised.failures >= MAX_FAILURES_AT_START:
                raise StartError(f"the {supervised.child.name} process keeps failing; the lines above say why")
        if broker and time.monotonic() >= ask_at_s:
            broker.hear(failed_checks(settings).get("broker"), time.monotonic())
            ask_at_s = time.monotonic() + ASK_EVERY_S
        if was_ready:
            continue
        problem = web_problem(settings)
        if problem is None:
            was_ready = True
            on_ready(web_url(settings))
        elif time.monotonic() > report_at_s:
            report_at_s += NOT_READY_REPORT_S
            log.warning("not ready yet: %s", problem)


def _claim(folder: DataFolder, stack: ExitStack) -> None:
    """Wait for a command that has the folder, but not for another server."""
    started_s = time.monotonic()
    while not stack.enter_context(folder.claim(is_server=True)):
        holder = folder.holder()
        is_server = holder is not None and holder.is_server
        if time.monotonic() - started_s > (DYING_SERVER_S if is_server else FOLDER_TIMEOUT_S):
            who = f"another {'server' if is_server else 'command'}" + (f" (process {holder.pid})" if holder else "")
            raise StartError(f"the data folder {folder.path} is in use by {who}; stop it, or choose another --data-dir")
        time.sleep(POLL_S)


def _check_ports(settings: Settings) -> None:
    require_free_port(settings.host, settings.http_port, "--http-port")
    if settings.mqtt_url is None:
        if settings.mqtt_port == settings.http_port:
            raise StartError(f"--http-port and --mqtt-port cannot both be {settings.http_port}")
        require_free_port(settings.host, settings.mqtt_port, "--mqtt-port")
