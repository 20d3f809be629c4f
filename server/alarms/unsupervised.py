"""The alarm for a pack whose readings arrive, but cannot be supervised."""

from collections.abc import Collection, Mapping
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from packwatch.server.alarms.kinds import Condition, Kind, Severity
from packwatch.server.alarms.models import OPEN, Alarm
from packwatch.server.alarms.writer import AlarmWriter
from packwatch.server.registry.models import ENROLLED, Device
from packwatch.server.store.database import driver
from packwatch.server.store.work import SHARDS

KIND = Kind.NOT_SUPERVISED
GONE_AFTER_S = 900.0  # without another such reading; by then the node is offline, which is an alarm of its own


class UnsupervisedPacks:
    def __init__(self) -> None:
        self._open: dict[int, tuple[str, datetime]] = {}  # with the cause, and when it was last seen

    @property
    def problem(self) -> str | None:
        """For the worker's heartbeat."""
        count = len(self._open)
        return f"cannot supervise {count} pack{'s' * (count > 1)}; see the alarms" if count else None

    def note(
        self, alarm_writer: AlarmWriter, causes: Mapping[int, str], supervised: Collection[int], now: datetime
    ) -> None:
        for pk in [pk for pk in self._open if pk in supervised]:
            alarm_writer.ends(pk, (KIND, self._open.pop(pk)[0]), now)
        for pk, cause in causes.items():
            if pk not in self._open:
                alarm_writer.stands(pk, Condition(KIND, Severity.CRITICAL, cause), now)
            self._open[pk] = (self._open[pk][0] if pk in self._open else cause, now)

    def sweep(self, session: Session, alarm_writer: AlarmWriter, shards: Collection[int], now: datetime) -> None:
        """Take over the alarms of these shards, and end those whose node has stopped sending."""
        alarm_writer.write(driver(session))
        standing = select(Alarm.device, Alarm.subject).join(Device, Device.pk == Alarm.device)
        rows = session.execute(standing.where(OPEN, ENROLLED, Alarm.kind == KIND, (Alarm.device % SHARDS).in_(shards)))
        self._open = {pk: self._open.get(pk, (cause, now)) for pk, cause in rows}
        gone = [pk for pk, (_, at) in self._open.items() if abs((now - at).total_seconds()) > GONE_AFTER_S]
        self.note(alarm_writer, {}, gone, now)
