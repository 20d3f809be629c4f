"""A child process that cannot outlive us, and of which only one runs in a data folder."""

import logging
import os
import re
import signal
import socket
import subprocess
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import IO, Any

from packwatch.server.errors import StartError
from packwatch.server.logs import Repeats
from packwatch.server.runtime.folder import POLL_S, DataFolder, try_lock

log = logging.getLogger(__name__)

STOP_TIMEOUT_S = 20.0
# Generous, for a database that replays its log on a slow card.
READY_TIMEOUT_S = 300.0
# Longer than the watchdog's patience.
PREDECESSOR_TIMEOUT_S = 15.0
KEPT_LINES = 5
REPEAT_AFTER_S = 600.0

# Its input is a pipe from us, which the kernel closes however we end. Then it asks the child to stop, and after five
# seconds insists. Unlike Linux's parent-death signal, this works on every Unix and whichever thread started the child.
_WATCHDOG = """
read _
kill -s "$2" "$1" || exit
tries=50
while [ $tries -gt 0 ]; do sleep 0.1; kill -0 "$1" || exit; tries=$((tries - 1)); done
kill -s KILL "$1"
"""


class Fork:
    """A process from `forks.py`, with what `Child` needs of a `Popen`."""

    def __init__(self, pid: int, gate: socket.socket) -> None:
        self.pid, self.gate = pid, gate
        self.returncode: int | None = None

    def release(self, lock: int) -> None:
        """Let it run, and hold this lock."""
        with self.gate:
            socket.send_fds(self.gate, [b"."], [lock])

    def poll(self) -> int | None:
        if self.returncode is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        started_s = time.monotonic()
        while (status := self.poll()) is None:
            if timeout is not None and time.monotonic() - started_s > timeout:
                raise subprocess.TimeoutExpired("packwatch", timeout)
            time.sleep(POLL_S)
        return status

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


class Child(ABC):
    """Subclasses say how to start; the supervisor watches `exit_status` and calls `start` again."""

    stop_signal = signal.SIGTERM
    # If set, the child's output goes to our log: matching lines as warnings, the rest at the debug level.
    trouble: re.Pattern[str] | None = None
    # Lines that others can cause at any rate. For each text that this matches, one is logged in `REPEAT_AFTER_S`.
    repetitive: re.Pattern[str] | None = None

    def __init__(self, name: str, folder: DataFolder) -> None:
        self.name = name
        self.folder = folder
        self.process: subprocess.Popen[str] | Fork | None = None
        self._watchdog: subprocess.Popen[bytes] | None = None
        self._reader: threading.Thread | None = None
        self._last_lines: deque[str] = deque(maxlen=KEPT_LINES)
        self._ready = False
        self._asked_to_stop = False

    def start(self) -> None:
        """Returns when the child is ready for use."""
        self.stop()
        self._lock = self._take_lock()
        try:
            self._launch()
        except BaseException as error:
            self.stop()
            if isinstance(error, OSError):
                raise StartError(f"cannot start the {self.name} process: {error}") from error
            raise
        finally:
            os.close(self._lock)
        self._ready = True

    def wait_for_predecessor(self) -> None:
        """The children of a server that was just killed may still be stopping, and holding their ports."""
        os.close(self._take_lock())

    def exit_status(self) -> int | None:
        return self.process.poll() if self.process else None

    def fault(self) -> str | None:
        """Why a child that lives has to be started again, if so."""
        return None

    def ask_to_stop(self) -> None:
        self._ready = False
        # Once only: some servers take a second signal as the order to drop everything.
        if self.process and not self._asked_to_stop:
            self._asked_to_stop = True
            self.process.send_signal(self.stop_signal)

    def stop(self) -> None:
        self.ask_to_stop()
        if self.process:
            try:
                self.process.wait(STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                log.warning("the %s process did not stop in %.0f s and is killed", self.name, STOP_TIMEOUT_S)
                self.process.kill()
                self.process.wait()
            self.process = None
        if self._watchdog:
            self._watchdog.kill()
            self._watchdog.communicate()
            self._watchdog = None

    @abstractmethod
    def _launch(self) -> None:
        """Call `_spawn`, and wait until the child is ready."""

    def _note_output(self, line: str) -> None:
        """Called from another thread with each line."""
        self._last_lines.append(line)

    def _take_lock(self) -> int:
        file = self.folder.run / f"{self.name}.lock"
        file.touch()
        lock = try_lock(file, PREDECESSOR_TIMEOUT_S)
        if lock is None:
            raise StartError(f"the data folder {self.folder.path} is in use by an earlier {self.name} process")
        return lock

    def _spawn(self, command: Sequence[str], pass_fds: Sequence[int] = (), **options: Any) -> subprocess.Popen[str]:
        """The child inherits the lock, and so holds it for as long as it or any process of its own lives."""
        self.stop()
        self._last_lines.clear()
        if self.trouble:
            options |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        # In sessions of their own they miss the terminal's Ctrl-C, and we can stop them in the right order.
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            pass_fds=(self._lock, *pass_fds),
            start_new_session=True,
            text=True,
            errors="replace",
            **options,
        )
        self._adopt(process)
        if process.stdout:
            self._reader = threading.Thread(target=self._relay, args=(process.stdout,), daemon=True)
            self._reader.start()
        return process

    def _adopt(self, process: subprocess.Popen[str] | Fork) -> None:
        self.process, self._asked_to_stop = process, False
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, "watchdog", str(process.pid), self.stop_signal.name.removeprefix("SIG")],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def _wait_until(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + READY_TIMEOUT_S
        while not ready():
            if self.exit_status() is not None or time.monotonic() > deadline:
                raise self._failure()
            time.sleep(POLL_S)

    def _failure(self) -> StartError:
        if self._reader:
            self._reader.join(1.0)
        return StartError("\n  ".join([f"the {self.name} did not start:", *self._last_lines]))

    def _relay(self, output: IO[str]) -> None:
        repeats = Repeats(REPEAT_AFTER_S)
        with output:
            for line in map(str.rstrip, output):
                self._note_output(line)
                is_trouble = self._ready and self.trouble and self.trouble.search(line)
                kind = self.repetitive.search(line) if self.repetitive else None
                if shown := repeats.admit(kind[0], line, time.monotonic()) if kind else line:
                    log.log(logging.WARNING if is_trouble else logging.DEBUG, "%s: %s", self.name, shown)


def stop_together(children: Iterable[Child]) -> None:
    children = list(children)
    for child in children:
        child.ask_to_stop()
    for child in children:
        child.stop()
