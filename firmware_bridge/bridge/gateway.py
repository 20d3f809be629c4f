"""Carries readings from the port through the spool to the broker, and commands back."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from packwatch.firmware_bridge.bridge.lines import BadLine, Parser
from packwatch.firmware_bridge.bridge.port import Line, Port
from packwatch.firmware_bridge.bridge.spool import Spool
from packwatch.firmware_bridge.node_client import Command, NodeClient

WINDOW_READINGS = 5000  # of the spool, in memory and on their way
MAX_WAITING_COMMANDS = 16
REOPEN_S = 0.5
COMPLAIN_EVERY_S = 60.0
GOODBYE_S = 4.0  # a little longer than the server takes between receipts
_MAX_COMPLAINTS = 16
_QUOTED_CHARS = 80

log = logging.getLogger(__name__)


class Gateway:
    """The client must have the spool's `boot`, and `offer` as its `on_command`."""

    def __init__(self, port: Port, parser: Parser, spool: Spool, clock: Callable[[], float] = time.time) -> None:
        self._port, self._parser, self._spool, self._clock = port, parser, spool, clock
        self._commands: deque[Command] = deque(maxlen=MAX_WAITING_COMMANDS)
        self._handed: set[int] = set()
        self._last_handed = -1
        self._skipped = 0
        self._complained_s: dict[str, float] = {}
        self._state = ""

    def offer(self, command: Command) -> None:
        self._commands.append(command)

    def run(self, node: NodeClient, stop: threading.Event) -> None:
        node.start()
        try:
            while not stop.is_set():
                lines = self._port.read()
                if lines is None:
                    stop.wait(REOPEN_S)
                self._take(lines or ())
                self.pass_commands()
                self._forward(node)
                self._tell_state(node)
            if node.connected and node.wait_confirmed(GOODBYE_S):
                self._forward(node)
            log.info("stopped with %d readings in the buffer and %d lines skipped", len(self._spool), self._skipped)
        finally:
            self._port.close()
            node.close()

    def pass_commands(self) -> None:
        """None is kept for a port that is away: the server sends it again for as long as it holds."""
        while self._commands:
            command = self._commands.popleft()
            line = f"{command.relay}={command.closed:d}"
            if command.expires > self._clock() and self._port.write(line):
                log.info("passed on %s", line)
            else:
                log.warning("did not pass on %s: it has expired, or the port is away", line)

    def _take(self, lines: Sequence[Line]) -> None:
        readings = []
        for line in lines:
            try:
                if reading := self._parser.parse(line.text, whole=line.whole):
                    reading.ts = self._clock()
                    readings.append(reading)
            except BadLine as error:
                self._skip(line, str(error))
        if readings:
            self._spool.add(readings)
        if self._parser.header != self._spool.header:
            self._spool.remember_header(self._parser.header)
            if layout := self._parser.layout:
                log.info("the header is %r; columns not known: %s", self._parser.header, layout.unknown or "none")

    def _skip(self, line: Line, reason: str) -> None:
        self._skipped += 1
        now_s = time.monotonic()
        recent = self._complained_s = {r: s for r, s in self._complained_s.items() if now_s - s < COMPLAIN_EVERY_S}
        if reason not in recent and len(recent) < _MAX_COMPLAINTS:
            recent[reason] = now_s
            log.warning("skipped %r: %s (%d skipped so far)", line.text[:_QUOTED_CHARS], reason, self._skipped)

    def _forward(self, node: NodeClient) -> None:
        if node.backlog < len(self._handed):
            waiting = set(node.unconfirmed())
            self._spool.confirm(self._handed - waiting)
            self._handed = waiting
        if node.connected and (fresh := self._spool.after(self._last_handed, WINDOW_READINGS - len(self._handed))):
            node.send_numbered(fresh)
            self._handed |= fresh.keys()
            self._last_handed = max(fresh)

    def _tell_state(self, node: NodeClient) -> None:
        state = "connected to the broker" if node.connected else node.refusal or "waiting for the broker"
        if state != self._state:
            self._state = state
            level = logging.ERROR if node.refusal else logging.INFO
            log.log(level, "%s; %d readings are in the buffer", state, len(self._spool))
