"""Adding, changing and removing devices, and their keys."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec
from sqlalchemy import select
from sqlalchemy.orm import Session

from packwatch.devices.errors import PackwatchError
from packwatch.devices.profile import parse_profile
from packwatch.firmware_bridge.formats import FORMATS, NATIVE
from packwatch.firmware_bridge.formats.base import RELAYS, FormatError
from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.broker.base import Broker
from packwatch.server.broker.keys import hash_key, new_key
from packwatch.server.capacity_tests.models import cancel_running
from packwatch.server.control.models import start_control_afresh
from packwatch.server.control.policy import Window
from packwatch.server.enrolment import nodes
from packwatch.server.enrolment.schemas import EnrolledDevice, IssuedKey
from packwatch.server.enrolment.topics import check_topics
from packwatch.server.errors import Conflict, Invalid
from packwatch.server.estimation.methods import method_class
from packwatch.server.events.corrections import recompute, unlearn
from packwatch.server.fleet.schemas import DeviceDetail
from packwatch.server.fleet.views import get_device, view_of
from packwatch.server.home_assistant.models import home_assistant_choice
from packwatch.server.registry import shunts
from packwatch.server.registry.banks import leave_bank
from packwatch.server.registry.events import settings_hold_from
from packwatch.server.registry.models import ENROLLED, Device, begin_change, find_device, next_revision, profile_content
from packwatch.server.registry.schemas import Control, DeviceChange, NewDevice, ProfileContent
from packwatch.server.store.database import Lock, lock_until_commit

MAX_BULK = 10_000
CHANGED = "The pack's settings were changed."
PLACE = {"format", "topic_prefix", "node", "broker"}
WIRING = PLACE | {"format_options"}
NO_BEARING_ON_ESTIMATES = WIRING | {
    "name",
    "site",
    "control",
    "publish_estimate",
    "learn",
    "probe_names",
    "ignored_faults",
    "sleep_s",
    "equalise_v",
    *Window.__dataclass_fields__,
}
NO_BEARING_ON_FITS = NO_BEARING_ON_ESTIMATES | {"method", "compare", "initial_soc_pct"}


def enrol(call: Call, new: NewDevice) -> EnrolledDevice:
    return enrol_all(call, [new])[0]


def enrol_all(call: Call, news: Sequence[NewDevice]) -> list[EnrolledDevice]:
    """Enrol all of them or none. Their keys work once the call has committed."""
    call.require(Role.OPERATOR)
    if len(news) > MAX_BULK:
        raise Invalid(f"{len(news):,} devices are more than the {MAX_BULK:,} that can be enrolled at once")
    revision = next_revision(call.session)
    devices: list[Device] = []
    earlier: dict[str, Device] = {}
    for new in news:
        try:
            devices.append(_new_device(call, new, earlier))
            earlier[new.id] = devices[-1]
        except PackwatchError as error:
            raise Invalid(f"{new.id}: {error}" if len(news) > 1 else str(error)) from None
    _check_ids(call.session, [device.id for device in devices])
    nodes.check_sources(call.session, devices)
    check_topics(call.session, devices)
    keys = {device.id: new_key() for device in devices if not (device.node or device.broker)}
    for device in devices:
        device.key_hash, device.revision = hash_key(keys[device.id]) if device.id in keys else None, revision
        audit.record(call, "device.enrol", device.id, **_for_audit(device, ("chemistry", "cells", "capacity_ah")))
    call.session.add_all(devices)
    call.session.flush()
    for device in devices:
        shunts.check_shunt(call.session, device)
        _revise_shunts(call, revision, device.current_from)
    shared = {device.node for device in devices if device.node}
    for node_id in shared:
        nodes.forget_mix_up(call.session, node_id)
    packs = {*devices, *(pack for node_id in shared for pack in nodes.packs_of(call.session, node_id))}
    if logins := nodes.logins_of(sorted(packs, key=lambda pack: pack.pk), keys):
        call.broker.grant(logins)
    return [
        EnrolledDevice(**dict(view_of(device)), api_key=keys.get(device.id), mqtt=nodes.connection_of(call, device))
        for device in devices
    ]


def change_device(call: Call, device_id: str, change: DeviceChange) -> DeviceDetail:
    device = begin_change(call, device_id)
    values = change.model_dump(exclude_unset=True)
    for required in ("chemistry", "cells", "capacity_ah"):
        if required in values and values[required] is None:
            raise Invalid(f"{required} cannot be null")
    if "profile" in values:
        values["profile"] = _stored_profile(change.profile)
    if values.get("name") == "":
        values["name"] = device.id
    if WIRING & values.keys():
        values |= _changed_wiring(call, device, values)
    changed = [name for name, value in values.items() if getattr(device, name) != value]
    before = _for_audit(device, changed)
    old_login, old_prefix, old_shunt = device.node or device.id, device.topic_prefix, device.current_from
    for name in changed:
        setattr(device, name, values[name])
    _check_settings(device)
    if "current_from" in changed or "current_hold_s" in changed:
        shunts.check_shunt(call.session, device)
        _revise_shunts(call, device.revision, old_shunt, device.current_from)
    followers = _take_along(call, device, old_prefix) if PLACE.intersection(changed) else []
    nodes.check_sources(call.session, [device, *followers])
    if WIRING.intersection(changed):
        check_topics(call.session, [device, *followers])
        nodes.forget_mix_up(call.session, device.node or device.id)
    if changed:
        audit.record(call, "device.change", device.id, before=before, after=_for_audit(device, changed))
    if "control" in changed or WIRING.intersection(changed):
        start_control_afresh(call.session, device, call.now)
    if bearing := set(changed) - NO_BEARING_ON_FITS:
        unlearn(call, device, settings_hold_from(call.session, device.pk, bearing), bearing, CHANGED)
    elif "control" in changed:
        cancel_running(call.session, device.pk, call.now, CHANGED)
    if bearing := set(changed) - NO_BEARING_ON_ESTIMATES:
        recompute(call, device, settings_hold_from(call.session, device.pk, bearing))
    call.session.flush()
    if device.key_hash and (device.node or device.broker):
        _drop_key(call, device, "device.key.revoke")
    if PLACE.intersection(changed):
        _grant(call, {old_login, device.node or device.id})
    return get_device(call, device_id)


def rotate_key(call: Call, device_id: str) -> IssuedKey:
    device = begin_change(call, device_id)
    nodes.check_has_login(device)
    key = new_key()
    device.key_hash = hash_key(key)
    audit.record(call, "device.key.rotate", device.id)
    call.session.flush()
    _grant(call, {device.id}, {device.id: key})
    return IssuedKey(id=device.id, api_key=key, mqtt=nodes.connection_of(call, device))


def revoke_key(call: Call, device_id: str) -> None:
    device = begin_change(call, device_id)
    nodes.check_has_login(device)
    _drop_key(call, device, "device.key.revoke")


def remove_device(call: Call, device_id: str) -> None:
    """The id is free again at once; the worker erases the history afterwards."""
    call.require(Role.ADMIN)
    device = begin_change(call, device_id)
    if others := [pack.id for pack in nodes.packs_of(call.session, device.id) if pack is not device]:
        raise Conflict(f"{others[0]} shares the login of {device.id}; remove it first, or give it another node")
    if served := shunts.served_by(call.session, device.id):
        raise Conflict(f"{served} takes its current from {device.id}; clear its current_from first")
    if bank_id := leave_bank(call.session, device.pk):
        audit.record(call, "bank.leave", bank_id, device=device.id)
    _revise_shunts(call, device.revision, device.current_from)
    device.deleted_at = call.now
    _drop_key(call, device, "device.remove")
    _grant(call, {device.node} if device.node else ())


def restore_logins(session: Session, broker: Broker) -> list[str]:
    """Make the broker's logins match the database. Returns the devices that need a new key."""
    lock_until_commit(session, Lock.DEVICES)
    devices = session.scalars(select(Device).where(ENROLLED).order_by(Device.pk))
    return broker.reconcile(nodes.logins_of(devices) + home_assistant_choice(session).logins())


