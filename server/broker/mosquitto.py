"""Device logins on Mosquitto, set through the control topic of its dynamic-security plugin."""

import json
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from packwatch.server.broker.base import DEVICE_ID, BrokerError, Login
from packwatch.server.broker.client import ServerAccount
from packwatch.server.broker.dynsec import (
    CONTROL_TOPIC,
    MARK,
    Entry,
    client_entry,
    role_entry,
    role_name,
    security_file,
)
from packwatch.server.broker.files import write_private
from packwatch.server.broker.keys import sort_out_damaged

DEFAULT_PORT = 1883
CONNECT_TIMEOUT_S = 10.0
ANSWER_TIMEOUT_S = 60.0
# The broker serves nobody else while it works through a message. Mosquitto 2.0 rewrites its whole file after every
# command, and 2.1 after every message, so messages grow for as long as they are answered quickly.
FIRST_BATCH_DEVICES = 8
MAX_BATCH_DEVICES = 512
QUICK_ANSWER_S = 1.0
LIST_PAGE_CLIENTS = 2000


@dataclass(frozen=True)
class MosquittoBroker:
    account: ServerAccount
    host: str
    port: int
    kind: str = "mosquitto"

    def grant(self, logins: Iterable[Login]) -> None:
        logins = list(logins)
        with _control(self.account) as control:
            known = control.list_clients() if any(login.key is None for login in logins) else {}
            changes = {login.device_id: _changes(login, known.get(login.device_id)) for login in logins}
            if keyless := [device_id for device_id, commands in changes.items() if commands is None]:
                raise BrokerError(f"Mosquitto cannot be given a key by its hash; rotate the key of {keyless[0]}")
            control.apply([commands for commands in changes.values() if commands])

    def revoke(self, device_ids: Iterable[str]) -> None:
        with _control(self.account) as control:
            control.apply([_removal(name) for name in device_ids if DEVICE_ID.fullmatch(name)])

    def reconcile(self, logins: Iterable[Login]) -> list[str]:
        with _control(self.account) as control:
            known = control.list_clients()
            changes = {login.device_id: _changes(login, known.get(login.device_id)) for login in logins}
            unwanted = [_removal(device_id) for device_id in known if changes.get(device_id) is None]
            control.apply(unwanted + [commands for commands in changes.values() if commands])
        return [device_id for device_id, commands in changes.items() if commands is None]

    def connect(self, name: str, *, durable: bool) -> Client:
        return self.account.client(name, durable=durable)

    def check(self) -> None:
        """Raise unless the broker takes our login, more than once at a time, and lets us manage others."""
        probe = [{"command": "getDefaultACLAccess"}]
        with _control(self.account) as first:
            first.request(probe)
            try:
                with _control(self.account):
                    first.request(probe)
            except BrokerError as error:
                raise BrokerError(
                    "PACKWATCH_MQTT_URL names a listener for nodes, which allows one connection for each login; "
                    "use one without use_username_as_clientid"
                ) from error


@dataclass(frozen=True, kw_only=True)
class StoppedMosquitto(MosquittoBroker):
    """Reconciles by way of the file that the broker reads at its start, where a key's hash is enough."""

    file: Path

    def reconcile(self, logins: Iterable[Login]) -> list[str]:
        usable, damaged = sort_out_damaged(logins)
        try:
            write_private(self.file, security_file(self.account, usable))
        except OSError as error:
            raise BrokerError(f"cannot write {self.file}: {error.strerror}") from error
        return damaged


def account_from_url(url: str) -> ServerAccount:
    parts = urlsplit(url)
    username = unquote(parts.username or "")
    if DEVICE_ID.fullmatch(username):
        raise BrokerError("the user in PACKWATCH_MQTT_URL must start with an underscore, so that no device can be it")
    return ServerAccount(parts.hostname or "", parts.port or DEFAULT_PORT, username, unquote(parts.password or ""))


def _removal(device_id: str) -> list[Entry]:
    return [
        {"command": "deleteClient", "username": device_id},
        {"command": "deleteRole", "rolename": role_name(device_id)},
    ]


