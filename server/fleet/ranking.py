"""The statements behind the overview. One goes through all packs for the totals and the order, with as few columns as
that takes, and another gets the details of one page. Building them takes as long as running them, so they are kept.
"""

from datetime import timedelta
from functools import cache
from typing import Any

from sqlalchemy import (
    ARRAY,
    ColumnElement,
    DateTime,
    Integer,
    Select,
    Subquery,
    Text,
    any_,
    bindparam,
    case,
    false,
    func,
    null,
    or_,
    select,
    union_all,
)
from sqlalchemy.dialects.postgresql import aggregate_order_by

from packwatch.devices.presets import CHEMISTRIES
from packwatch.server.alarms.kinds import Kind, Severity
from packwatch.server.alarms.models import OPEN, Alarm
from packwatch.server.fleet.schemas import State
from packwatch.server.registry.equipment import mean_cell_v
from packwatch.server.registry.models import (
    Device,
    DeviceReport,
    DeviceStatus,
    MessageProblem,
    is_online,
    stale_from,
    with_state,
)
from packwatch.server.registry.shunts import is_shunt

BINS = 10
# A parameter of another type than its column would be converted for each pack, so the constants here are floats.
SOC_BINS_PCT = (0.0, 100.0)
SOH_BINS_PCT = (55.0, 105.0)
REFUSALS_MATTER_FOR = timedelta(hours=1)
RANKS = {state: rank for rank, state in enumerate(State)}
ESCAPE = "/"  # in the parameter `text`, which is a pattern for LIKE

NOW = bindparam("now", type_=DateTime(timezone=True))
POWER_W = DeviceStatus.pack_v * DeviceStatus.current_a
IS_CRITICAL = Alarm.severity == Severity.CRITICAL
IS_HANDLED = Alarm.acknowledged_at.is_not(None) | func.coalesce(Alarm.shelved_until > NOW, False)
COUNTS = OPEN & (IS_CRITICAL | (Alarm.kind != Kind.NODE_OFFLINE))  # being offline is a state of its own
IS_REFUSAL = MessageProblem.refused & (MessageProblem.last_at > NOW - REFUSALS_MATTER_FOR)

Rows = Select[*tuple[Any, ...]]


@cache
def totals_and_page(sort: str, descending: bool, by_site: bool, by_text: bool) -> Rows:
    """One row: groups of alike packs as JSON, and a page's keys. It takes `now`, `ranks`, `offset` and `limit`."""
    packs = _packs()
    if by_site:
        packs = packs.where(Device.site == bindparam("site"))
    if by_text:
        texts = (Device.id, Device.name, Device.site)
        packs = packs.where(or_(*(text.ilike(bindparam("text", type_=Text), escape=ESCAPE) for text in texts)))
    own = packs.selected_columns
    key = {
        "state": func.lower(Device.name),
        "name": func.lower(Device.name),
        "soc": own.soc_pct,
        "health": own.soh_pct,
        "power": POWER_W,
        "age": -func.date_part("epoch", DeviceStatus.reading_ts),
    }[sort]
    pack = packs.add_columns(key.label("key")).cte("pack").prefix_with("MATERIALIZED").c
    rank = _rank(pack)
    order = (*((rank, pack.handled) if sort == "state" else ()), pack.key, pack.pk)
    page = (
        select(pack.pk)
        .where(rank == any_(bindparam("ranks", type_=ARRAY(Integer))))
        .order_by(*((each.desc() if descending else each.asc()).nulls_last() for each in order))
        .offset(bindparam("offset"))
        .limit(bindparam("limit"))
    )
    groups = _groups(pack)
    return select(select(func.json_agg(groups.table_valued())).scalar_subquery(), func.array(page.scalar_subquery()))


