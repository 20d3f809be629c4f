"""What a device's charts mark: its alarms, its events, and the changes of its relays."""

from datetime import datetime
from typing import Literal

from packwatch.server.access.call import Call
from packwatch.server.alarms import service as alarms
from packwatch.server.alarms.kinds import Severity
from packwatch.server.control import service as control
from packwatch.server.control.models import CommandState
from packwatch.server.control.policy import RELAYS
from packwatch.server.events.service import EventQuery, list_events
from packwatch.server.registry.models import find_device
from packwatch.server.schema import FIRST, LAST, Output, Span
from packwatch.server.store.database import driver

MAX_MARKS = 300  # of each kind
MAX_READINGS = 65_000  # a week at one every 10 s

# Nodes often report a relay only now and then, so each is compared with its own last report.
RELAY_CHANGES = """
    WITH recent AS (
        SELECT ts, seq, charge_closed, discharge_closed FROM readings
        WHERE device = %(device)s AND ts BETWEEN %(start)s AND %(end)s ORDER BY ts DESC LIMIT %(readings)s
    )
    SELECT min(ts) AS ts, NULL AS relay, NULL::bool AS closed FROM recent HAVING count(*) = %(readings)s
""" + "".join(
    f"""
    UNION ALL (
        SELECT ts, '{relay}', closed FROM (
            SELECT ts, {relay}_closed AS closed, lag({relay}_closed) OVER (ORDER BY ts, seq) AS before
            FROM recent WHERE {relay}_closed IS NOT NULL
        ) reports WHERE closed <> before ORDER BY ts DESC LIMIT %(marks)s
    )"""
    for relay in RELAYS
)


class Mark(Output):
    time_s: float
    kind: Severity | Literal["relay", "event"]
    text: str


class Marks(Output):
    marks: list[Mark]
    """Oldest first."""
    complete: bool
    """False for a span too long to search whole: its older part then lacks relay changes that nobody commanded, and
    whatever lies beyond the newest 300 of a kind."""


def list_marks(call: Call, device_id: str, span: Span) -> Marks:
    device = find_device(call.session, device_id)
    start, end = span.start or FIRST, span.end or LAST
    raised = alarms.list_alarms(call, alarms.AlarmQuery(device=device.id, start=start, end=end, limit=MAX_MARKS))
    marks = [
        Mark(time_s=alarm.raised_at.timestamp(), kind=alarm.severity, text=alarm.message)
        for alarm in raised.items
        if alarm.raised_at >= start
    ]
    events = list_events(call, device.id, EventQuery(start=start, end=end, limit=MAX_MARKS))
    marks += [Mark(time_s=event.at.timestamp(), kind="event", text=event.text) for event in events.items]
    bounds = {"device": device.pk, "start": start, "end": end, "readings": MAX_READINGS, "marks": MAX_MARKS}
    rows = driver(call.session).execute(RELAY_CHANGES, bounds, prepare=False).fetchall()
    changes = [_relay_mark(at, relay, closed) for at, relay, closed in rows if relay]
    searched_from = next((at for at, relay, _ in rows if not relay), None)
    if searched_from:
        query = control.CommandQuery(start=start, end=searched_from, limit=MAX_MARKS)
        marks += [
            _relay_mark(command.ended_at, command.relay, command.closed)
            for command in control.list_commands(call, device.id, query).items
            if command.state == CommandState.CONFIRMED and command.ended_at
        ]
    return Marks(
        marks=sorted(marks + changes, key=lambda mark: mark.time_s),
        complete=not (searched_from or raised.next or events.next or len(changes) >= MAX_MARKS),
    )


def _relay_mark(at: datetime, relay: str, closed: bool) -> Mark:
    return Mark(time_s=at.timestamp(), kind="relay", text=f"The {relay} relay {'closed' if closed else 'opened'}")