def _changes(login: Login, present: Entry | None) -> list[Entry] | None:
    """The commands that bring a client up to date, or None if that takes a key that we no longer have."""
    client, role = client_entry(login), role_entry(login)
    if login.key is not None:
        creation = [{"command": "createRole", **role}, {"command": "createClient", "password": login.key, **client}]
        return _removal(login.device_id) + creation
    if present is None or present["textname"] != client["textname"]:
        return None
    if present.get("textdescription") == client["textdescription"]:
        return []
    del client["roles"]
    return [{"command": "modifyRole", **role}, {"command": "modifyClient", **client}]


class _Control:
    """One connection to the plugin, driven from the caller's thread."""

    def __init__(self, account: ServerAccount) -> None:
        self.client = account.client("control", durable=False)
        self._name = f"Mosquitto at {account.host}:{account.port}"
        self._login_result: ReasonCode | None = None
        self._subscribe_result: ReasonCode | None = None
        self._answers: dict[str, list[Entry]] = {}
        self.client.on_connect = lambda _client, _data, _flags, code, _props: setattr(self, "_login_result", code)
        self.client.on_subscribe = lambda _client, _data, _mid, codes, _props: self._note_subscription(codes)
        self.client.on_message = lambda _client, _data, message: self._note_answer(message.payload)

    def open(self) -> None:
        try:
            self.client.reconnect()
        except OSError as error:
            raise BrokerError(f"cannot reach {self._name}: {error}") from error
        self._wait(lambda: self._login_result is not None, CONNECT_TIMEOUT_S)
        if self._login_result != 0:
            raise BrokerError(f"{self._name} refused the login in PACKWATCH_MQTT_URL: {self._login_result}")
        self.client.subscribe(f"{CONTROL_TOPIC}/response")
        self._wait(lambda: self._subscribe_result is not None, CONNECT_TIMEOUT_S)
        if self._subscribe_result != 0:
            raise BrokerError(f"{self._name} does not let the user in PACKWATCH_MQTT_URL manage dynamic security")

    def request(self, commands: list[Entry], timeout_s: float = CONNECT_TIMEOUT_S) -> list[Entry]:
        # Every administrator gets every answer, so ours are told apart by a tag.
        tag = secrets.token_hex(8)
        self.client.publish(CONTROL_TOPIC, json.dumps({"commands": [c | {"correlationData": tag} for c in commands]}))
        self._wait(lambda: tag in self._answers, timeout_s)
        answers = self._answers[tag]
        self._answers.clear()
        for answer in answers:
            error = answer.get("error")
            if error and not (answer["command"].startswith("delete") and error.endswith("not found")):
                raise BrokerError(f"{self._name} refused {answer['command']}: {error}")
        return answers

    def apply(self, devices: list[list[Entry]]) -> None:
        """A device's commands travel in one message, so no other process can come between them."""
        done, size = 0, FIRST_BATCH_DEVICES
        while done < len(devices):
            started = time.monotonic()
            self.request([command for device in devices[done : done + size] for command in device], ANSWER_TIMEOUT_S)
            done += size
            quick = time.monotonic() - started < QUICK_ANSWER_S
            size = min(size * 2, MAX_BATCH_DEVICES) if quick else max(size // 2, 1)

    def list_clients(self) -> dict[str, Entry]:
        ours: dict[str, Entry] = {}
        offset = 0
        while True:
            command = {"command": "listClients", "verbose": True, "count": LIST_PAGE_CLIENTS, "offset": offset}
            page = self.request([command], ANSWER_TIMEOUT_S)[0]["data"]["clients"]
            ours |= {client["username"]: client for client in page if client.get("textname", "").startswith(MARK)}
            if len(page) < LIST_PAGE_CLIENTS:
                return ours
            offset += len(page)

    def _note_subscription(self, codes: list[ReasonCode]) -> None:
        self._subscribe_result = codes[0]

    def _note_answer(self, payload: bytes | bytearray) -> None:
        if answers := json.loads(payload)["responses"]:
            self._answers[answers[0].get("correlationData")] = answers

    def _wait(self, done: Callable[[], bool], timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while not done():
            if self.client.loop(0.1) != MQTTErrorCode.MQTT_ERR_SUCCESS and not done():
                raise BrokerError(f"{self._name} closed the connection")
            if time.monotonic() > deadline:
                raise BrokerError(f"{self._name} did not answer in {timeout_s:.0f} s; is dynamic security loaded?")


@contextmanager
def _control(account: ServerAccount) -> Iterator[_Control]:
    control = _Control(account)
    try:
        control.open()
        yield control
    finally:
        control.client.disconnect()
