"""Devices as callers see them: settings, present state and the newest reading."""

from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import delete, select

from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.fleet.schemas import DeviceDetail, DeviceQuery, DeviceView, ProblemView
from packwatch.server.history.lists import latest_readings
from packwatch.server.history.schemas import ReadingView
from packwatch.server.registry.banks import Bank, BankPack
from packwatch.server.registry.models import (
    ENROLLED,
    ClockSkew,
    Device,
    DeviceReport,
    DeviceStatus,
    MessageProblem,
    find_device,
    with_state,
)
from packwatch.server.schema import Page, page_of
from packwatch.server.store import work
from packwatch.server.store.database import among, driver
from packwatch.server.store.horizon import kept_from

SHUNT_LAG = timedelta(seconds=10)
SUGGESTIONS = 100
SETTINGS = [name for name in DeviceView.model_fields if hasattr(Device, name)]
FROM_STATUS = {
    "seen_at": "seen_at",
    "period_s": "period_s",
    "estimated_at": "reading_ts",
    "soc_pct": "soc_pct",
    "soc_sigma_pct": "soc_sigma_pct",
    "cc_soc_pct": "cc_soc_pct",
    "soh_pct": "soh_pct",
    "learned_capacity_ah": "capacity_ah",
}


def view_of(
    device: Device,
    status: DeviceStatus | None = None,
    online: bool = False,
    latest: ReadingView | None = None,
    skew_s: float | None = None,
) -> DeviceView:
    values: dict[str, Any] = {name: getattr(device, name) for name in SETTINGS}
    values |= {name: status and getattr(status, column) for name, column in FROM_STATUS.items()}
    return DeviceView(
        **values,
        has_key=device.key_hash is not None,
        has_profile=bool(device.profile),
        online=online,
        latest=latest,
        clock_skew_s=skew_s,
    )


def list_devices(call: Call, query: DeviceQuery) -> Page[DeviceView]:
    """In the order of their ids."""
    statement = with_state(call.now).where(Device.id > (query.after(str) or ""))
    if query.site is not None:
        statement = statement.where(Device.site == query.site)
    rows = call.session.execute(statement.order_by(Device.id).limit(query.limit + 1)).all()
    latest = latest_readings(call.session, [(device, status) for device, status, _ in rows])
    skews_s = _skews_s(call, [device.pk for device, _, _ in rows])
    return page_of(
        rows,
        query,
        lambda row: row[0].id,
        lambda row: view_of(row[0], row[1], row[2], latest.get(row[0].pk), skews_s.get(row[0].pk)),
    )


def get_device(call: Call, device_id: str) -> DeviceDetail:
    session = call.session
    pk = find_device(session, device_id).pk
    device, status, online = session.execute(with_state(call.now).where(Device.pk == pk)).one()
    report = session.get(DeviceReport, pk)
    problems = session.scalars(
        select(MessageProblem).where(MessageProblem.device == pk).order_by(MessageProblem.last_at.desc())
    ).all()
    latest = latest_readings(session, [(device, status)]).get(pk)
    return DeviceDetail(
        **dict(view_of(device, status, online, latest, _skews_s(call, [pk]).get(pk))),
        report=report.report if report else None,
        estimation_error=report.error if report else None,
        recomputing=status is not None and work.reaches_back(driver(session), pk, _settled(device, status)),
        refused_messages=sum(problem.count for problem in problems if problem.refused),
        problems=[ProblemView.model_validate(problem) for problem in problems],
        corrections_reach_back_to=kept_from(driver(session), pk),
        bank=session.scalar(select(BankPack.bank).where(BankPack.device == pk)),
        shunt_of_pack=session.scalar(select(Device.id).where(ENROLLED, Device.current_from == device.id)),
        shunt_of_bank=session.scalar(select(Bank.id).where(Bank.current_from == device.id)),
    )


def ids_near(call: Call, device_id: str) -> list[str]:
    """Some other devices to suggest in a form, those of the same site first."""
    device = find_device(call.session, device_id)
    others = select(Device.id).where(ENROLLED, Device.pk != device.pk)
    return list(call.session.scalars(others.order_by(Device.site != device.site, Device.id).limit(SUGGESTIONS)))


def _settled(device: Device, status: DeviceStatus) -> datetime:
    """The newest readings are estimated again whenever the shunt's come a moment after them."""
    return status.reading_ts - SHUNT_LAG if device.current_from else status.reading_ts


def _skews_s(call: Call, pks: list[int]) -> dict[int, float]:
    statement = select(ClockSkew.device, ClockSkew.skew_s).where(among(ClockSkew.device, pks))
    return dict(call.session.execute(statement).all())


def clear_problems(call: Call, device_id: str) -> None:
    """Start counting the device's message problems from nothing, once their cause is mended."""
    call.require(Role.OPERATOR)
    device = find_device(call.session, device_id)
    call.session.execute(delete(MessageProblem).where(MessageProblem.device == device.pk))
    audit.record(call, "device.problems.clear", device.id)
