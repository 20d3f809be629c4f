"""Works out, a bounded step at a time, which retained messages differ from what the broker was last given."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, Engine, delete, exists, func, select, tuple_
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.orm import Session

from packwatch.server.alarms.kinds import Severity
from packwatch.server.alarms.models import OPEN, Alarm
from packwatch.server.banks.schemas import BankView
from packwatch.server.banks.views import view_of
from packwatch.server.home_assistant import messages
from packwatch.server.home_assistant.messages import BANK, Alarms, Pack
from packwatch.server.home_assistant.models import Announced, Choice, home_assistant_choice
from packwatch.server.registry.banks import Bank
from packwatch.server.registry.models import ENROLLED, Announcement, Device, DeviceStatus, is_online, stale_from
from packwatch.server.store.database import among

DEVICES_PER_STEP = 200  # each costs two messages at most
# Each bank goes through a day of its packs.
BANKS_PER_STEP, BANKS_EVERY = 5, timedelta(seconds=10)

Send = Callable[[Sequence[tuple[str, bytes]]], None]


class Publisher:
    """`send` publishes retained messages, and raises unless the broker has taken them. Then make a new publisher."""

    def __init__(self, engine: Engine, send: Send, devices_per_step: int = DEVICES_PER_STEP) -> None:
        self._engine, self._send, self._devices_per_step = engine, send, devices_per_step
        self._sent: dict[str, int] = {}  # the hash of each topic's payload
        self._told_alarms: dict[int, Alarms] = {}
        self._after_id = self._after_bank_id = ""
        self._banks_begun_at: datetime | None = None

    def announce_again(self) -> None:
        self._sent.clear()

    def step(self, now: datetime, broker: str | None = None) -> bool:
        """Returns False once the feature is off, or no longer for this broker, and all that it published is removed."""
        with Session(self._engine) as session:
            choice = home_assistant_choice(session)
            stays = choice.enabled and choice.broker == broker
            if self._withdraw(session, choice, stays=stays):
                return True
            if not stays:
                return False
            prefix, alarms = choice.discovery_prefix, _open_alarms(session)
            payloads = {
                pack.id: (messages.config(pack), messages.state(pack, alarms.get(pack.pk, Alarms())))
                for pack in self._due(session, alarms, now)
            }
            for bank in self._banks_in_turn(session, now):
                payloads[BANK + bank.id] = messages.bank_config(bank), messages.bank_state(bank)
            if new := [key for key in payloads if messages.config_topic(prefix, key) not in self._sent]:
                rows = [{"device_id": key, "discovery_prefix": prefix} for key in new]
                session.execute(insert(Announced).values(rows).on_conflict_do_nothing())
            session.commit()
        wanted: dict[str, bytes] = {}
        for key, (config, state) in payloads.items():
            wanted |= {messages.config_topic(prefix, key): config, messages.state_topic(key): state}
        self._send([(topic, payload) for topic, payload in wanted.items() if self._sent.get(topic) != hash(payload)])
        self._sent |= {topic: hash(payload) for topic, payload in wanted.items()}
        return True

    def _due(self, session: Session, alarms: dict[int, Alarms], now: datetime) -> list[Pack]:
        """Devices whose alarms have changed take up to half a step; the rest of it goes round the fleet."""
        changed = [pk for pk in alarms.keys() | self._told_alarms.keys() if alarms.get(pk) != self._told_alarms.get(pk)]
        changed.sort(key=lambda pk: alarms.get(pk, Alarms()).level != Severity.CRITICAL)
        urgent = changed[: self._devices_per_step // 2]
        room = self._devices_per_step - len(urgent)
        in_turn = _packs(session, Device.id > self._after_id, room, now)
        self._after_id = in_turn[-1].id if len(in_turn) == room else ""
        for pk in (*urgent, *(pack.pk for pack in in_turn)):
            if pk in alarms:
                self._told_alarms[pk] = alarms[pk]
            else:
                self._told_alarms.pop(pk, None)
        return in_turn + (_packs(session, among(Device.pk, urgent), len(urgent), now) if urgent else [])

    def _banks_in_turn(self, session: Session, now: datetime) -> list[BankView]:
        if not self._after_bank_id:
            if self._banks_begun_at and abs(now - self._banks_begun_at) < BANKS_EVERY:
                return []
            self._banks_begun_at = now
        statement = select(Bank).where(Bank.id > self._after_bank_id).order_by(Bank.id).limit(BANKS_PER_STEP)
        banks = session.scalars(statement).all()
        self._after_bank_id = banks[-1].id if len(banks) == BANKS_PER_STEP else ""
        return [view_of(session, bank, now) for bank in banks]

    def _withdraw(self, session: Session, choice: Choice, *, stays: bool) -> bool:
        """Remove some of the devices that should no longer be there. Returns whether there were any."""
        key = (Announced.discovery_prefix, Announced.device_id)
        statement = select(*key).limit(self._devices_per_step)
        if stays:
            enrolled = exists().where(Device.id == Announced.device_id, ENROLLED)
            is_bank = exists().where(Announced.device_id == BANK + Bank.id)
            statement = statement.where((Announced.discovery_prefix != choice.discovery_prefix) | ~(enrolled | is_bank))
        gone = [(prefix, device_id) for prefix, device_id in session.execute(statement)]
        if not gone:
            return False
        topics = [messages.config_topic(*each) for each in gone] + [messages.state_topic(each[1]) for each in gone]
        self._send([(topic, b"") for topic in topics])
        for topic in topics:
            self._sent.pop(topic, None)
        session.execute(delete(Announced).where(tuple_(*key).in_(gone)))
        session.commit()
        return True


def _packs(session: Session, which: ColumnElement[bool], limit: int, now: datetime) -> list[Pack]:
    settings = (Device.pk, Device.id, Device.name, Device.chemistry, Device.cells, Device.capacity_ah, Device.simulated)
    online = is_online(now) & func.coalesce(stale_from() > now, False)
    statement = (
        select(*settings, online, DeviceStatus.soc_pct, DeviceStatus.soc_sigma_pct, DeviceStatus.soh_pct)
        .select_from(Device)
        .outerjoin(DeviceStatus, DeviceStatus.device == Device.pk)
        .outerjoin(Announcement, Announcement.device == Device.pk)
        .where(ENROLLED, which)
        .order_by(Device.id)
        .limit(limit)
    )
    return [Pack(*row) for row in session.execute(statement)]


def _open_alarms(session: Session) -> dict[int, Alarms]:
    statement = select(Alarm.device, func.bool_or(Alarm.severity == Severity.CRITICAL), func.array_agg(Alarm.kind))
    return {
        device: Alarms(Severity.CRITICAL if critical else Severity.WARNING, sorted(set(kinds)))
        for device, critical, kinds in session.execute(statement.where(OPEN).group_by(Alarm.device))
    }
