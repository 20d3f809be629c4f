"""The loop that measures, protects and records. It never touches the network."""

import json
import re

from .backlog import Backlog
from .board import RELAYS, Board
from .clock import Clock
from .protection import Protection
from .sensors import measure
from .settings import Settings

MAX_WAITING_COMMANDS = 8
REMEMBERED_COMMANDS = 16
HELD_OPEN_FILE = "held_open.txt"
# Read from the text, since `json` would round it to a single-precision float.
_EXPIRES = re.compile(r'"expires"\s*:\s*(\d+)')


class Node:
    def __init__(self, board: Board, settings: Settings) -> None:
        self._board, self._settings = board, settings
        self.clock = Clock(board)
        self.backlog = Backlog(settings.buffer_readings, len(settings.dividers_kohm))
        self._protection = Protection(settings)
        self._closed = {"charge": False, "discharge": False}
        self._held_open = _load_held_open()  # by command
        self._waiting: list[bytes] = []
        self._obeyed: list[str] = []
        self._stepped_ms = self._reported_ms = 0
        self._reported_faults: list[str] = []

    def offer(self, command: bytes) -> None:
        """Called by the network's thread. The server repeats a command that finds no room."""
        if len(self._waiting) < MAX_WAITING_COMMANDS:
            self._waiting.append(command)

    def step(self) -> None:
        found, now_ms = measure(self._board, self._settings), self.clock.uptime_ms()
        self._protection.update(found, now_ms - self._stepped_ms)
        self._stepped_ms = now_ms
        news = self._drive_relays()
        if self._waiting:
            self._take_command(self._waiting.pop(0))
            news = True  # the server waits for a reading, even if nothing had to change
        faults = self._protection.faults()
        if news or faults != self._reported_faults or now_ms - self._reported_ms >= self._settings.report_every_ms:
            self.backlog.add(now_ms, found, self._closed, faults)
            self._reported_ms, self._reported_faults = now_ms, faults

    def _drive_relays(self) -> bool:
        """Whether one has moved."""
        moved = False
        for relay in RELAYS:
            was_closed = self._closed[relay]
            allowed = not self._protection.must_open(relay) if was_closed else self._protection.may_close(relay)
            self._closed[relay] = allowed and relay not in self._held_open
            self._board.set_relay(relay, self._closed[relay])
            moved = moved or self._closed[relay] != was_closed
        return moved

    def _take_command(self, payload: bytes) -> None:
        try:
            command_id, relay, closed, expires_ms = _parse_command(payload)
        except Exception:  # whatever a message holds, it must not end the protection
            print("command refused: it is malformed")
            return
        now_ms = self.clock.unix_ms()
        if now_ms is None:
            print("command refused: the time is not known")
        elif now_ms >= expires_ms:
            print("command refused: it has expired")
        elif closed and self._protection.must_open(relay):
            print("command refused: a protection holds the relay open")
        elif command_id not in self._obeyed:
            self._obeyed.append(command_id)
            self._obeyed = self._obeyed[-REMEMBERED_COMMANDS:]
            before = self._held_open
            self._held_open = before - {relay} if closed else before | {relay}
            self._drive_relays()
            if self._held_open != before:
                _save_held_open(self._held_open)


def _parse_command(payload: bytes) -> tuple[str, str, bool, int]:
    text = payload.decode()
    command, expires = json.loads(text), _EXPIRES.search(text)
    if not expires or command["relay"] not in RELAYS or not isinstance(command["closed"], bool):
        raise ValueError
    return str(command["id"]), command["relay"], command["closed"], int(expires.group(1)) * 1000


def _load_held_open() -> set[str]:
    try:
        with open(HELD_OPEN_FILE, "rb") as file:  # noqa: PTH123 (a board has no pathlib)
            names = file.read().split()
    except OSError:
        return set()
    return {relay for relay in RELAYS if relay.encode() in names}


def _save_held_open(relays: set[str]) -> None:
    """So that a restart does not close what an operator has opened."""
    try:
        with open(HELD_OPEN_FILE, "w") as file:  # noqa: PTH123
            file.write(" ".join(relays))
    except OSError as error:
        print("the relays' state will not outlast a restart:", error)
