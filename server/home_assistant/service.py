"""Switching the publishing on and off, and Home Assistant's login on the broker."""

from typing import Annotated

from pydantic import StringConstraints
from sqlalchemy import func, select

from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.broker.base import DISCOVERY_ROOT, HOME_ASSISTANT_USER, JOINED
from packwatch.server.broker.keys import hash_key, new_key
from packwatch.server.errors import Conflict
from packwatch.server.home_assistant.models import Announced, Choice, home_assistant_choice
from packwatch.server.network import EVERY_ADDRESS
from packwatch.server.registry.brokers import find_broker
from packwatch.server.registry.schemas import DeviceId
from packwatch.server.schema import Input, Output
from packwatch.server.store.database import Lock, driver, lock_until_commit
from packwatch.server.store.notify import Channel, notify

AUDIT_TARGET = "home-assistant"

DiscoveryPrefix = Annotated[str, StringConstraints(max_length=64, pattern=r"^[A-Za-z0-9_-]+(/[A-Za-z0-9_-]+)*$")]


class HomeAssistantView(Output):
    enabled: bool
    discovery_prefix: str
    announced_devices: int
    """How many are on the broker now. It follows a change at about 100 devices a second."""
    needs_login: bool
    """False on a joined or another broker, where Home Assistant keeps the login that it has."""
    has_login: bool
    broker: str | None
    """The other broker on which Packwatch publishes; null for its own, or the joined one."""


class HomeAssistantChange(Input):
    """Only the keys that are given change."""

    enabled: bool | None = None
    """Switching off removes the devices from Home Assistant."""
    discovery_prefix: DiscoveryPrefix | None = None
    """As set in Home Assistant. It can differ from `homeassistant` only on a broker that is not Packwatch's."""
    broker: DeviceId | None = None
    """The id of Home Assistant's own broker, from `/brokers`. Null goes back to Packwatch's."""


class HomeAssistantLogin(Output):
    host: str | None
    """Null if the broker listens on every address of the server."""
    port: int
    tls: bool
    username: str
    password: str
    """Shown only this once."""


def get_home_assistant(call: Call) -> HomeAssistantView:
    choice = home_assistant_choice(call.session)
    return HomeAssistantView(
        enabled=choice.enabled,
        discovery_prefix=choice.discovery_prefix,
        announced_devices=call.session.scalar(select(func.count()).select_from(Announced)) or 0,
        needs_login=call.broker.kind != JOINED and choice.broker is None,
        broker=choice.broker,
        has_login=choice.key_hash is not None,
    )


def change_home_assistant(call: Call, change: HomeAssistantChange) -> HomeAssistantView:
    choice = _begin_change(call)
    values = change.model_dump(exclude_none=True)
    if "broker" in change.model_fields_set:
        values["broker"] = change.broker and find_broker(call.session, change.broker).id
    is_ours = call.broker.kind != JOINED and values.get("broker", choice.broker) is None
    if is_ours and values.setdefault("discovery_prefix", DISCOVERY_ROOT) != DISCOVERY_ROOT:
        raise Conflict(f"on Packwatch's own broker the prefix is {DISCOVERY_ROOT}, which devices are kept out of")
    if changed := {name: value for name, value in values.items() if getattr(choice, name) != value}:
        for name, value in changed.items():
            setattr(choice, name, value)
        audit.record(call, "home_assistant.change", AUDIT_TARGET, **changed)
        notify(driver(call.session), Channel.TASKS)
    return get_home_assistant(call)


def issue_login(call: Call) -> HomeAssistantLogin:
    """Replaces any earlier password, and drops a connection that uses it."""
    choice, broker = _begin_change(call), call.broker
    if broker.kind == JOINED:
        raise Conflict("this broker's logins are made by whoever runs it; Home Assistant can keep the one that it has")
    key = new_key()
    choice.key_hash = hash_key(key)
    audit.record(call, "home_assistant.login.issue", AUDIT_TARGET)
    call.session.flush()
    broker.grant(choice.logins(key))
    host = None if broker.host in EVERY_ADDRESS else broker.host
    return HomeAssistantLogin(host=host, port=broker.port, tls=broker.tls, username=HOME_ASSISTANT_USER, password=key)


def revoke_login(call: Call) -> None:
    _begin_change(call).key_hash = None
    audit.record(call, "home_assistant.login.revoke", AUDIT_TARGET)
    call.session.flush()
    call.broker.revoke([HOME_ASSISTANT_USER])


def _begin_change(call: Call) -> Choice:
    call.require(Role.ADMIN)
    lock_until_commit(call.session, Lock.DEVICES)  # which every change of the broker's logins holds
    return home_assistant_choice(call.session)
