"""A board on a pseudo-terminal, and a real `packwatch bridge` beside it."""

import os
import pty
import subprocess
import tty
from contextlib import contextmanager, suppress

from tests.support.server import PACKWATCH, clean_environment


class SerialBoard:
    """`path` is a link that comes and goes with the board, as those under /dev/serial/by-id do."""

    def __init__(self, path):
        self.path, self._heard = path, b""

    def plug_in(self):
        self._near, self._far = pty.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.path.symlink_to(os.ttyname(self._far))

    def unplug(self):
        self.path.unlink()
        os.close(self._near)
        os.close(self._far)

    def print(self, data):
        assert os.write(self._near, data) == len(data)

    @property
    def heard(self):
        with suppress(BlockingIOError):
            self._heard += os.read(self._near, 4096)
        return self._heard


@contextmanager
def running_bridge(board, device, key, url):
    """Yields the process, whose `log()` is what it has said. It is killed at the end."""
    log = board.path.with_name("bridge.log")
    options = [board.path, "--device", device, "--mqtt-url", url, "--buffer", board.path.with_name("buffer.sqlite")]
    environment = clean_environment() | {"PACKWATCH_KEY": key}
    with log.open("w") as output:
        process = subprocess.Popen([*PACKWATCH, "bridge", *options], env=environment, stderr=output)
    process.log = log.read_text
    try:
        yield process
    finally:
        process.kill()
        process.wait()
