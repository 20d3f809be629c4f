"""Time, always in whole milliseconds: the board's single-precision floats hold Unix time only to two minutes.

The board's own calendar, whose epoch depends on the port, is not used.
"""

import _thread
import os
import socket
import struct

from .board import Board

TRUST_MS = 3 * 86_400_000  # a crystal that is off by 50 ppm drifts 13 s in this time, and a command lives for 30
_ANSWER_S = 1
_PACKET_BYTES = 48
_REQUEST, _SERVER_MODE, _UNSYNCHRONISED = b"\x23", 4, 3
_UNIX_EPOCH_S = 2_208_988_800  # counted from 1900


class Clock:
    def __init__(self, board: Board) -> None:
        self._board, self._lock = board, _thread.allocate_lock()
        self._ticks = board.ticks_ms()
        self._uptime_ms = self._set_at_ms = 0
        self.started_unix_ms: int | None = None  # with this, readings from before the clock was set get their dates

    def uptime_ms(self) -> int:
        """Unlike the ticks, which wrap after 12 days, this only grows."""
        with self._lock:
            ticks = self._board.ticks_ms()
            self._uptime_ms += self._board.ticks_diff(ticks, self._ticks)
            self._ticks = ticks
            return self._uptime_ms

    def unix_ms(self) -> int | None:
        """None unless the time is known well enough to tell whether a command has expired."""
        now_ms = self.uptime_ms()
        if self.started_unix_ms is None or now_ms - self._set_at_ms > TRUST_MS:
            return None
        return self.started_unix_ms + now_ms

    def set(self, unix_ms: int) -> None:
        self._set_at_ms = self.uptime_ms()
        self.started_unix_ms = unix_ms - self._set_at_ms


def ask_time_ms(host: str, port: int) -> int:
    """Unix time by SNTP. This blocks. Unlike `ntptime`, it refuses a server that says it does not know the time."""
    address, token = socket.getaddrinfo(host, port, socket.AF_INET)[0][-1], os.urandom(8)
    link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        link.settimeout(_ANSWER_S)
        link.sendto(_REQUEST + bytes(_PACKET_BYTES - len(_REQUEST) - len(token)) + token, address)
        answer = link.recv(_PACKET_BYTES)
    finally:
        link.close()
    if len(answer) < _PACKET_BYTES or answer[24:32] != token or answer[0] & 7 != _SERVER_MODE:
        raise OSError("the time server's answer is not to our question")
    if answer[0] >> 6 == _UNSYNCHRONISED or answer[1] == 0:
        raise OSError("the time server does not know the time")
    seconds, fraction = struct.unpack("!II", answer[40:48])
    # The remainder carries the count over its wrap in 2036.
    return int((seconds - _UNIX_EPOCH_S) % 2**32 * 1000 + (fraction * 1000 >> 32))
