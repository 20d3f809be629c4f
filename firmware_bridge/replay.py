"""Sends a log through the broker, as the node that recorded it would have."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import groupby, islice

import numpy as np

from packwatch.devices.errors import PackwatchError
from packwatch.devices.logs import Log
from packwatch.devices.series import Floats
from packwatch.devices.validation import EARLIEST_S
from packwatch.firmware_bridge.node_client import NodeClient, NodeError

_WINDOW = 100_000  # readings without a receipt; this bounds memory, and still covers the seconds between receipts
_CHUNK = 2000
_POLL_S = 0.2
_SHOWN_RANGES = 5


@dataclass(frozen=True, slots=True)
class Schedule:
    shift_s: float  # added to the log's times
    due_s: Floats  # when to send each row, which is never before the time that it carries


def schedule(log: Log, now_s: float, *, speed: float | None = None, start_s: float | None = None) -> Schedule:
    """Absolute times are kept. Others are shifted by whole seconds, so that the log ends as the replay does."""
    time_s = log.series.time_s
    due_s = now_s + (time_s - time_s[0]) / (speed or math.inf)
    if start_s is not None:
        shift_s = start_s - time_s[0]
    else:
        shift_s = 0 if log.absolute_time else math.floor((due_s - time_s).min())
    if time_s[0] + shift_s < EARLIEST_S:
        raise PackwatchError("the log would begin before 2020, which the server takes for an unset clock; give --start")
    if (ahead_s := (time_s + shift_s - due_s).max()) > 0:
        raise PackwatchError(
            f"the log's times would be up to {math.ceil(ahead_s):,} s in the future; "
            "check --time-zone, or give an earlier --start"
        )
    return Schedule(float(shift_s), due_s)


def replay(
    log: Log,
    node: NodeClient,
    plan: Schedule,
    *,
    patience_s: float = 60.0,
    on_progress: Callable[[int], None] = lambda confirmed: None,
) -> None:
    """Return once receipts cover every row. Raise `NodeError` after waiting `patience_s` for the next in vain.

    The node must be connected, and have sent nothing yet.
    """
    readings, rows = log.readings(plan.shift_s), len(log.series)
    sent = confirmed = 0
    waiting_since_s = time.monotonic()
    while confirmed < rows:
        due = int(np.searchsorted(plan.due_s, time.time(), side="right"))
        count = max(0, min(due - sent, _WINDOW - (sent - confirmed), _CHUNK))
        node.send(islice(readings, count))
        sent += count
        if not count and due <= sent < rows:
            time.sleep(min(_POLL_S, max(0, plan.due_s[sent] - time.time())))
        held_up = not count and (sent < due or sent == rows)
        try:
            node.wait_confirmed(_POLL_S if held_up else 0)
        except NodeError as error:
            raise NodeError(f"{error}. {_outstanding(node, sent, rows)}") from None
        before, confirmed = confirmed, sent - node.backlog
        on_progress(confirmed)
        if confirmed > before or confirmed == sent:
            waiting_since_s = time.monotonic()
        elif time.monotonic() - waiting_since_s > patience_s:
            cause = "check that the server's ingest runs" if node.connected else "the broker cannot be reached"
            raise NodeError(f"no receipt came for {patience_s:g} s; {cause}. {_outstanding(node, sent, rows)}")


def _outstanding(node: NodeClient, sent: int, rows: int) -> str:
    waiting = node.unconfirmed()
    runs = [[seq + 1 for _, seq in run] for _, run in groupby(enumerate(waiting), lambda pair: pair[1] - pair[0])]
    named = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:_SHOWN_RANGES])
    more = " and others" if len(runs) > _SHOWN_RANGES else ""
    return (
        f"Of {rows:,} readings, {sent - len(waiting):,} are confirmed, {rows - sent:,} were not sent "
        f"and {len(waiting):,} are unconfirmed: rows {named}{more}"
    )


def span(log: Log, plan: Schedule) -> str:
    first, last = (datetime.fromtimestamp(t + plan.shift_s, UTC) for t in log.series.time_s[[0, -1]])
    return f"{first:%Y-%m-%dT%H:%M:%SZ} to {last:%Y-%m-%dT%H:%M:%SZ}"
