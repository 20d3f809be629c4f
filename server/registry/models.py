"""The tables that describe devices."""

from datetime import datetime, timedelta
from typing import Any

import msgspec
from sqlalchemy import ARRAY, REAL, BigInteger, ColumnElement, Integer, Select, case, func, select, text
from sqlalchemy.orm import Mapped, Session, mapped_column

from packwatch.devices.calibration import Calibration
from packwatch.devices.limits import with_limits
from packwatch.devices.presets import preset
from packwatch.devices.profile import Profile, dump_profile, parse_profile
from packwatch.firmware_bridge.formats import FORMATS
from packwatch.firmware_bridge.formats.base import Format, Wiring
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.broker.base import DEVICE_ID
from packwatch.server.errors import NotFound
from packwatch.server.estimation.method import Pack
from packwatch.server.store.database import Lock, Model, driver, lock_until_commit
from packwatch.server.store.notify import Channel, notify

# A node is offline after this many of its own reporting periods of silence.
SILENT_PERIODS = 3
LEAST_SILENCE_S = 30.0
LEAST_FRESHNESS_S = 60.0  # allows for a node's clock that is somewhat off
UNKNOWN_PERIOD_S = 300.0  # the slowest default among common firmware
OVERSLEEP = 1.2  # a sleeping node's timer is coarse, and it has to connect again


class Device(Model):
    __tablename__ = "devices"

    pk: Mapped[int] = mapped_column(primary_key=True)
    id: Mapped[str]
    name: Mapped[str]
    site: Mapped[str]
    chemistry: Mapped[str]
    cells: Mapped[int]
    capacity_ah: Mapped[float]
    condition: Mapped[str | None]
    empty_v: Mapped[float | None]
    full_v: Mapped[float | None]
    format: Mapped[str]
    topic_prefix: Mapped[str]
    format_options: Mapped[dict[str, Any]]
    node: Mapped[str | None]  # the id of the device whose login it shares
    broker: Mapped[str | None]  # the id of another broker, on which it publishes
    control: Mapped[str]
    method: Mapped[str]
    compare: Mapped[list[str]]
    learn: Mapped[bool]
    profile: Mapped[dict[str, Any] | None]
    initial_soc_pct: Mapped[float | None]
    current_sign: Mapped[int]
    current_scale: Mapped[float]
    current_offset_a: Mapped[float]
    voltage_scale: Mapped[float]
    voltage_offset_v: Mapped[float]
    soc_min_pct: Mapped[float]
    soc_max_pct: Mapped[float]
    soc_hysteresis_pct: Mapped[float]
    dwell_s: Mapped[float]
    full_charge_every_days: Mapped[float]
    publish_estimate: Mapped[bool]
    probe_names: Mapped[list[str]]
    ignored_probes: Mapped[list[int]] = mapped_column(ARRAY(Integer))
    ignored_faults: Mapped[list[str]]
    has_heater: Mapped[bool]
    heater_a: Mapped[float | None]
    sleep_s: Mapped[float | None]
    cells_per_block: Mapped[int | None]
    equalise_v: Mapped[float | None]
    current_wrap_a: Mapped[float | None]
    current_wrap_above_a: Mapped[float | None]
    current_from: Mapped[str | None]  # the id of the device that measures its current
    current_hold_s: Mapped[float]
    simulated: Mapped[bool]
    key_hash: Mapped[str | None]
    revision: Mapped[int] = mapped_column(BigInteger)
    created_at: Mapped[datetime]
    deleted_at: Mapped[datetime | None]  # the worker then removes its history, and at last this row

    @property
    def calibration(self) -> Calibration:
        return Calibration(
            self.current_sign,
            self.current_scale,
            self.current_offset_a,
            self.voltage_scale,
            self.voltage_offset_v,
            self.current_wrap_a,
            self.current_wrap_above_a,
        )

    @property
    def given_profile(self) -> Profile:
        """The profile that the user chose, as opposed to one learned since."""
        profile = parse_profile(self.profile) if self.profile else preset(self.chemistry)
        return with_limits(profile, self.empty_v, self.full_v)

    @property
    def wire_format(self) -> Format[Any]:
        return FORMATS[self.format]

    def wiring(self, hint: str = "") -> Wiring[Any]:
        return Wiring(self.topic_prefix, self.wire_format.parse_options(self.format_options), self.cells, hint)

    @property
    def relays(self) -> tuple[str, ...]:
        """Those that its firmware takes commands for."""
        return self.wire_format.relays(self.wiring().options)

    def pack(self, profile: Profile | None = None) -> Pack:
        profile = profile or self.given_profile
        return Pack(profile, self.capacity_ah, self.cells, self.initial_soc_pct, self.condition)


def profile_content(profile: Profile) -> dict[str, Any]:
    """A profile as the JSON object that is stored."""
    return msgspec.json.decode(dump_profile(profile), type=dict[str, Any])


ENROLLED = Device.deleted_at.is_(None)


