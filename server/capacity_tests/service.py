"""Starting, following and cancelling a capacity test."""

from datetime import datetime, timedelta

import msgspec
from pydantic import StrictBool
from sqlalchemy import BigInteger, literal, select

from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.alarms.models import RuleSet, open_conditions
from packwatch.server.capacity_tests.models import CapacityTest, end_voltage, running_tests
from packwatch.server.capacity_tests.progress import EMPTY_PCT, LOW_PCT, Progress
from packwatch.server.clock import from_unix
from packwatch.server.control.capacity_steps import RUNNING, Step
from packwatch.server.control.policy import protections
from packwatch.server.errors import Conflict, Invalid, NotFound
from packwatch.server.registry.models import Device, DeviceStatus, begin_change, find_device
from packwatch.server.registry.schemas import Control
from packwatch.server.schema import MAX_ROW_ID, Input, Output, Page, Paging, page_of

TIME_LIMIT, TIME_LIMIT_WITH_WINDOW = timedelta(days=30), timedelta(days=7)
CONSEQUENCE = (
    "the pack is charged to full, and then not charged until its loads have emptied it; "
    "they then lose their supply until it is back in its window, and it is charged to full once more"
)


class NewTest(Input):
    open_window: StrictBool = False
    """Under automatic control: let it leave the SOC window for this one cycle. The protections still act."""
    confirm: StrictBool = False
    """Needed with `open_window`, since the loads lose their supply when the pack is empty."""


class CellShareView(Output):
    cell: int
    full_v: float | None
    end_v: float | None
    capacity_ah: float | None
    """The result for the smallest cell, and for the others more, in the proportions that the estimator has learned."""
    share_pct: float | None
    """Of the mean cell's capacity."""


class ResultView(Output):
    full_at: datetime
    empty_at: datetime
    charge_ah: float
    """Counted between the two, without the sensor's offset."""
    depth_pct: float
    capacity_ah: float
    sigma_ah: float
    health_pct: float
    current_a: float
    temperature_c: float | None
    lowest_cell: int | None
    """At the end of the discharge."""
    cells: list[CellShareView]


class CapacityTestView(Output):
    id: int
    step: Step
    instruction: str
    """What to do now."""
    note: str
    """Why the test started again, or ended early."""
    progress_pct: float | None
    """Of the running step."""
    drawn_ah: float
    opens_window: bool
    actor: str
    started_at: datetime
    expires_at: datetime
    ended_at: datetime | None
    result: ResultView | None
    """There from the end of the discharge on; the recharge narrows it."""


def start_test(call: Call, device_id: str, new: NewTest) -> CapacityTestView:
    device = begin_change(call, device_id)
    status = call.session.get(DeviceStatus, device.pk)
    if status is None or status.current_a is None:
        raise Conflict(f"a capacity test counts the current, and {device.id} reports none")
    if running := running_tests(call.session, [device.pk], lock=True).get(device.pk):
        if running.expires_at > call.now:
            raise Conflict(f"{device.id} has a test running already; cancel that first")
        running.end(Step.EXPIRED, running.expires_at)
        call.session.flush()
    if new.open_window:
        _check_window_may_open(call, device, new)
    test = CapacityTest(
        device=device.pk,
        actor=str(call.actor),
        opens_window=new.open_window,
        started_at=call.now,
        expires_at=call.now + (TIME_LIMIT_WITH_WINDOW if new.open_window else TIME_LIMIT),
        progress=msgspec.to_builtins(Progress(last_s=call.now.timestamp())),
    )
    call.session.add(test)
    call.session.flush()
    audit.record(call, "capacity_test.start", device.id, id=test.id, opens_window=test.opens_window)
    return _view(call, device, test)


def cancel_test(call: Call, device_id: str, test_id: int) -> CapacityTestView:
    """Automatic control keeps its window again from the next reading on."""
    device = begin_change(call, device_id)
    test = _find(call, device, test_id)
    call.session.refresh(test, with_for_update=True)
    if test.ended_at or test.expires_at <= call.now:
        raise Conflict(f"test {test_id} has ended already")
    test.end(Step.CANCELLED, call.now, f"Cancelled by {call.actor.name}.")
    audit.record(call, "capacity_test.cancel", device.id, id=test.id)
    return _view(call, device, test)


