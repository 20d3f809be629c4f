"""Banks as callers see them. Each figure is worked out from the packs' when it is asked for."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from sqlalchemy import exists, select
from sqlalchemy.orm import Session

from packwatch.server.access.call import Call
from packwatch.server.banks import findings, members, sharing
from packwatch.server.banks.charge import Charge, assumed, carried, combined
from packwatch.server.banks.members import Member
from packwatch.server.banks.schemas import BankFinding, BankPackView, BankQuery, BankView, Counted, FreePack
from packwatch.server.estimation.usage import HOUR_S, IDLE_C
from packwatch.server.fleet.views import SUGGESTIONS
from packwatch.server.history.schemas import BinnedSpan
from packwatch.server.history.together import JointChart, joint_chart
from packwatch.server.registry.banks import Bank, BankPack, find_bank
from packwatch.server.registry.equipment import mean_cell_v
from packwatch.server.registry.models import ENROLLED, Device, find_device, freshness_s
from packwatch.server.registry.shunts import is_shunt
from packwatch.server.schema import Page, Paging, page_of

MAX_ON_A_PAGE = 50  # each goes through a day of its packs
LEAST_SHARED_C = 0.01  # the shares of a smaller current are mostly the sensors' errors

Counting = tuple[Counted, Charge]


def list_banks(call: Call, query: BankQuery) -> Page[BankView]:
    """In the order of their ids."""
    query = query.model_copy(update={"limit": min(query.limit, MAX_ON_A_PAGE)})
    statement = select(Bank).where(Bank.id > (query.after(str) or ""))
    if query.site is not None:
        at_site = exists().where(BankPack.bank == Bank.id, BankPack.device == Device.pk, Device.site == query.site)
        statement = statement.where(at_site)
    banks = call.session.scalars(statement.order_by(Bank.id).limit(query.limit + 1)).all()
    return page_of(banks, query, lambda bank: bank.id, lambda bank: view_of(call.session, bank, call.now))


def get_bank(call: Call, bank_id: str) -> BankView:
    return view_of(call.session, find_bank(call.session, bank_id), call.now)


def low_shares_of(call: Call, device_id: str) -> list[BankFinding]:
    """What its bank has found about how a pack takes its share."""
    member = call.session.get(BankPack, find_device(call.session, device_id).pk)
    found = get_bank(call, member.bank).findings if member else []
    return [finding for finding in found if (finding.code, finding.device) == ("low_share", device_id)]


def chart(call: Call, bank_id: str, query: BinnedSpan) -> JointChart:
    return joint_chart(call, members.packs_of(call.session, find_bank(call.session, bank_id).id), query)


def free_packs(call: Call, sites: Sequence[str] = ()) -> Page[FreePack]:
    """Some that could join a bank, to suggest in a form. Those at these sites come first."""
    statement = select(Device).where(ENROLLED, ~is_shunt(), ~exists().where(BankPack.device == Device.pk))
    ordered = statement.order_by(Device.site.not_in(sites), Device.site, Device.id).limit(SUGGESTIONS + 1)
    packs = call.session.scalars(ordered).all()
    return page_of(packs, Paging(limit=SUGGESTIONS), lambda pack: pack.id, FreePack.model_validate)


def view_of(session: Session, bank: Bank, now: datetime) -> BankView:
    packs, shunt = members.members_of(session, bank, now)
    newest = max((pack.reading_ts for pack in packs if pack.reading_ts), default=None)
    countings = _count(session, packs, now)
    charges = [charge for _, charge in countings]
    whole = combined(charges) if charges else None
    day = members.day_of(session, packs, shunt, newest or now)
    shared = sharing.judge(day.periods)
    counted = [countings[index][0] if countings else None for index in range(len(packs))]
    sources = [shunt] if shunt and shunt.current_a is not None else packs
    current_a, recent_a = _sum([each.current_a for each in sources]), _sum([each.recent_a for each in sources])
    recent_a = None if current_a is None else recent_a
    voltages_v = [pack.pack_v for pack in packs if pack.pack_v is not None]
    pack_v = statistics.median(voltages_v) if voltages_v else shunt.pack_v if shunt else None
    energies_wh = [pack.capacity_ah * pack.device.cells * mean_cell_v(pack.device.chemistry) for pack in packs]
    stored_wh = sum(wh * charge.soc_pct / 100 for wh, charge in zip(energies_wh, charges, strict=False))
    return BankView(
        id=bank.id,
        name=bank.name,
        devices=[pack.device.id for pack in packs],
        current_from=bank.current_from,
        sites=sorted({pack.device.site for pack in packs} - {""}),
        created_at=bank.created_at,
        online=any(pack.live for pack in packs),
        complete=all(pack.live and how is Counted.ESTIMATED for pack, how in zip(packs, counted, strict=True)),
        estimated_at=newest if whole else None,
        soc_pct=whole.soc_pct if whole else None,
        soc_sigma_pct=whole.soc_sigma_pct if whole else None,
        capacity_ah=sum(pack.capacity_ah for pack in packs),
        rated_capacity_ah=sum(pack.device.capacity_ah for pack in packs),
        stored_wh=stored_wh if whole else None,
        capacity_wh=sum(energies_wh),
        pack_v=pack_v,
        current_a=current_a,
        power_w=None if current_a is None or pack_v is None else current_a * pack_v,
        recent_current_a=recent_a,
        time_to_empty_s=_time_left_s(packs, charges, "discharge", current_a, recent_a),
        time_to_full_s=_time_left_s(packs, charges, "charge", current_a, recent_a),
        compared_s=shared.loaded_s,
        packs=_pack_views(packs, countings, shared.shares_pct),
        findings=findings.diagnose(packs, counted, shunt, day, shared),
    )


def _count(session: Session, packs: Sequence[Member], now: datetime) -> list[Counting]:
    """How each pack counts towards the bank's charge. Empty if none has an estimate."""
    known = [(pack, charge, at) for pack in packs if (charge := pack.charge) and (at := pack.reading_ts)]
    if not known:
        return []
    newest = max(at for _, _, at in known)
    # With no live pack, the bank is shown as it was at its newest reading.
    leading = [(pack, charge) for pack, charge, _ in known if pack.live] or [
        (pack, charge)
        for pack, charge, at in known
        if (newest - at).total_seconds() <= freshness_s(pack.status.period_s if pack.status else None)
    ]
    countings = {pack.device.pk: (Counted.ESTIMATED, charge) for pack, charge in leading}
    for pack, last, at in known:
        if pack.device.pk not in countings and (moved_pct := _moved_pct(session, leading, at)) is not None:
            silent_s = max((min(newest, now) - at).total_seconds(), 0.0)
            countings[pack.device.pk] = Counted.CARRIED, carried(last, moved_pct, silent_s)
    others = combined([charge for _, charge in leading])
    return [countings.get(pack.device.pk, (Counted.ASSUMED, assumed(others, pack.capacity_ah))) for pack in packs]


