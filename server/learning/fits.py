"""What operators can see of a device's fits, and do about them."""

from datetime import datetime

from sqlalchemy import BigInteger, literal, select, update
from sqlalchemy.orm import Session

from packwatch.devices.profile import Profile, parse_profile
from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.errors import Conflict, NotFound
from packwatch.server.learning.models import Fit, FitAttempt, FitState
from packwatch.server.registry.event_kinds import EventKind
from packwatch.server.registry.events import latest
from packwatch.server.registry.models import Device, begin_change, find_device
from packwatch.server.schema import MAX_ROW_ID, Output, Page, Paging, page_of
from packwatch.server.store import work
from packwatch.server.store.database import driver


class FitView(Output):
    id: int
    kind: str
    """`profile` or `compensators`."""
    state: FitState
    created_at: datetime
    applies_after: datetime
    """It serves the readings after this time."""
    error_before: float
    """With the profile that was in use, on history held back from the fit where there was enough."""
    error_after: float
    error_unit: str
    """`mV` per cell, or `points` of SOC."""
    note: str


class Learning(Output):
    tried_at: datetime | None = None
    due_at: datetime | None = None
    """The next attempt, if there are new readings by then."""
    note: str = "No fit has been tried yet."


def profile_in_use(session: Session, device: Device) -> Profile:
    """The fits of a pack that was replaced stay applied, but only for its own history."""
    newest = select(Fit.profile).where(Fit.device == device.pk, Fit.state == FitState.APPLIED).order_by(Fit.id.desc())
    if replaced := latest(session, device.pk, EventKind.PACK_REPLACED):
        newest = newest.where(Fit.applies_after > replaced)
    content = session.scalar(newest.limit(1))
    return parse_profile(content) if content else device.given_profile


def list_fits(call: Call, device_id: str, paging: Paging) -> Page[FitView]:
    """Newest first."""
    device = find_device(call.session, device_id)
    before = literal(paging.after(int) or MAX_ROW_ID, BigInteger)
    statement = select(Fit).where(Fit.device == device.pk, Fit.id < before).order_by(Fit.id.desc())
    fits = call.session.scalars(statement.limit(paging.limit + 1)).all()
    return page_of(fits, paging, lambda fit: fit.id, FitView.model_validate)


def get_profile(call: Call, device_id: str, fit_id: int | None = None) -> Profile:
    """That of one fit, or else the one in use now."""
    device = find_device(call.session, device_id)
    return (
        profile_in_use(call.session, device) if fit_id is None else parse_profile(_find(call, device, fit_id).profile)
    )


def get_learning(call: Call, device_id: str) -> Learning:
    attempt = call.session.get(FitAttempt, find_device(call.session, device_id).pk)
    return Learning.model_validate(attempt) if attempt else Learning()


def request_fit(call: Call, device_id: str) -> Learning:
    """Have the worker try within some seconds."""
    call.require(Role.OPERATOR)
    device = find_device(call.session, device_id)
    attempt = FitAttempt(device=device.pk, due_at=call.now, reading_ts=None, note="A fit has been asked for.")
    audit.record(call, "fit.request", device.id)
    return Learning.model_validate(call.session.merge(attempt))


def roll_back(call: Call, device_id: str, fit_id: int) -> FitView:
    """Withdraw a fit, and the later ones that were built on it, and recompute from where it began to serve."""
    device = begin_change(call, device_id)
    fit = _find(call, device, fit_id)
    if fit.state != FitState.APPLIED:
        raise Conflict(f"fit {fit_id} is {fit.state.replace('_', ' ')}, so there is nothing to roll back")
    since = (Fit.device == device.pk) & (Fit.state == FitState.APPLIED) & (Fit.id >= fit.id)
    call.session.execute(update(Fit).where(since).values(state=FitState.ROLLED_BACK))
    work.add(driver(call.session), {device.pk: work.Job(fit.applies_after.timestamp())}, call.now)
    audit.record(call, "fit.roll_back", device.id, fit=fit.id)
    return FitView.model_validate(fit)


def _find(call: Call, device: Device, fit_id: int) -> Fit:
    fit = call.session.get(Fit, fit_id) if 0 < fit_id <= MAX_ROW_ID else None
    if fit is None or fit.device != device.pk:
        raise NotFound(f"{device.id} has no fit number {fit_id}")
    return fit