class DeviceStatus(Model):
    """The worker's figures for the newest reading that it has seen, calibrated and screened."""

    __tablename__ = "device_status"

    device: Mapped[int] = mapped_column(primary_key=True)
    reading_ts: Mapped[datetime]
    seen_at: Mapped[datetime | None]  # when a new reading last arrived from the node
    live_at: Mapped[datetime | None]  # the moment that the newest reading shows, by the server's clock
    period_s: Mapped[float | None] = mapped_column(REAL)
    soc_pct: Mapped[float | None] = mapped_column(REAL)
    soc_sigma_pct: Mapped[float | None] = mapped_column(REAL)
    cc_soc_pct: Mapped[float | None] = mapped_column(REAL)
    bms_soc_pct: Mapped[float | None] = mapped_column(REAL)
    current_a: Mapped[float | None] = mapped_column(REAL)
    pack_v: Mapped[float | None] = mapped_column(REAL)
    cell_min_v: Mapped[float | None] = mapped_column(REAL)
    cell_max_v: Mapped[float | None] = mapped_column(REAL)
    coldest_c: Mapped[float | None] = mapped_column(REAL)
    hottest_c: Mapped[float | None] = mapped_column(REAL)
    capacity_ah: Mapped[float | None] = mapped_column(REAL)
    capacity_sigma_ah: Mapped[float | None] = mapped_column(REAL)
    soh_pct: Mapped[float | None] = mapped_column(REAL)
    charge_closed: Mapped[bool | None]
    discharge_closed: Mapped[bool | None]


class DeviceReport(Model):
    """What the estimators have to say beyond the status. In a large fleet it lags by some seconds."""

    __tablename__ = "device_reports"

    device: Mapped[int] = mapped_column(primary_key=True)
    reading_ts: Mapped[datetime | None]
    report: Mapped[dict[str, Any] | None]
    error: Mapped[str | None]


class FormatHint(Model):
    """What ingest has learned from a node's topics, and commands to it need."""

    __tablename__ = "format_hints"

    device: Mapped[int] = mapped_column(primary_key=True)
    hint: Mapped[str]


class ClockSkew(Model):
    """How far a node's clock is ahead of the server's, as ingest has measured it."""

    __tablename__ = "node_clocks"

    device: Mapped[int] = mapped_column(primary_key=True)
    skew_s: Mapped[float]


class Announcement(Model):
    __tablename__ = "announcements"

    device: Mapped[int] = mapped_column(primary_key=True)
    online: Mapped[bool]
    at: Mapped[datetime]


class MessageProblem(Model):
    __tablename__ = "message_problems"

    device: Mapped[int] = mapped_column(primary_key=True)
    code: Mapped[str] = mapped_column(primary_key=True)
    refused: Mapped[bool]
    count: Mapped[int] = mapped_column(BigInteger)
    last_at: Mapped[datetime]
    reason: Mapped[str]


def freshness_s(period_s: float | None) -> float:
    """How old a reading may be and still show the present."""
    return max(SILENT_PERIODS * (period_s or 0.0), LEAST_FRESHNESS_S)


def _periods(least_s: float) -> ColumnElement[timedelta]:
    period_s = func.coalesce(DeviceStatus.period_s, UNKNOWN_PERIOD_S)
    asleep_s = Device.sleep_s * OVERSLEEP + least_s
    return func.make_interval(0, 0, 0, 0, 0, 0, func.greatest(period_s * SILENT_PERIODS, least_s, asleep_s))


def patience() -> ColumnElement[timedelta]:
    """How long a node may be silent and still be online."""
    return _periods(LEAST_SILENCE_S)


def stale_from() -> ColumnElement[datetime]:
    """When the newest reading stops showing the present."""
    return func.coalesce(DeviceStatus.live_at, DeviceStatus.reading_ts) + _periods(LEAST_FRESHNESS_S)


def silent_from() -> ColumnElement[datetime]:
    """When a node counts as offline unless more is heard. Needs Device, DeviceStatus and Announcement."""
    said_goodbye = ~Announcement.online & func.coalesce(Announcement.at >= DeviceStatus.seen_at, True)
    said_goodbye &= Device.sleep_s.is_(None)
    return case(
        (said_goodbye, Announcement.at), else_=func.greatest(DeviceStatus.seen_at, Announcement.at) + patience()
    )


def is_online(now: datetime | ColumnElement[datetime]) -> ColumnElement[bool]:
    return func.coalesce(silent_from() > now, False)


def find_device(session: Session, device_id: str) -> Device:
    if not DEVICE_ID.fullmatch(device_id):
        raise NotFound("that is not a device id")
    if device := session.scalar(select(Device).where(Device.id == device_id, ENROLLED)):
        return device
    raise NotFound(f"no device with the id {device_id} is enrolled")


def next_revision(session: Session) -> int:
    """The number to put on changed devices.

    Changes take turns until they commit, so a process that asks for all revisions above the last it saw misses none.
    """
    lock_until_commit(session, Lock.DEVICES)
    notify(driver(session), Channel.DEVICES)
    return int(session.execute(text("SELECT nextval('device_revision')")).scalar_one())


def begin_change(call: Call, device_id: str) -> Device:
    """The device, marked so that ingest and the worker will read it again."""
    call.require(Role.OPERATOR)
    revision = next_revision(call.session)
    device = find_device(call.session, device_id)
    device.revision = revision
    return device


def with_state(now: datetime | ColumnElement[datetime]) -> Select[Device, DeviceStatus, bool]:
    """The enrolled devices, each with its status (None before its first reading) and whether it is online."""
    return (
        select(Device, DeviceStatus, is_online(now).label("online"))
        .select_from(Device)
        .outerjoin(DeviceStatus, DeviceStatus.device == Device.pk)
        .outerjoin(Announcement, Announcement.device == Device.pk)
        .where(ENROLLED)
    )
