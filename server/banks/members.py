"""Reads what is known of a bank's packs and its shunt."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from sqlalchemy import ColumnElement, Float, func, select
from sqlalchemy.orm import Session

from packwatch.devices.series import Floats
from packwatch.server.banks.charge import Charge
from packwatch.server.banks.sharing import Periods
from packwatch.server.clock import from_unix
from packwatch.server.errors import NotFound
from packwatch.server.estimation.aekf import REVERSED_CURRENT
from packwatch.server.estimation.rollup import CHANNELS, WIDTHS_S
from packwatch.server.registry.banks import Bank, BankPack
from packwatch.server.registry.models import Device, DeviceReport, DeviceStatus, stale_from, with_state
from packwatch.server.store.database import driver

PERIOD_S = WIDTHS_S[0]
PERIODS = 86_400 // PERIOD_S
NEAR = timedelta(hours=1)  # an estimate that is further away does not tell where a pack stood


@dataclass(frozen=True)
class Member:
    device: Device
    status: DeviceStatus | None
    live: bool
    is_reversed: bool  # its current seems to have the wrong sign, so neither that nor its capacity means anything
    has_failed: bool  # the worker cannot estimate it
    usable_ah: float | None
    recent_a: float | None

    @property
    def capacity_ah(self) -> float:
        learned_ah = self.status.capacity_ah if self.status and not self.is_reversed else None
        return learned_ah or self.device.capacity_ah

    @property
    def charge(self) -> Charge | None:
        status = self.status
        if status is None or status.soc_pct is None or status.soc_sigma_pct is None or self.has_failed:
            return None
        return Charge(status.soc_pct, status.soc_sigma_pct, self.capacity_ah, status.capacity_sigma_ah or 0.0)

    @property
    def reading_ts(self) -> datetime | None:
        return self.status.reading_ts if self.status else None

    @property
    def current_a(self) -> float | None:
        return self.status.current_a if self.status and self.live and not self.is_reversed else None

    @property
    def pack_v(self) -> float | None:
        return self.status.pack_v if self.status and self.live else None

    def is_open(self, relay: str) -> bool:
        return getattr(self.status, f"{relay}_closed", None) is False


@dataclass(frozen=True)
class Day:
    """The rollups up to a bank's newest reading."""

    periods: Periods
    pack_v: Floats  # (periods, packs)
    shunt_a: Floats  # (periods,)


def packs_of(session: Session, bank_id: str) -> Sequence[Device]:
    statement = select(Device).join(BankPack, BankPack.device == Device.pk).where(BankPack.bank == bank_id)
    return session.scalars(statement.order_by(BankPack.position)).all()


def members_of(session: Session, bank: Bank, now: datetime) -> tuple[list[Member], Member | None]:
    """Its packs in their order, and its shunt."""
    pks = [device.pk for device in packs_of(session, bank.id)]
    packs = sorted(_members(session, Device.pk.in_(pks), now), key=lambda pack: pks.index(pack.device.pk))
    if not packs:
        raise NotFound(f"the bank {bank.id} has just been removed")
    shunts = _members(session, Device.id == bank.current_from, now) if bank.current_from else []
    return packs, shunts[0] if shunts else None


def _members(session: Session, which: ColumnElement[bool], now: datetime) -> list[Member]:
    report = DeviceReport.report
    statement = (
        with_state(now)
        .outerjoin(DeviceReport, DeviceReport.device == Device.pk)
        .add_columns(
            func.coalesce(stale_from() > now, False),
            func.coalesce(report["limit"].astext == REVERSED_CURRENT, False),
            DeviceReport.error.is_not(None),
            report["usable_capacity_ah"].astext.cast(Float),
            report[("usage", "recent_current_a")].astext.cast(Float),
        )
    )
    return [
        Member(device, status, online and fresh, *rest)
        for device, status, online, fresh, *rest in session.execute(statement.where(which))
    ]


def socs_at(session: Session, packs: Sequence[Member], at: datetime) -> dict[int, float]:
    """By the pack, its last SOC before a time or else its first after, for those that have one near it."""
    rows = driver(session).execute(
        """
        SELECT pk, soc_pct FROM unnest(%(pks)s::int[]) AS pk CROSS JOIN LATERAL (
            (SELECT ts, soc_pct FROM estimates WHERE device = pk AND ts BETWEEN %(first)s AND %(at)s
                ORDER BY ts DESC LIMIT 1)
            UNION ALL
            (SELECT ts, soc_pct FROM estimates WHERE device = pk AND ts BETWEEN %(at)s AND %(last)s ORDER BY ts LIMIT 1)
            ORDER BY ts LIMIT 1
        ) near
        """,
        {"pks": [pack.device.pk for pack in packs], "first": at - NEAR, "at": at, "last": at + NEAR},
        prepare=False,
    )
    return dict(rows.fetchall())


def day_of(session: Session, packs: Sequence[Member], shunt: Member | None, until: datetime) -> Day:
    first_s = (until.timestamp() // PERIOD_S - PERIODS + 1) * PERIOD_S
    slots = {name: CHANNELS.index(name) + 1 for name in ("current_a", "soc_pct", "soc_sigma_pct", "pack_v")}
    pks = [member.device.pk for member in (*packs, shunt) if member]
    rows = driver(session).execute(
        """
        SELECT (date_part('epoch', ts) - %(first_s)s) / width_s, array_position(%(pks)s::int[], device) - 1, readings,
            mean[%(current_a)s], high[%(current_a)s] - low[%(current_a)s], mean[%(soc_pct)s], mean[%(soc_sigma_pct)s],
            mean[%(pack_v)s]
        FROM rollups WHERE device = ANY(%(pks)s) AND width_s = %(width_s)s AND ts BETWEEN %(first)s AND %(until)s
        """,
        slots | {"pks": pks, "first_s": first_s, "first": from_unix(first_s), "until": until, "width_s": PERIOD_S},
        prepare=False,
    )
    found = np.array(rows.fetchall(), np.float64).reshape(-1, 8)
    table = np.full((6, PERIODS, len(packs) + 1), np.nan)
    table[:, found[:, 0].astype(int), found[:, 1].astype(int)] = found[:, 2:].T
    readings, current_a, swing_a, soc_pct, sigma_pct, pack_v = table[:, :, :-1]
    current_a[:, [pack.is_reversed for pack in packs]] = np.nan
    capacity_ah = np.array([pack.capacity_ah for pack in packs])
    periods = Periods(PERIOD_S, capacity_ah, readings, current_a, swing_a, soc_pct, sigma_pct)
    return Day(periods, pack_v, table[1, :, -1])
