"""The fleet at a glance: totals, distributions, and one page of packs, worst first. The database does the work."""

from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any, Literal

from pydantic import Field
from sqlalchemy import ColumnElement, Select, Subquery, case, func, or_, select, true
from sqlalchemy.dialects.postgresql import aggregate_order_by

from packwatch.devices.presets import CHEMISTRIES
from packwatch.server.access.call import Call
from packwatch.server.alarms import service as alarms
from packwatch.server.alarms.kinds import Kind, Severity
from packwatch.server.alarms.models import OPEN, Alarm
from packwatch.server.clock import from_unix
from packwatch.server.estimation.rollup import CHANNELS, WIDTHS_S
from packwatch.server.registry.equipment import mean_cell_v
from packwatch.server.registry.models import (
    ENROLLED,
    Device,
    DeviceReport,
    DeviceStatus,
    MessageProblem,
    is_online,
    stale_from,
    with_state,
)
from packwatch.server.registry.shunts import is_shunt
from packwatch.server.schema import Input, Label, Output
from packwatch.server.store.database import driver

BINS = 10
SOC_BINS_PCT = (0, 100)
SOH_BINS_PCT = (55, 105)
TREND_POINTS = 48
TREND_STEP_S = 1800
REFUSALS_MATTER_FOR = timedelta(hours=1)


class State(StrEnum):
    """From worst to best. A pack is in the first that applies."""

    CRITICAL = "critical"
    WARNING = "warning"
    OFFLINE = "offline"
    WAITING = "waiting"
    OK = "ok"


class FleetQuery(Input):
    q: Label = ""
    """Part of an id, a name or a site."""
    site: Label | None = None
    state: State | Literal["attention"] | None = None
    """`attention` is critical, warning or offline. It narrows the list of packs, but not the totals."""
    sort: Literal["state", "name", "soc", "health", "power", "age"] = "state"
    descending: bool = False
    page: int = Field(default=1, ge=1, le=1_000_000)
    """Past the end, the last page is given."""
    per_page: int = Field(default=50, ge=1, le=500)


class Distribution(Output):
    from_pct: float
    step_pct: float
    packs: list[int]
    """In each bin. The first and the last also count all beyond them."""


class Totals(Output):
    packs: int
    online: int
    states: dict[State, int]
    stored_wh: float
    """Of the packs that are online: SOC times learned capacity times the chemistry's mean voltage."""
    capacity_wh: float
    charging_w: float
    discharging_w: float
    soc: Distribution
    health: Distribution


class PackSummary(Output):
    id: str
    name: str
    site: str
    simulated: bool
    state: State
    reason: str
    """Why it is in that state; empty if all is well."""
    alarms: int
    """Active ones, apart from being offline. The reason names the worst."""
    handled: bool
    """It has such alarms, and all are acknowledged or shelved."""
    online: bool
    stale: bool
    """The newest reading is too old to show the present."""
    reading_ts: datetime | None
    soc_pct: float | None
    soc_sigma_pct: float | None
    soh_pct: float | None
    soh_sigma_pct: float | None
    power_w: float | None
    charge_closed: bool | None
    discharge_closed: bool | None
    soc_trend_pct: list[float | None]
    """The last 24 hours in steps of 30 minutes; null where there is no reading."""
    is_shunt: bool
    """It measures another pack or a bank, so the totals of energy and power leave it out."""


class Overview(Output):
    totals: Totals
    sites: list[str]
    """All in the fleet, whatever the filters."""
    matching: int
    page: int
    pages: int
    packs: list[PackSummary]


POWER_W = DeviceStatus.pack_v * DeviceStatus.current_a


