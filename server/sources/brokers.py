"""Adding, changing and removing other brokers. Their passwords go in, and never come out."""

import re
import ssl
from datetime import datetime, timedelta
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, StringConstraints
from sqlalchemy import delete, func, select

from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.broker.client import DEFAULT_PORTS, tls_context_for
from packwatch.server.discovery.models import SeenPack
from packwatch.server.errors import Conflict, Invalid
from packwatch.server.home_assistant.models import home_assistant_choice
from packwatch.server.registry.brokers import BrokerState, OtherBroker, find_broker
from packwatch.server.registry.models import ENROLLED, Device
from packwatch.server.registry.schemas import DeviceId
from packwatch.server.schema import Input, Label, Output
from packwatch.server.store.database import Lock, lock_until_commit

MAX_BROKERS = 64
STATE_HOLDS = timedelta(seconds=30)
# Changing one of these could hand the stored password to someone else.
WHERE_THE_PASSWORD_GOES = {"host", "port", "tls", "verify_certificate", "ca_certificate"}


def _host(text: str) -> str:
    if not re.fullmatch(r"[\w-]{1,63}(\.[\w-]{1,63})*\.?|[0-9A-Fa-f.]*:[0-9A-Fa-f.]*:[0-9A-Fa-f:.]*", text, re.ASCII):
        raise ValueError("must be a host name or an address, with no mqtt:// before it and no port after it")
    return text


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must not hold control characters")
    return text


def _certificate(text: str) -> str:
    try:
        if "\0" in text or "PRIVATE KEY" in text:
            raise ValueError
        tls_context_for(text)
    except (ssl.SSLError, ValueError, TypeError):
        raise ValueError("must be a certificate in PEM form, and no key") from None
    return text


Host = Annotated[str, StringConstraints(strip_whitespace=True, max_length=253), AfterValidator(_host)]
Port = Annotated[int, Field(ge=1, le=65_535)]
Protocol = Literal["auto", "5", "3.1.1"]


class BrokerSettings(Input):
    port: Port | None = None
    """By default 1883, or 8883 with TLS."""
    tls: bool = False
    verify_certificate: bool = True
    """False accepts any certificate, such as a GX device's own, and so any impostor on the way."""
    ca_certificate: Annotated[str, StringConstraints(max_length=32_000), AfterValidator(_certificate)] = ""
    """In PEM form, for a private authority. If empty, the system's authorities are trusted."""
    username: Label = ""
    password: Annotated[str, StringConstraints(max_length=1000), AfterValidator(_printable)] = ""
    protocol: Protocol = "auto"
    """Auto tries MQTT 5 first."""


class NewBroker(BrokerSettings):
    id: DeviceId
    host: Host


class BrokerChange(BrokerSettings):
    """Only the keys that are given change. Give the password again with a new address or other TLS settings."""

    host: Host | None = None


class BrokerView(Output):
    id: str
    host: str
    port: int
    tls: bool
    verify_certificate: bool
    ca_certificate: str
    username: str
    has_password: bool
    protocol: Protocol
    state: Literal["connected", "failing", "waiting"]
    """`waiting` until ingest has tried it, and while ingest does not run."""
    protocol_in_use: str | None
    last_message_at: datetime | None
    last_error: str | None
    """It stays after the connection has come back."""
    last_error_at: datetime | None
    devices: int


def list_brokers(call: Call) -> list[BrokerView]:
    call.require(Role.ADMIN)
    return [view_of(call, broker) for broker in call.session.scalars(select(OtherBroker).order_by(OtherBroker.id))]


def broker_ids(call: Call) -> list[str]:
    return list(call.session.scalars(select(OtherBroker.id).order_by(OtherBroker.id)))


def get_broker(call: Call, broker_id: str) -> BrokerView:
    call.require(Role.ADMIN)
    return view_of(call, find_broker(call.session, broker_id))


def add_broker(call: Call, new: NewBroker) -> BrokerView:
    _begin_change(call)
    if new.id in (ids := broker_ids(call)):
        raise Conflict(f"a broker with the id {new.id} has been added already")
    if len(ids) >= MAX_BROKERS:
        raise Conflict(f"{MAX_BROKERS} brokers have been added, which is the limit")
    broker = OtherBroker(**new.model_dump() | {"port": new.port or _default_port(tls=new.tls)})
    _check_login(broker)
    call.session.add(broker)
    audit.record(call, "broker.add", broker.id, host=broker.host, port=broker.port)
    return view_of(call, broker)


def change_broker(call: Call, broker_id: str, change: BrokerChange) -> BrokerView:
    _begin_change(call)
    broker, values = find_broker(call.session, broker_id), change.model_dump(exclude_unset=True)
    if values.get("host", broker.host) is None:
        raise Invalid("host cannot be null")
    if values.get("port", broker.port) is None:
        values["port"] = _default_port(tls=values.get("tls", broker.tls))
    if values.get("username") == "":
        values.setdefault("password", "")
    changed = sorted(name for name, value in values.items() if getattr(broker, name) != value)
    if broker.password and "password" not in values and WHERE_THE_PASSWORD_GOES.intersection(changed):
        raise Invalid("password: give it again, since it would go to another address or be guarded differently")
    for name in changed:
        setattr(broker, name, values[name])
    _check_login(broker)
    if changed:
        audit.record(call, "broker.change", broker.id, changed=changed, host=broker.host, port=broker.port)
    return view_of(call, broker)


def remove_broker(call: Call, broker_id: str) -> None:
    _begin_change(call)
    broker = find_broker(call.session, broker_id)
    if user := call.session.scalar(select(Device.id).where(Device.broker == broker.id, ENROLLED).limit(1)):
        raise Conflict(f"the device {user} is read from this broker; move or remove it first")
    if home_assistant_choice(call.session).broker == broker.id:
        raise Conflict("Packwatch publishes for Home Assistant on this broker; choose another there first")
    call.session.execute(delete(SeenPack).where(SeenPack.broker == broker.id))
    call.session.delete(broker)
    audit.record(call, "broker.remove", broker.id)


def view_of(call: Call, broker: OtherBroker) -> BrokerView:
    state = call.session.get(BrokerState, broker.id)
    is_known = state is not None and abs(call.now - state.checked_at) < STATE_HOLDS
    protocol = state.protocol if state and is_known else None
    settings = {name: getattr(broker, name) for name in BrokerView.model_fields if hasattr(OtherBroker, name)}
    settings |= {name: getattr(state, name, None) for name in ("last_message_at", "last_error", "last_error_at")}
    return BrokerView(
        **settings,
        has_password=bool(broker.password),
        state="connected" if protocol else "failing" if state and is_known and state.last_error else "waiting",
        protocol_in_use=protocol,
        devices=call.session.scalar(select(func.count()).where(Device.broker == broker.id, ENROLLED)) or 0,
    )


def _begin_change(call: Call) -> None:
    call.require(Role.ADMIN)
    lock_until_commit(call.session, Lock.DEVICES)  # so that no device comes to name a broker that is being removed


def _check_login(broker: OtherBroker) -> None:
    if broker.password and not broker.username:
        raise Invalid("username: a password needs one")


def _default_port(*, tls: bool) -> int:
    return DEFAULT_PORTS["mqtts" if tls else "mqtt"]