def _revise_shunts(call: Call, revision: int, *shunt_ids: str | None) -> None:
    """Have the worker read them again, to learn whose estimates their readings bear on."""
    for shunt_id in filter(None, shunt_ids):
        find_device(call.session, shunt_id).revision = revision


def _grant(call: Call, node_ids: Iterable[str], keys: Mapping[str, str] | None = None) -> None:
    """Give these nodes' logins the topics of the packs that they have now."""
    packs = [pack for node_id in node_ids for pack in nodes.packs_of(call.session, node_id)]
    if logins := nodes.logins_of(packs, keys):
        call.broker.grant(logins)


def _take_along(call: Call, device: Device, old_prefix: str) -> list[Device]:
    """The packs that share a node's login follow it to its new broker, and to its new prefix if they had the old."""
    followers = [pack for pack in nodes.packs_of(call.session, device.id) if pack is not device]
    if followers and device.node:
        raise Conflict(f"{followers[0].id} shares the login of {device.id}, which so cannot share another's")
    for pack in followers:
        if (pack.format, pack.topic_prefix) == (device.format, old_prefix):
            pack.topic_prefix = device.topic_prefix
        pack.broker, pack.revision = device.broker, device.revision
    return followers


def _drop_key(call: Call, device: Device, action: str) -> None:
    device.key_hash = None
    audit.record(call, action, device.id)
    call.session.flush()
    call.broker.revoke([device.id])


