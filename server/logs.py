"""Logging: one line per event on standard error, which leaves standard output to a command's result."""

import json
import logging
import sys
import threading
import time
from datetime import UTC, datetime
from typing import Literal

# These report routine work at the info level, and at the debug level quote addresses that may hold secrets.
_CHATTY_LIBRARIES = ("alembic", "numba", "uvicorn", "urllib3", "requests_oauthlib", "oauthlib", "python_multipart")

log = logging.getLogger(__name__)


class _JsonFormatter(logging.Formatter):
    def __init__(self, process_name: str) -> None:
        super().__init__()
        self._process_name = process_name

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "process": self._process_name,
            "pid": record.process,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def set_up_logging(level: str, process_name: str, log_format: Literal["text", "json"] = "text") -> None:
    formatter: logging.Formatter
    if log_format == "json":
        formatter = _JsonFormatter(process_name)
        # Python would print these by itself, over several lines.
        logging.captureWarnings(True)
        sys.excepthook = lambda _kind, error, _traceback: log.critical("the process failed", exc_info=error)
        threading.excepthook = lambda failure: log.critical("a thread failed", exc_info=failure.exc_value)
    else:
        pattern = f"%(asctime)s %(levelname)-7s {process_name}: %(message)s"
        formatter = logging.Formatter(pattern, "%Y-%m-%dT%H:%M:%SZ")
        formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    for name in _CHATTY_LIBRARIES:
        logging.getLogger(name).setLevel(logging.WARNING)


class Repeats:
    """Lets one line of each kind through in each period."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._kinds: dict[str, tuple[float, int]] = {}  # when one may pass again, and how many have not since the last

    def admit(self, kind: str, line: str, now_s: float) -> str | None:
        """The line to log, or None."""
        quiet_until_s, skipped = self._kinds.get(kind, (now_s, 0))
        if now_s < quiet_until_s:
            self._kinds[kind] = (quiet_until_s, skipped + 1)
            return None
        self._kinds[kind] = (now_s + self._period_s, 0)
        return f"{line} (and {skipped:,} more of this kind since the last one shown)" if skipped else line
