"""Calls an outside monitor for as long as a danger would reach a person, since a dead server cannot report itself."""

import http.client
import logging
import threading
import urllib.error
import urllib.request
from base64 import b64encode
from datetime import datetime, timedelta
from urllib.parse import unquote, urlsplit

from sqlalchemy import Engine, func, select
from sqlalchemy.orm import Session

from packwatch import __version__
from packwatch.server.clock import Clock
from packwatch.server.monitoring.readiness import OK, readiness
from packwatch.server.notifications.models import Channel, Delivery, Notification
from packwatch.server.store.database import DATABASE_ERRORS

TIMEOUT_S = 10
RETRY_S = 10  # at most, so that a start or a short fault does not cost a whole period
UNDELIVERED_AFTER = timedelta(minutes=15)

log = logging.getLogger(__name__)


class HeartbeatCaller:
    def __init__(self, url: str, engine: Engine) -> None:
        self._engine = engine
        self._request = _request_for(url)
        self._last_problem: str | None = None

    def keep_calling(self, every_s: float, stop: threading.Event, clock: Clock) -> None:
        """For a thread."""
        wait_s = min(every_s, RETRY_S)
        while not stop.wait(wait_s):
            wait_s = every_s if self.call_if_well(clock()) else min(every_s, RETRY_S)

    def call_if_well(self, now: datetime) -> bool:
        """Returns whether the monitor has had its call."""
        problem = self._own_problem(now) or self._call()
        if problem != self._last_problem:
            if problem:
                log.warning("no heartbeat to the outside monitor: %s", problem)
            else:
                log.info("the outside monitor gets its heartbeat again")
        self._last_problem = problem
        return problem is None

    def _own_problem(self, now: datetime) -> str | None:
        checks = readiness(self._engine, now).checks
        if failed := [f"{part}: {finding}" for part, finding in checks.items() if finding != OK]:
            return "; ".join(failed)
        waiting = select(func.min(Notification.created_at)).join(Channel)
        try:
            with Session(self._engine) as session:
                oldest = session.scalar(waiting.where(Notification.state == Delivery.PENDING, Channel.enabled))
        except DATABASE_ERRORS:
            return "database: does not answer"
        return "a notification cannot be delivered" if oldest and now - oldest > UNDELIVERED_AFTER else None

    def _call(self) -> str | None:
        """An error's own text may quote the URL and its secret, so only its kind is told."""
        try:
            with urllib.request.urlopen(self._request, timeout=TIMEOUT_S):
                return None
        except urllib.error.HTTPError as error:
            error.close()
            return f"it answers with status {error.code}"
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            return f"it cannot be reached ({type(cause).__name__})"


def _request_for(url: str) -> urllib.request.Request:
    parts = urlsplit(url)
    login, _, address = parts.netloc.rpartition("@")
    request = urllib.request.Request(parts._replace(netloc=address).geturl())
    request.add_header("User-Agent", f"Packwatch/{__version__}")
    if login:
        credentials = unquote(f"{parts.username}:{parts.password or ''}").encode()
        request.add_unredirected_header("Authorization", f"Basic {b64encode(credentials).decode()}")
    return request