@cache
def details() -> Rows:
    """It takes `now` and `pks`."""
    chosen = Device.pk == any_(bindparam("pks", type_=ARRAY(Integer)))
    # The alarm to name: critical before warning, and new before handled. What the BMS reports is mostly the echo of an
    # alarm that says more, and what is estimated may follow from a faulty sensor.
    estimated = Alarm.kind.in_((Kind.LOW_SOC, Kind.LOW_HEALTH, Kind.CELL_SELF_DISCHARGE, Kind.CELL_RESISTANCE))
    order = (IS_CRITICAL.desc(), IS_HANDLED, Alarm.kind == Kind.BMS_FAULT, estimated, Alarm.id)
    alarms = select(func.array_agg(aggregate_order_by(Alarm.message, *order))).where(COUNTS, Alarm.device == Device.pk)
    refusal = select(func.max(MessageProblem.reason)).where(IS_REFUSAL, MessageProblem.device == Device.pk)
    report = select(DeviceReport).where(DeviceReport.device == Device.pk)
    sigma_pct = 100 * DeviceReport.report["capacity_sigma_ah"].as_float() / Device.capacity_ah
    shown = ("reading_ts", "seen_at", "soc_sigma_pct", "charge_closed", "discharge_closed")
    pack = (
        _packs()
        .where(chosen)
        .add_columns(
            *(Device.id, Device.name, Device.site, Device.simulated),
            *(getattr(DeviceStatus, name) for name in shown),
            func.coalesce(Device.key_hash, Device.node, Device.broker).is_not(None).label("has_key"),
            func.coalesce(stale_from() <= NOW, False).label("stale"),
            alarms.scalar_subquery().label("messages"),
            refusal.scalar_subquery().label("refusal"),
            report.with_only_columns(DeviceReport.error).correlate(Device).scalar_subquery().label("error"),
            report.with_only_columns(sigma_pct).correlate(Device).scalar_subquery().label("sigma_pct"),
        )
        .subquery()
    )
    return select(pack, _rank(pack.c).label("rank"))


def _packs() -> Rows:
    troubles = _troubles()
    # What was learned from a reversed current means nothing.
    soh_pct = case((troubles.c.reversed, None), else_=DeviceStatus.soh_pct)
    capacity_ah = case((troubles.c.reversed, Device.capacity_ah), else_=DeviceStatus.capacity_ah)
    mean_v = case({name: mean_cell_v(name) for name in CHEMISTRIES}, value=Device.chemistry)
    return (
        with_state(NOW)
        .outerjoin(troubles, troubles.c.device == Device.pk)
        .with_only_columns(
            Device.pk,
            troubles.c.critical,
            func.coalesce(troubles.c.handled, False).label("handled"),
            DeviceStatus.device.is_(None).label("waiting"),
            is_online(NOW).label("online"),
            is_shunt().label("is_shunt"),
            DeviceStatus.soc_pct,
            soh_pct.label("soh_pct"),
            POWER_W.label("power_w"),
            (capacity_ah * Device.cells * mean_v).label("capacity_wh"),
        )
    )


def _troubles() -> Subquery:
    """A row for each pack that has an active alarm, cannot be estimated, or has had messages refused."""
    is_reversed = (Alarm.kind == Kind.SENSOR_FAULT) & (Alarm.subject == "sign")
    each = (
        union_all(
            select(
                Alarm.device, IS_CRITICAL.label("critical"), IS_HANDLED.label("handled"), is_reversed.label("reversed")
            ).where(COUNTS),
            select(DeviceReport.device, false(), null(), false()).where(DeviceReport.error.is_not(None)),
            select(MessageProblem.device, false(), null(), false()).where(IS_REFUSAL),
        )
        .subquery()
        .c
    )
    return (
        select(
            each.device,
            func.bool_or(each.critical).label("critical"),
            func.bool_and(each.handled).label("handled"),
            func.bool_or(each.reversed).label("reversed"),
        )
        .group_by(each.device)
        .subquery()
    )


def _rank(pack: Any) -> ColumnElement[int]:
    return case(
        (pack.critical, RANKS[State.CRITICAL]),
        (pack.critical.is_not(None), RANKS[State.WARNING]),
        (pack.waiting, RANKS[State.WAITING]),
        (~pack.online, RANKS[State.OFFLINE]),
        else_=RANKS[State.OK],
    )


def _groups(pack: Any) -> Subquery:
    keys = (
        _rank(pack).label("rank"),
        pack.online,
        func.width_bucket(pack.soc_pct, *SOC_BINS_PCT, BINS).label("soc"),
        func.width_bucket(pack.soh_pct, *SOH_BINS_PCT, BINS).label("soh"),
    )
    sums = {
        "stored_wh": pack.capacity_wh * pack.soc_pct * 0.01,
        "capacity_wh": pack.capacity_wh,
        "charging_w": func.greatest(pack.power_w, 0.0),
        "discharging_w": func.greatest(-pack.power_w, 0.0),
    }
    summed = (func.sum(value).filter(~pack.is_shunt).label(name) for name, value in sums.items())
    return select(*keys, func.count().label("packs"), *summed).group_by(*keys).subquery()