def overview(call: Call, query: FleetQuery) -> Overview:
    fleet = _fleet(call.now, query)
    totals = _totals(call, fleet)
    wanted = _wanted_states(query)
    matching = sum(totals.states[state] for state in wanted)
    pages = max(1, -(-matching // query.per_page))
    page = min(query.page, pages)
    rank = fleet.selected_columns.rank
    chosen = fleet.where(rank.in_([_rank(state) for state in wanted]) if query.state else true())
    rows = call.session.execute(
        chosen.order_by(*_order(query, fleet)).offset((page - 1) * query.per_page).limit(query.per_page)
    ).all()
    trends = _trends(call, [row.pk for row in rows])
    soh_sigmas_pct = _soh_sigmas_pct(call, [row.pk for row in rows if row.soh_pct is not None])
    return Overview(
        totals=totals,
        sites=list_sites(call),
        matching=matching,
        page=page,
        pages=pages,
        packs=[
            PackSummary(
                **row._mapping,
                state=list(State)[row.rank],
                reason=_reason(row),
                soh_sigma_pct=soh_sigmas_pct.get(row.pk),
                soc_trend_pct=trends[row.pk],
            )
            for row in rows
        ],
    )


def list_sites(call: Call) -> list[str]:
    statement = select(Device.site).where(ENROLLED, Device.site != "").group_by(Device.site)
    return list(call.session.scalars(statement.order_by(Device.site)))


def count_new_alarms(call: Call) -> dict[str, int]:
    """By severity, those that are neither acknowledged nor shelved."""
    new = alarms.matching(call, alarms.AlarmFilter(state=alarms.StateFilter.UNACKNOWLEDGED)).order_by(None)
    counts = new.with_only_columns(Alarm.severity, func.count()).group_by(Alarm.severity)
    return dict(call.session.execute(counts).all())


def _rank(state: State) -> int:
    return list(State).index(state)


def _wanted_states(query: FleetQuery) -> list[State]:
    if query.state == "attention":
        return [State.CRITICAL, State.WARNING, State.OFFLINE]
    return [State(query.state)] if query.state else list(State)


def _fleet(now: datetime, query: FleetQuery) -> Select[*tuple[Any, ...]]:
    """A row for each pack that matches the search and the site."""
    refusals = (
        select(MessageProblem.device, func.max(MessageProblem.reason).label("reason"))
        .where(MessageProblem.refused, MessageProblem.last_at > now - REFUSALS_MATTER_FOR)
        .group_by(MessageProblem.device)
        .subquery()
    )
    errors = select(DeviceReport.device, DeviceReport.error).where(DeviceReport.error.is_not(None)).subquery()
    online, worst = is_online(now), _worst_alarms(now)
    rank = case(
        (worst.c.critical, _rank(State.CRITICAL)),
        (func.coalesce(worst.c.alarm, errors.c.error, refusals.c.reason).is_not(None), _rank(State.WARNING)),
        (DeviceStatus.device.is_(None), _rank(State.WAITING)),
        (~online, _rank(State.OFFLINE)),
        else_=_rank(State.OK),
    )
    mean_v = {name: mean_cell_v(name) for name in CHEMISTRIES}
    # What was learned from a reversed current means nothing.
    soh_pct = case((worst.c.reversed, None), else_=DeviceStatus.soh_pct)
    capacity_ah = case((worst.c.reversed, Device.capacity_ah), else_=DeviceStatus.capacity_ah)
    capacity_wh = capacity_ah * Device.cells * case(mean_v, value=Device.chemistry)
    shown = ("reading_ts", "seen_at", "soc_pct", "soc_sigma_pct", "charge_closed", "discharge_closed")
    statement = (
        with_state(now)
        .outerjoin(worst, worst.c.device == Device.pk)
        .outerjoin(errors, errors.c.device == Device.pk)
        .outerjoin(refusals, refusals.c.device == Device.pk)
        .with_only_columns(
            *(Device.pk, Device.id, Device.name, Device.site, Device.simulated),
            *(getattr(DeviceStatus, name) for name in shown),
            func.coalesce(Device.key_hash, Device.node, Device.broker).is_not(None).label("has_key"),
            online.label("online"),
            is_shunt().label("is_shunt"),
            func.coalesce(stale_from() <= now, False).label("stale"),
            soh_pct.label("soh_pct"),
            rank.label("rank"),
            POWER_W.label("power_w"),
            capacity_wh.label("capacity_wh"),
            worst.c.alarm,
            func.coalesce(worst.c.alarms, 0).label("alarms"),
            func.coalesce(worst.c.handled, False).label("handled"),
            errors.c.error,
            refusals.c.reason.label("refusal"),
        )
    )
    if query.site is not None:
        statement = statement.where(Device.site == query.site)
    if query.q:
        texts = (Device.id, Device.name, Device.site)
        statement = statement.where(or_(*(text.icontains(query.q, autoescape=True) for text in texts)))
    return statement


def _worst_alarms(now: datetime) -> Subquery:
    """For each pack with active alarms, the one to name: critical before warning, new before handled, then oldest.

    Being offline is a state of its own.
    """
    critical = Alarm.severity == Severity.CRITICAL
    handled = Alarm.acknowledged_at.is_not(None) | func.coalesce(Alarm.shelved_until > now, False)
    # What the BMS reports is mostly the echo of an alarm that says more, and what is estimated may follow from a
    # faulty sensor.
    estimated = Alarm.kind.in_((Kind.LOW_SOC, Kind.LOW_HEALTH, Kind.CELL_SELF_DISCHARGE, Kind.CELL_RESISTANCE))
    order = (critical.desc(), handled, Alarm.kind == Kind.BMS_FAULT, estimated, Alarm.id)
    return (
        select(
            Alarm.device,
            func.array_agg(aggregate_order_by(Alarm.message, *order))[1].label("alarm"),
            func.bool_or(critical).label("critical"),
            func.bool_and(handled).label("handled"),
            func.count().label("alarms"),
            func.bool_or((Alarm.kind == Kind.SENSOR_FAULT) & (Alarm.subject == "sign")).label("reversed"),
        )
        .where(OPEN, critical | (Alarm.kind != Kind.NODE_OFFLINE))
        .group_by(Alarm.device)
        .subquery()
    )


def _totals(call: Call, fleet: Select[*tuple[Any, ...]]) -> Totals:
    # With an offset the subquery stays one, so that `online` is worked out once for each pack.
    pack = fleet.offset(0).subquery().c
    keys = (pack.rank, pack.online, _bin(pack.soc_pct, SOC_BINS_PCT, "soc"), _bin(pack.soh_pct, SOH_BINS_PCT, "soh"))
    sums = {
        "stored_wh": pack.capacity_wh * pack.soc_pct / 100,
        "capacity_wh": pack.capacity_wh,
        "charging_w": func.greatest(pack.power_w, 0),
        "discharging_w": func.greatest(-pack.power_w, 0),
    }
    summed = (func.sum(value).filter(~pack.is_shunt).label(name) for name, value in sums.items())
    groups = call.session.execute(select(*keys, func.count().label("packs"), *summed).group_by(*keys)).all()
    online = [group for group in groups if group.online]

    def distribution(name: str, span_pct: tuple[int, int]) -> Distribution:
        packs = [0] * BINS
        for group in groups:
            if (index := getattr(group, name)) is not None:
                packs[min(max(index, 1), BINS) - 1] += group.packs
        return Distribution(from_pct=span_pct[0], step_pct=(span_pct[1] - span_pct[0]) / BINS, packs=packs)

    return Totals(
        packs=sum(group.packs for group in groups),
        online=sum(group.packs for group in online),
        states={state: sum(g.packs for g in groups if g.rank == rank) for rank, state in enumerate(State)},
        soc=distribution("soc", SOC_BINS_PCT),
        health=distribution("soh", SOH_BINS_PCT),
        **{name: sum(getattr(group, name) or 0 for group in online) for name in sums},
    )


def _bin(value_pct: ColumnElement[float], span_pct: tuple[int, int], name: str) -> ColumnElement[int]:
    return func.width_bucket(value_pct, *span_pct, BINS).label(name)


def _order(query: FleetQuery, fleet: Select[*tuple[Any, ...]]) -> list[ColumnElement[Any]]:
    keys: dict[str, list[Any]] = {
        "state": [fleet.selected_columns.rank, fleet.selected_columns.handled, func.lower(Device.name)],
        "name": [func.lower(Device.name)],
        "soc": [DeviceStatus.soc_pct],
        "health": [fleet.selected_columns.soh_pct],
        "power": [POWER_W],
        "age": [-func.date_part("epoch", DeviceStatus.reading_ts)],
    }
    return [(key.desc() if query.descending else key.asc()).nulls_last() for key in (*keys[query.sort], Device.pk)]


def _reason(row: Any) -> str:
    if row.alarm:
        return str(row.alarm)
    if row.error:
        return f"No estimate: {row.error}"
    if row.refusal:
        return f"Messages refused: {row.refusal}"
    if row.online and row.reading_ts:
        return "Its readings lag behind" if row.stale else ""
    if not row.has_key:
        return "Its key is revoked"
    if row.reading_ts:
        return "The node has stopped reporting" if row.seen_at else "It has only imported history"
    return "No reading yet"


def _soh_sigmas_pct(call: Call, pks: list[int]) -> dict[int, float]:
    """Reports are large, so only those of the packs on the page are opened."""
    rows = driver(call.session).execute(
        """
        SELECT pk, 100 * (report ->> 'capacity_sigma_ah')::float8 / capacity_ah
        FROM devices JOIN device_reports ON device = pk WHERE pk = ANY(%(pks)s) AND device = ANY(%(pks)s)
        """,
        {"pks": pks},
    )
    return dict(rows.fetchall())


def _trends(call: Call, pks: list[int]) -> dict[int, list[float | None]]:
    first_s = (call.now.timestamp() // TREND_STEP_S - TREND_POINTS + 1) * TREND_STEP_S
    rows = driver(call.session).execute(
        """
        SELECT device, floor((date_part('epoch', ts) - %(first_s)s) / %(step_s)s)::int AS step, avg(mean[%(soc)s])
        FROM rollups
        WHERE device = ANY(%(pks)s) AND width_s = %(width_s)s AND ts BETWEEN %(first)s AND %(now)s
            AND mean[%(soc)s] <> 'NaN'
        GROUP BY device, step
        """,
        {
            "pks": pks,
            "first_s": first_s,
            "first": from_unix(first_s),
            "now": call.now,
            "step_s": TREND_STEP_S,
            "width_s": WIDTHS_S[0],
            "soc": CHANNELS.index("soc_pct") + 1,
        },
        prepare=False,
    )
    trends: dict[int, list[float | None]] = {pk: [None] * TREND_POINTS for pk in pks}
    for pk, step, soc_pct in rows:
        trends[pk][step] = round(soc_pct, 1)
    return trends