def _new_device(call: Call, new: NewDevice, earlier: Mapping[str, Device]) -> Device:
    wiring: dict[str, Any] = {"format": new.format, "topic_prefix": new.topic_prefix}
    if new.node:
        node = nodes.find_node(call.session, new.node, earlier)
        wiring |= nodes.inherited(node, new.model_dump(include=PLACE, exclude_unset=True))
    wiring |= _checked_wiring(new.id, wiring["format"], wiring["topic_prefix"], new.format_options)
    filled = {"name": new.name or new.id, "profile": _stored_profile(new.profile)}
    device = Device(**new.model_dump() | wiring | filled, created_at=call.now)
    _check_settings(device)
    return device


def _checked_wiring(device_id: str, name: str, prefix: str | None, options: dict[str, Any]) -> dict[str, Any]:
    entry = FORMATS[name]
    try:
        stored_options = msgspec.to_builtins(entry.parse_options(options))
        return {"topic_prefix": entry.checked_prefix(device_id, prefix), "format_options": stored_options}
    except FormatError as error:
        raise Invalid(str(error)) from None


def _changed_wiring(call: Call, device: Device, values: dict[str, Any]) -> dict[str, Any]:
    """A new format keeps the prefix if it can, and never the options."""
    name = values.get("format", device.format)
    same = name == device.format
    prefix = values.get("topic_prefix", device.topic_prefix)
    if not same and NATIVE in (name, device.format) and prefix == device.topic_prefix:
        prefix = None
    wiring = {"topic_prefix": prefix}
    if node_id := values.get("node", device.node):
        if node_id == device.id:
            raise Invalid("node: a pack cannot share its own login; leave it empty")
        given = {"format": name, "topic_prefix": prefix, "broker": values.get("broker")}
        wiring = nodes.inherited(nodes.find_node(call.session, node_id, {}), given)
    options = values.get("format_options", device.format_options if same else {})
    return wiring | _checked_wiring(device.id, name, wiring["topic_prefix"], options)


def _check_control(device: Device) -> None:
    entry = device.wire_format
    if device.control != Control.OFF and entry.no_commands:
        raise Invalid(f"control must be off with {entry.title}, which takes no commands: {entry.no_commands}")
    if device.control == Control.AUTOMATIC and (lacking := set(RELAYS) - set(device.relays)):
        raise Invalid(f"automatic control needs both relays; name the {lacking.pop()} relay in format_options")
    if device.publish_estimate and device.topic_prefix not in entry.roots(device.topic_prefix):
        raise Invalid(f"publish_estimate: {entry.title} has no topic on which to receive it")


def _stored_profile(content: ProfileContent | None) -> dict[str, Any] | None:
    return None if content is None else profile_content(parse_profile(content))


def _check_settings(device: Device) -> None:
    if device.soc_max_pct - device.soc_min_pct < 2 * device.soc_hysteresis_pct:
        raise Invalid("soc_max_pct must lie above soc_min_pct by at least twice soc_hysteresis_pct")
    if device.cells % (device.cells_per_block or 1):
        raise Invalid("cells must be a multiple of cells_per_block: four 12 V lead-acid blocks are 24 cells, 6 a block")
    if device.equalise_v and device.chemistry != "lead-acid":
        raise Invalid("equalise_v is for lead-acid only")
    if device.heater_a and not device.has_heater:
        raise Invalid("heater_a needs has_heater")
    if device.current_wrap_above_a is not None and device.current_wrap_above_a >= (device.current_wrap_a or 0):
        raise Invalid("current_wrap_above_a needs current_wrap_a, and must be less than that")
    _check_control(device)
    pack = device.pack()
    if pack.profile.chemistry != device.chemistry:
        raise Invalid(f"the profile is for {pack.profile.chemistry} cells, but the chemistry is {device.chemistry}")
    for method in {device.method, *device.compare} - {"aekf", "cc"}:
        method_class(method)(pack)  # it says so if it needs more than the profile has


def _check_ids(session: Session, ids: list[str]) -> None:
    if twice := [device_id for device_id, count in Counter(ids).items() if count > 1]:
        raise Invalid(f"the id {twice[0]} is given more than once")
    if taken := session.scalar(select(Device.id).where(Device.id.in_(ids), ENROLLED).limit(1)):
        raise Conflict(f"a device with the id {taken} is already enrolled")


def _for_audit(device: Device, names: Sequence[str]) -> dict[str, object]:
    return {name: device.given_profile.name if name == "profile" else getattr(device, name) for name in names}
