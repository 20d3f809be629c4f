"""Proves that a node's message would get through: at QoS 1 to the broker, and behind all others through ingest."""

import logging
import math
import secrets
import threading
import time
from collections.abc import Callable, Iterable

from packwatch.server.broker.base import JOINED, Broker, BrokerError
from packwatch.server.broker.client import SERVER_USER
from packwatch.server.broker.probe import POLL_S, Probe
from packwatch.server.store.heartbeats import BEHIND, STARTING

# No device has this id, the broad filters cover it, and a joined broker lets us write it as part of `bms/+/down/#`.
TOPIC = f"bms/{SERVER_USER}/down"
EVERY_S, RETRY_S = 10.0, 1.0
OVERDUE_S = 20.0  # since the last one that came back was sent

log = logging.getLogger(__name__)


class RoundTrip:
    def __init__(self, broker: Broker, steady_s: Callable[[], float] = time.monotonic, part: int = 0) -> None:
        self._account, self._steady_s = broker.accounts[part], steady_s
        self._mark = f"{secrets.token_hex(8)} ".encode()  # other ingests and servers use the same topic
        self._is_accepted = True
        self._wanted_since_s: float | None = None
        self._proven_s = -math.inf
        self._busy_s = -math.inf  # when ingest last had a backlog, or got a check late
        # The rules of a user's broker may keep us from the topic, which says nothing about the nodes' topics.
        self._may_be_barred, self._seems_barred = broker.kind == JOINED, False

    def keep_sending(self, stop: threading.Event) -> None:
        """For a thread. It has a connection of its own, since some brokers end one that uses a barred topic."""
        while not stop.wait(POLL_S if self._is_accepted else RETRY_S):
            if self._wanted_since_s is None or self._seems_barred:
                continue
            try:
                with Probe(self._account) as probe:
                    while not (stop.is_set() or self._seems_barred) and self._wanted_since_s is not None:
                        self._send(probe)
            except BrokerError as error:
                if self._is_accepted and not stop.is_set():
                    log.warning("the check of the broker failed: %s", error)
                self._is_accepted = False

    def note(self, payloads: Iterable[bytes], *, is_busy: bool = False) -> None:
        """Call it with what came on `TOPIC`, once the messages before it are committed."""
        if is_busy:
            self._busy_s = self._steady_s()
        for payload in payloads:
            if payload.startswith(self._mark) and (sent_ms := payload.removeprefix(self._mark)[:18]).isdigit():
                self._proven_s = max(self._proven_s, int(sent_ms) / 1000)
                if self._steady_s() - self._proven_s > OVERDUE_S - EVERY_S:
                    self._busy_s = self._steady_s()
                self._may_be_barred = self._seems_barred = False

    def pause(self) -> None:
        """While ingest has no session or cannot store, and so nothing could come back."""
        self._wanted_since_s, self._proven_s, self._seems_barred = None, -math.inf, False

    def problem(self) -> str | None:
        """Asking starts the checks."""
        now_s = self._steady_s()
        is_busy = now_s - self._busy_s < OVERDUE_S
        if self._wanted_since_s is None:
            self._wanted_since_s = now_s
        is_overdue = now_s - max(self._proven_s, self._wanted_since_s) > OVERDUE_S
        if self._may_be_barred:
            if is_overdue and not is_busy and not self._seems_barred:
                log.warning("to let /readyz check the broker, allow Packwatch to read and write %s there", TOPIC)
                self._seems_barred = True
            return None
        if not self._is_accepted:
            return "does not accept messages at QoS 1"
        if not is_overdue:
            return None if self._proven_s > -math.inf else f"{STARTING}: the first message has not come back yet"
        if is_busy:
            return f"{BEHIND}: messages wait for more than {OVERDUE_S - EVERY_S:.0f} s"
        return "accepts messages, but does not deliver them to ingest"

    def _send(self, probe: Probe) -> None:
        sent_s = self._steady_s()
        sent = probe.client.publish(TOPIC, b"%b%d" % (self._mark, sent_s * 1000), qos=1)
        probe.wait(lambda: sent.rc != 0 or sent.is_published())
        self._is_accepted = sent.rc == 0

        def is_next_due() -> bool:
            since_s = self._wanted_since_s
            return since_s is None or since_s > sent_s or self._steady_s() - sent_s >= EVERY_S

        probe.wait(is_next_due, math.inf, poll_s=RETRY_S)
