"""A serial port that may be unplugged at any time, read as lines."""

import logging
import re
import termios
from contextlib import suppress
from typing import NamedTuple

import serial

from packwatch.devices.errors import PackwatchError

MAX_LINE_BYTES = 8192
READ_WAIT_S = 0.1
_WRITE_WAIT_S = 1.0

log = logging.getLogger(__name__)


class Line(NamedTuple):
    text: str
    whole: bool  # False if we may have joined it in the middle


class Splitter:
    """Holds no more than a line's worth of bytes, whatever comes."""

    def __init__(self) -> None:
        self._pending = b""
        self._in_step = self._too_long = False

    def feed(self, data: bytes) -> list[Line]:
        """No data stands for a pause. One that comes before any byte shows that the first line is whole."""
        if not data and not self._pending:
            self._in_step = True
        *ended, self._pending = re.split(rb"[\r\n]", self._pending + data)
        lines = []
        for raw in ended:
            if not self._is_too_long(raw):
                lines.append(Line(raw.decode(errors="replace"), self._in_step))
            self._in_step, self._too_long = True, False
        if self._is_too_long(self._pending):
            self._pending = b""
        return lines

    def _is_too_long(self, raw: bytes) -> bool:
        if len(raw) > MAX_LINE_BYTES and not self._too_long:
            log.warning("skipping a line of more than %d bytes; is --baud right?", MAX_LINE_BYTES)
            self._too_long = True
        return self._too_long


class Port:
    def __init__(self, path: str, baud: int) -> None:
        self._path, self._baud = path, baud
        self._serial: serial.Serial | None = None
        self._splitter = Splitter()
        self._trouble = ""

    def read(self) -> list[Line] | None:
        """The lines that end within a short wait. None while the port cannot be had."""
        try:
            link = self._serial or self._open()
            return self._splitter.feed(link.read(link.in_waiting or 1))
        except (OSError, termios.error) as error:
            self._lose(error)
            return None

    def write(self, line: str) -> bool:
        if self._serial is None:
            return False
        try:
            self._serial.write(line.encode() + b"\n")
        except OSError as error:
            self._lose(error)
            return False
        return True

    def close(self) -> None:
        link, self._serial = self._serial, None
        if link:
            with suppress(OSError, termios.error):
                link.reset_output_buffer()  # a command that is stuck there would arrive after its time
            with suppress(OSError):
                link.close()

    def _open(self) -> serial.Serial:
        try:
            self._serial = serial.Serial(
                self._path, self._baud, timeout=READ_WAIT_S, write_timeout=_WRITE_WAIT_S, exclusive=True
            )
        except (ValueError, OverflowError) as error:
            raise PackwatchError(f"cannot set up {self._path}: {error}") from None
        self._splitter, self._trouble = Splitter(), ""
        log.info("reading %s at %d baud", self._path, self._baud)
        return self._serial

    def _lose(self, error: Exception) -> None:
        self.close()
        if str(error) != self._trouble:
            self._trouble = str(error)
            log.warning("waiting for %s: %s", self._path, getattr(error, "strerror", None) or error)
