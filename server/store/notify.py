"""Wakes the processes that wait for a change in the database, so that they need not keep asking.

A notification only saves time: whoever listens also looks every few seconds without it.
"""

import selectors
import socket
from enum import StrEnum

from psycopg import Notify

from packwatch.server.store.database import Driver


class Channel(StrEnum):
    WORK = "packwatch_work"  # for a pass: readings, recomputations and commands
    BACKLOG = "packwatch_backlog"  # ingest has just taken as many messages as a batch can hold
    DEVICES = "packwatch_devices"
    TASKS = "packwatch_chores"  # for the worker's other threads, such as an upload to import


def notify(connection: Driver, channel: Channel) -> None:
    """It is heard when the transaction commits."""
    connection.execute(f"NOTIFY {channel}")


class Listener:
    """On a connection that also does other things. It starts to hear when the transaction commits."""

    def __init__(self, connection: Driver, *wanted: Channel) -> None:
        self._pgconn = connection.pgconn
        self._heard: set[str] = set()
        connection.add_notify_handler(self._hear)
        for channel in wanted:
            connection.execute(f"LISTEN {channel}")

    def wait(self, timeout_s: float, wakeup: socket.socket | None = None) -> set[str]:
        """The channels notified since the last call. If none, it waits for one, or for `wakeup` to be readable."""
        self._take_in()
        if not self._heard and timeout_s > 0:
            with selectors.PollSelector() as selector:
                for source in (self._pgconn.socket, wakeup) if wakeup else (self._pgconn.socket,):
                    selector.register(source, selectors.EVENT_READ)
                selector.select(timeout_s)
            self._take_in()
        heard, self._heard = self._heard, set()
        return heard

    def _take_in(self) -> None:
        self._pgconn.consume_input()
        while (notification := self._pgconn.notifies()) and self._pgconn.notify_handler:
            self._pgconn.notify_handler(notification)

    def _hear(self, notification: Notify) -> None:
        self._heard.add(notification.channel)
