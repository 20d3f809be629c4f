"""Writes changes of condition as alarms, and marks those that people should hear of."""

from datetime import datetime, timedelta

from packwatch.server.alarms.kinds import Condition, Kind, Severity
from packwatch.server.store.database import Driver

# News waits a moment, so that what happens together goes out in one message.
GATHER = {Severity.CRITICAL: timedelta(seconds=1), Severity.WARNING: timedelta(seconds=5)}
GATHER_SLOWLY = timedelta(seconds=30)  # for silences, recoveries and what a backlog brings to light
RECENT = timedelta(minutes=15)
SILENCES = (Kind.NODE_OFFLINE, Kind.STALE_DATA)

THIS_ALARM = "device = %(device)s AND kind = %(kind)s AND subject = %(subject)s AND cleared_at IS NULL"
# It needs a new acknowledgement, and a shelving that was meant for the warning ends.
ESCALATE = f"""
    UPDATE alarms
    SET peak_severity = 'critical', notice_due_at = %(due_at)s, acknowledged_at = NULL, shelved_until = NULL
    WHERE {THIS_ALARM} AND peak_severity <> 'critical'
"""
# When a critical alarm falls back to a warning, it keeps the words of its worst.
RAISE = """
    INSERT INTO alarms AS a
        (device, kind, subject, severity, peak_severity, cell, value, "limit", message, raised_at, notice_due_at)
    VALUES (%(device)s, %(kind)s, %(subject)s, %(severity)s, %(severity)s, %(cell)s, %(value)s, %(limit)s, %(message)s,
        %(at)s, %(due_at)s)
    ON CONFLICT (device, kind, subject) WHERE cleared_at IS NULL DO UPDATE SET
        severity = excluded.severity, cell = excluded.cell, value = excluded.value,
        "limit" = CASE excluded.severity WHEN a.peak_severity THEN excluded."limit" ELSE a."limit" END,
        message = CASE excluded.severity WHEN a.peak_severity THEN excluded.message ELSE a.message END
"""
CLEAR = f"""
    UPDATE alarms
    SET cleared_at = greatest(%(at)s, raised_at), severity = peak_severity,
        notice_due_at = least(notice_due_at, %(due_at)s)
    WHERE {THIS_ALARM}
"""
MISSED = """
    INSERT INTO alarms (device, kind, subject, severity, peak_severity, cell, value, "limit", message,
        raised_at, cleared_at, notice_due_at)
    SELECT %(device)s, %(kind)s, %(subject)s, %(severity)s, %(severity)s, %(cell)s, %(value)s, %(limit)s, %(message)s,
        %(at)s, %(cleared_at)s, %(due_at)s
    WHERE NOT EXISTS (
        SELECT FROM alarms WHERE device = %(device)s AND kind = %(kind)s AND subject = %(subject)s
            AND raised_at <= %(cleared_at)s AND coalesce(cleared_at >= %(at)s, true)
    )
"""


class Book:
    """Collects changes in their order, and writes them at one go."""

    def __init__(self, now: datetime) -> None:
        self._now = now
        self._statements: list[tuple[str, dict[str, object]]] = []

    def stands(self, device: int, condition: Condition, at: datetime) -> None:
        """Raise the alarm, or bring the open one up to date."""
        values = self._values(device, condition, at)
        if condition.severity is Severity.CRITICAL:
            self._statements.append((ESCALATE, values))
        self._statements.append((RAISE, values))

    def missed(self, device: int, condition: Condition, at: datetime, cleared_at: datetime) -> None:
        """Add an alarm that is over, unless one of its kind stood at some time meanwhile."""
        self._statements.append((MISSED, self._values(device, condition, at) | {"cleared_at": cleared_at}))

    def ends(self, device: int, key: tuple[Kind, str], at: datetime) -> None:
        self._statements.append((CLEAR, self._key(device, key, at, GATHER_SLOWLY)))

    def write(self, connection: Driver) -> None:
        statements, self._statements = self._statements, []
        if statements:
            with connection.pipeline():
                for statement, values in statements:
                    connection.execute(statement, values)

    def _values(self, device: int, condition: Condition, at: datetime) -> dict[str, object]:
        slowly = condition.kind in SILENCES or self._now - at > RECENT
        values = self._key(device, condition.key, at, GATHER_SLOWLY if slowly else GATHER[condition.severity])
        values |= {name: getattr(condition, name) for name in ("cell", "value", "limit", "message")}
        values["severity"] = condition.severity.value
        return values

    def _key(self, device: int, key: tuple[Kind, str], at: datetime, gather: timedelta) -> dict[str, object]:
        return {"device": device, "kind": key[0].value, "subject": key[1], "at": at, "due_at": self._now + gather}
