"""What the worker keeps in memory about its devices. All of it can be read again from the database."""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
from sqlalchemy import Text, cast, func, select
from sqlalchemy.orm import Session

from packwatch.devices.errors import PackwatchError
from packwatch.server.alarms.device_alarms import DeviceAlarms
from packwatch.server.alarms.models import RuleSet, open_conditions
from packwatch.server.capacity_tests.models import running_tests
from packwatch.server.capacity_tests.progress import RunningTest
from packwatch.server.control.automatic import Controller, load_controllers
from packwatch.server.estimation.screen import Screen
from packwatch.server.learning.models import Fit, FitState
from packwatch.server.registry.events import events_of
from packwatch.server.registry.models import ENROLLED, Device, DeviceStatus
from packwatch.server.registry.shunts import packs_measured_by, shunts_of
from packwatch.server.store.database import among, driver
from packwatch.server.worker.presence import Presence
from packwatch.server.worker.setup import Setup
from packwatch.server.worker.tracker import Tracker


@dataclass(slots=True)
class CachedDevice:
    setup: Setup
    alarms: DeviceAlarms
    controller: Controller | None  # under automatic control
    newest_s: float = -math.inf  # the newest reading that any worker has looked at
    presence: Presence = field(default_factory=Presence)
    tracker: Tracker | None = None
    late_tracker: Tracker | None = None  # of readings behind retention's horizon
    test: RunningTest | None = None
    reported_s: float = -math.inf  # the newest reading in its last report
    behind: bool = False  # its last pass left readings over
    standby: Screen | None = None  # screens new readings while the tracker replays old ones


class DeviceCache:
    def __init__(self) -> None:
        self.devices: dict[int, CachedDevice] = {}
        self._revision: int | None = None

    def update(self, session: Session, wanted: Collection[int], now: datetime) -> dict[int, str]:
        """Forget devices whose settings changed, and load the wanted ones. Returns why some cannot be loaded."""
        if self._revision is None:
            self._revision = session.scalar(select(func.max(Device.revision))) or 0
        changed = driver(session).execute("SELECT pk, revision FROM devices WHERE revision > %s", (self._revision,))
        for pk, revision in changed:
            self.devices.pop(pk, None)
            self._revision = max(self._revision, revision)
        missing = [pk for pk in wanted if pk not in self.devices]
        if not missing:
            return {}
        rows = session.execute(
            select(Device, DeviceStatus)
            .outerjoin(DeviceStatus, DeviceStatus.device == Device.pk)
            .where(ENROLLED, among(Device.pk, missing))
            .order_by(Device.pk)
        ).all()
        fits, controllers = (
            _applied_fits(session, missing),
            load_controllers(session, [device for device, _ in rows], now),
        )
        events, tests = events_of(session, missing), running_tests(session, missing)
        rule_set, conditions = RuleSet(session, missing), open_conditions(session, missing)
        saved = driver(session).execute("SELECT device, state FROM alarm_timers WHERE device = ANY(%s)", (missing,))
        timers = {pk: np.frombuffer(state, "<f8") for pk, state in saved}
        devices = [device for device, _ in rows]
        shunts, measured = shunts_of(session, devices), packs_measured_by(session, devices)
        failures = {}
        for device, status in rows:
            pk = device.pk
            try:
                setup = Setup.of(device, fits[pk], events[pk], shunts.get(pk), measured.get(device.id))
            except PackwatchError as error:
                failures[pk] = str(error)
                continue
            alarms = DeviceAlarms(device, rule_set.rules_of(device), conditions[pk].values(), timers.get(pk))
            cached = self.devices[pk] = CachedDevice(setup, alarms, controllers.get(pk))
            if pk in tests:
                cached.test = tests[pk].resumed(setup.pack, alarms.rules)
            if status:
                cached.newest_s = status.reading_ts.timestamp()
                cached.presence = _presence(status)
        return failures

    def follow_step(self, step_s: float) -> None:
        """The server's clock has stepped."""
        for cached in self.devices.values():
            cached.presence.follow_step(step_s)
            if cached.controller:
                overrides = cached.controller.overrides.items()
                cached.controller.overrides = {relay: replace(o, until_s=o.until_s + step_s) for relay, o in overrides}


def _presence(status: DeviceStatus) -> Presence:
    newest_s, live_s = status.reading_ts.timestamp(), (status.live_at or status.reading_ts).timestamp()
    seen_s = status.seen_at.timestamp() if status.seen_at else math.nan
    return Presence(seen_s, status.period_s or math.nan, live_s, live_s - newest_s, newest_s)


def _applied_fits(session: Session, devices: list[int]) -> dict[int, list[tuple[float, str]]]:
    fits = defaultdict(list)
    statement = select(Fit.device, Fit.applies_after, cast(Fit.profile, Text)).order_by(Fit.id)
    for pk, after, profile in session.execute(
        statement.where(among(Fit.device, devices), Fit.state == FitState.APPLIED)
    ):
        fits[pk].append((after.timestamp(), profile))
    return fits