def _moved_pct(session: Session, packs: Sequence[tuple[Member, Charge]], since: datetime) -> float | None:
    """How far these packs' charge has moved. None if none of them had an estimate then."""
    before_pct = members.socs_at(session, [pack for pack, _ in packs], since)
    moves = [
        replace(charge, soc_pct=charge.soc_pct - before_pct[pack.device.pk])
        for pack, charge in packs
        if pack.device.pk in before_pct
    ]
    return combined(moves).soc_pct if moves else None


def _sum(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) if len(known) == len(values) else None


def _time_left_s(
    packs: Sequence[Member], charges: Sequence[Charge], relay: str, current_a: float | None, recent_a: float | None
) -> float | None:
    """While the current flows, and has lately flowed, in the direction of that relay."""
    way, idle_a = 1 if relay == "charge" else -1, IDLE_C * sum(pack.capacity_ah for pack in packs)
    if current_a is None or recent_a is None or min(way * current_a, way * recent_a) <= idle_a:
        return None
    if not any(pack.live and pack.charge for pack in packs):
        return None
    left_ah = [
        (100 - charge.soc_pct if way > 0 else charge.soc_pct) / 100 * (pack.usable_ah or pack.capacity_ah)
        for pack, charge in zip(packs, charges, strict=True)
        if not pack.is_open(relay)
    ]
    return sum(left_ah) / abs(recent_a) * HOUR_S if left_ah else None


def _pack_views(
    packs: Sequence[Member], countings: Sequence[Counting], day_shares_pct: Sequence[float | None]
) -> list[BankPackView]:
    capacity_ah, total_a = sum(pack.capacity_ah for pack in packs), _sum([pack.current_a for pack in packs]) or 0.0
    is_loaded = abs(total_a) >= LEAST_SHARED_C * capacity_ah
    return [
        BankPackView(
            id=pack.device.id,
            name=pack.device.name,
            live=pack.live,
            reading_ts=pack.reading_ts,
            counted=countings[index][0] if countings else None,
            soc_pct=countings[index][1].soc_pct if countings else None,
            soc_sigma_pct=countings[index][1].soc_sigma_pct if countings else None,
            capacity_ah=pack.capacity_ah,
            capacity_share_pct=100 * pack.capacity_ah / capacity_ah,
            current_a=pack.current_a,
            pack_v=pack.pack_v,
            current_share_pct=100 * (pack.current_a or 0.0) / total_a if is_loaded else None,
            day_share_pct=day_shares_pct[index],
            charge_closed=pack.status.charge_closed if pack.status else None,
            discharge_closed=pack.status.discharge_closed if pack.status else None,
        )
        for index, pack in enumerate(packs)
    ]