def get_test(call: Call, device_id: str, test_id: int) -> CapacityTestView:
    device = find_device(call.session, device_id)
    return _view(call, device, _find(call, device, test_id))


def list_tests(call: Call, device_id: str, paging: Paging) -> Page[CapacityTestView]:
    """Newest first."""
    device = find_device(call.session, device_id)
    before = literal(paging.after(int) or MAX_ROW_ID, BigInteger)
    statement = select(CapacityTest).where(CapacityTest.device == device.pk, CapacityTest.id < before)
    tests = call.session.scalars(statement.order_by(CapacityTest.id.desc()).limit(paging.limit + 1)).all()
    return page_of(tests, paging, lambda test: test.id, lambda test: _view(call, device, test))


def _check_window_may_open(call: Call, device: Device, new: NewTest) -> None:
    if device.control != Control.AUTOMATIC:
        raise Conflict(f"{device.id} is not under automatic control, so it has no window to open")
    if not new.confirm:
        raise Invalid(f"confirm: it must be true, because {CONSEQUENCE}")
    for condition in protections(open_conditions(call.session, [device.pk])[device.pk].values()).values():
        raise Conflict(f"the window stays as it is while a protection acts: {condition.message}")


def _find(call: Call, device: Device, test_id: int) -> CapacityTest:
    test = call.session.get(CapacityTest, test_id) if 0 < test_id <= MAX_ROW_ID else None
    if test is None or test.device != device.pk:
        raise NotFound(f"{device.id} has no capacity test number {test_id}")
    return test


def _view(call: Call, device: Device, test: CapacityTest) -> CapacityTestView:
    progress = msgspec.convert(test.progress, Progress)
    step, ended_at, result = progress.step, test.ended_at, progress.result
    if step in RUNNING and test.expires_at <= call.now:  # even if no reading has come to say so
        step, ended_at = Step.EXPIRED, test.expires_at
    status = call.session.get(DeviceStatus, device.pk) if step in RUNNING else None
    soc_pct = status.soc_pct if status else None
    if soc_pct is not None and step is Step.DISCHARGE:
        soc_pct = min(100 * (100 - soc_pct) / (100 - EMPTY_PCT), 100)
    times = {"full_at": from_unix(result.start_s), "empty_at": from_unix(result.end_s)} if result else {}
    return CapacityTestView(
        **{name: getattr(test, name) for name in ("id", "opens_window", "actor", "started_at", "expires_at")},
        step=step,
        instruction=_instruction(call, device, test, step),
        note=progress.note,
        progress_pct=soc_pct,
        drawn_ah=max(progress.drawn_ah, 0.0),
        ended_at=ended_at,
        result=ResultView.model_validate(msgspec.to_builtins(result) | times) if result else None,
    )


def _instruction(call: Call, device: Device, test: CapacityTest, step: Step) -> str:
    if step not in RUNNING:
        ending = {Step.DONE: "is done", Step.CANCELLED: "was ended early", Step.EXPIRED: "was not finished in time"}
        return f"The test {ending[step]}{'' if test.progress['result'] else ', and has no result'}."
    if step is not Step.DISCHARGE:
        words = "Charge the pack until it is full, and leave the charger on for half an hour more."
        if step is Step.RECHARGE:
            words += " That shows the current sensor's offset, and so narrows the result."
        automatic = "Automatic control keeps the charge relay closed."
    else:
        end_v = end_voltage(device.pack(), RuleSet(call.session, [device.pk]).rules_of(device))
        words = (
            f"Let the loads draw the pack down to {EMPTY_PCT:g}%, or until a cell is at {end_v:g} V. If they stop "
            f"sooner, but below {LOW_PCT:g}%, that ends this step too."
        )
        automatic = "Automatic control keeps the charge relay open and the discharge relay closed."
    if test.opens_window:
        return f"{words} {automatic}"
    if device.control == Control.AUTOMATIC:
        return f"{words} Automatic control keeps its window, so you have to override it."
    return words
