"""What a corrected setting or an event makes untrue, for the device and for a pack whose current it measures."""

from collections.abc import Set
from datetime import datetime

from packwatch.server.access.call import Call
from packwatch.server.capacity_tests.models import cancel_running
from packwatch.server.learning.models import outdate_fits
from packwatch.server.registry.models import Device
from packwatch.server.registry.shunts import packs_measured_by
from packwatch.server.store import work
from packwatch.server.store.database import driver
from packwatch.server.store.horizon import start_afresh

OF_THE_CURRENT = {"current_sign", "current_scale", "current_offset_a", "current_wrap_a", "current_wrap_above_a"}


def unlearn(call: Call, device: Device, since: datetime | None, changed: Set[str], why: str) -> None:
    """Drop what was learned from the readings after that time, or from all, under settings that have changed."""
    outdate_fits(call.session, device.pk, since)
    start_afresh(driver(call.session), device.pk, since, device.capacity_ah, changed)
    cancel_running(call.session, device.pk, call.now, why)
    if changed & OF_THE_CURRENT and (pack := packs_measured_by(call.session, [device]).get(device.id)):
        pack.revision = device.revision
        unlearn(call, pack, since, {"current_from"}, "The calibration of the pack's shunt was changed.")
        recompute(call, pack, since)


def recompute(call: Call, device: Device, since: datetime | None) -> None:
    work.add(driver(call.session), {device.pk: work.Job(since.timestamp()) if since else work.Job()}, call.now)
