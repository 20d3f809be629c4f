"""Writes changes of condition as alarms, and marks those that people should hear of."""

from datetime import datetime, timedelta

from packwatch.server.alarms.kinds import Condition, Kind, Severity
from packwatch.server.store.database import Driver

# News waits a moment, so that what happens together goes out in one message.
GATHER = {Severity.CRITICAL: timedelta(seconds=1), Severity.WARNING: timedelta(seconds=5)}
GATHER_SLOWLY = timedelta(seconds=30)  # for silences, recoveries and what a backlog brings to light
RECENT = timedelta(minutes=15)
FLAPPING = timedelta(minutes=30)  # an alarm that is back within this, for the second time, is the same one
JOINED_WITHIN = timedelta(hours=3)  # older ones, from a backlog, trouble nobody and stay apart as history
SILENCES = (Kind.NODE_OFFLINE, Kind.STALE_DATA)

THIS_KIND = "device = %(device)s AND kind = %(kind)s AND subject = %(subject)s"
THIS_ALARM = f"{THIS_KIND} AND cleared_at IS NULL"
# So that the statements after it know whether an all-clear that is being composed has gone out.
LOCK_NOTICES = f"SELECT FROM alarms WHERE {THIS_KIND} AND notice_due_at IS NOT NULL FOR UPDATE"
# The alarm that last cleared is opened again if it flaps already. Otherwise the two last, if each followed the other
# closely, become one. It is news only to people who have heard that it was over, or nothing as bad.
RETURN = f"""
    WITH recent AS (
        SELECT id, returns, raised_at, cleared_at, peak_severity, comment, row_number() OVER (ORDER BY id DESC) AS age,
            CASE WHEN notice_due_at IS NOT NULL THEN told_severity END AS known, told_at
        FROM alarms WHERE {THIS_KIND} ORDER BY id DESC LIMIT 2
    ),
    last AS (
        SELECT * FROM recent WHERE age = 1 AND cleared_at > %(at)s - %(flapping)s AND NOT EXISTS (
            SELECT FROM alarms WHERE {THIS_ALARM}
        )
    ),
    first AS (
        SELECT recent.id FROM recent, last
        WHERE recent.age = 2 AND last.returns = 0 AND recent.cleared_at > last.raised_at - %(flapping)s
            AND last.comment IS NULL AND (recent.peak_severity = 'critical' OR last.peak_severity <> 'critical')
    ),
    joined AS (DELETE FROM alarms WHERE id IN (SELECT last.id FROM last, first))
    UPDATE alarms a SET cleared_at = NULL, returns = a.returns + 1 + (a.returns = 0)::int,
        acknowledged_at = CASE WHEN a.returns > 0 THEN acknowledged_at END,
        told_severity = last.known, told_at = last.told_at,
        notice_due_at = CASE
            WHEN coalesce(last.known, '') NOT IN ('critical', a.peak_severity) THEN least(notice_due_at, %(due_at)s)
            WHEN shelved_until > %(now)s THEN shelved_until
        END
    FROM last WHERE a.id = coalesce((SELECT id FROM first), CASE WHEN last.returns > 0 THEN last.id END)
"""
# A new alarm takes over what people know of the one before, if they have yet to hear of its end.
CARRY_ON = f"""
    WITH before AS (
        UPDATE alarms SET notice_due_at = NULL
        WHERE {THIS_KIND} AND cleared_at > %(at)s - %(flapping)s AND notice_due_at IS NOT NULL
            AND told_severity IN ('critical', peak_severity)
            AND EXISTS (SELECT FROM alarms WHERE {THIS_ALARM} AND told_severity IS NULL)
        RETURNING told_severity AS known, told_at AS known_at
    )
    UPDATE alarms SET told_severity = known, told_at = known_at,
        notice_due_at = CASE WHEN known NOT IN ('critical', peak_severity) THEN notice_due_at END
    FROM before WHERE {THIS_ALARM}
"""
# It needs a new acknowledgement, and a shelving that was meant for the warning ends.
ESCALATE = f"""
    UPDATE alarms
    SET peak_severity = 'critical', acknowledged_at = NULL, shelved_until = NULL,
        notice_due_at = CASE WHEN told_severity = 'critical' AND shelved_until IS NULL THEN NULL ELSE %(due_at)s END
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


class AlarmWriter:
    """Collects changes in their order, and writes them at one go."""

    def __init__(self, now: datetime) -> None:
        self.has_written = False
        self._now = now
        self._statements: list[tuple[str, dict[str, object]]] = []

    def stands(self, device: int, condition: Condition, at: datetime) -> None:
        """Raise the alarm, or bring the open one up to date."""
        values = self._values(device, condition, at)
        may_join = self._now - at < JOINED_WITHIN
        if may_join:
            self._statements += [(LOCK_NOTICES, values), (RETURN, values)]
        if condition.severity is Severity.CRITICAL:
            self._statements.append((ESCALATE, values))
        self._statements.append((RAISE, values))
        if may_join:
            self._statements.append((CARRY_ON, values))

    def missed(self, device: int, condition: Condition, at: datetime, cleared_at: datetime) -> None:
        """Add an alarm that is over, unless one of its kind stood at some time meanwhile."""
        self._statements.append((MISSED, self._values(device, condition, at) | {"cleared_at": cleared_at}))

    def ends(self, device: int, key: tuple[Kind, str], at: datetime) -> None:
        self._statements.append((CLEAR, self._key(device, key, at, GATHER_SLOWLY)))

    def write(self, connection: Driver) -> None:
        statements, self._statements = self._statements, []
        if statements:
            self.has_written = True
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
        times = {"at": at, "now": self._now, "due_at": self._now + gather, "flapping": FLAPPING}
        return {"device": device, "kind": key[0].value, "subject": key[1], **times}
