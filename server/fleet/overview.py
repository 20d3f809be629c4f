"""The fleet at a glance: totals, distributions, and one page of packs, worst first."""

import re
from typing import Any

from sqlalchemy import func, select

from packwatch.server.access.call import Call
from packwatch.server.alarms import service as alarms
from packwatch.server.alarms.models import Alarm
from packwatch.server.clock import from_unix
from packwatch.server.estimation.rollup import CHANNELS, WIDTHS_S
from packwatch.server.fleet import ranking
from packwatch.server.fleet.schemas import Distribution, FleetQuery, Overview, PackSummary, State, Totals
from packwatch.server.registry.models import ENROLLED, Device
from packwatch.server.store.database import driver

TREND_POINTS = 48
TREND_STEP_S = 1800
SUMS = ("stored_wh", "capacity_wh", "charging_w", "discharging_w")


def overview(call: Call, query: FleetQuery) -> Overview:
    wanted = _wanted_states(query)
    groups, pks = call.session.execute(
        ranking.totals_and_page(query.sort, query.descending, query.site is not None, bool(query.q)),
        {
            "now": call.now,
            "site": query.site,
            "text": "%" + re.sub(f"[%_{ranking.ESCAPE}]", rf"{ranking.ESCAPE}\g<0>", query.q) + "%",
            "ranks": [ranking.RANKS[state] for state in wanted],
            "offset": (query.page - 1) * query.per_page,
            "limit": query.per_page,
        },
    ).one()
    totals = _totals(groups or [])
    matching = sum(totals.states[state] for state in wanted)
    pages = max(1, -(-matching // query.per_page))
    if query.page > pages:
        return overview(call, query.model_copy(update={"page": pages}))
    packs = _summaries(call, pks)
    return Overview(totals=totals, sites=list_sites(call), matching=matching, page=query.page, pages=pages, packs=packs)


def list_sites(call: Call) -> list[str]:
    statement = select(Device.site).where(ENROLLED, Device.site != "").group_by(Device.site)
    return list(call.session.scalars(statement.order_by(Device.site)))


def count_new_alarms(call: Call) -> dict[str, int]:
    """By severity, those that are neither acknowledged nor shelved."""
    new = alarms.matching(call, alarms.AlarmFilter(state=alarms.StateFilter.UNACKNOWLEDGED)).order_by(None)
    counts = new.with_only_columns(Alarm.severity, func.count()).group_by(Alarm.severity)
    return dict(call.session.execute(counts).all())


def _wanted_states(query: FleetQuery) -> list[State]:
    if query.state == "attention":
        return [State.CRITICAL, State.WARNING, State.OFFLINE]
    return [State(query.state)] if query.state else list(State)


def _totals(groups: list[dict[str, Any]]) -> Totals:
    online = [group for group in groups if group["online"]]

    def distribution(name: str, span_pct: tuple[float, float]) -> Distribution:
        packs = [0] * ranking.BINS
        for group in groups:
            if (index := group[name]) is not None:
                packs[min(max(index, 1), len(packs)) - 1] += group["packs"]
        return Distribution(from_pct=span_pct[0], step_pct=(span_pct[1] - span_pct[0]) / len(packs), packs=packs)

    return Totals(
        packs=sum(group["packs"] for group in groups),
        online=sum(group["packs"] for group in online),
        states={state: sum(g["packs"] for g in groups if g["rank"] == rank) for state, rank in ranking.RANKS.items()},
        soc=distribution("soc", ranking.SOC_BINS_PCT),
        health=distribution("soh", ranking.SOH_BINS_PCT),
        **{name: sum(group[name] or 0 for group in online) for name in SUMS},
    )


def _summaries(call: Call, pks: list[int]) -> list[PackSummary]:
    rows = {row.pk: row for row in call.session.execute(ranking.details(), {"now": call.now, "pks": pks})}
    trends, states = _trends(call, pks), list(State)
    return [
        PackSummary(
            **row._mapping,
            state=states[row.rank],
            reason=_reason(row),
            alarms=len(row.messages or ()),
            soh_sigma_pct=None if row.soh_pct is None else row.sigma_pct,
            soc_trend_pct=trends[pk],
        )
        for pk in pks
        if (row := rows.get(pk))  # unless it has just been removed
    ]


def _reason(row: Any) -> str:
    if row.messages:
        return str(row.messages[0])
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


def _trends(call: Call, pks: list[int]) -> dict[int, list[float | None]]:
    first_s = (call.now.timestamp() // TREND_STEP_S - TREND_POINTS + 1) * TREND_STEP_S
    rows = driver(call.session).execute(
        """
        SELECT device, floor((date_part('epoch', ts) - %(first_s)s) / %(step_s)s)::int AS step,
            round(10 * avg(nullif(mean[%(soc)s], 'NaN'))) / 10
        FROM rollups
        WHERE device = ANY(%(pks)s) AND width_s = %(width_s)s AND ts BETWEEN %(first)s AND %(now)s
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
        binary=True,
    )
    trends: dict[int, list[float | None]] = {pk: [None] * TREND_POINTS for pk in pks}
    for pk, step, soc_pct in rows.fetchall():
        trends[pk][step] = soc_pct
    return trends
