"""Device logins on Mosquitto, set through the control topic of its dynamic-security plugin."""

import json
import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from packwatch.server.broker.base import BrokerError, Login, is_login_name
from packwatch.server.broker.batching import BatchingClient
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
from packwatch.server.broker.probe import CONNECT_TIMEOUT_S, Probe

RESPONSE_TOPIC = f"{CONTROL_TOPIC}/response"
HARMLESS_REQUEST = [{"command": "getDefaultACLAccess"}]
# The plugin's answer leaves in the turn of Mosquitto's loop after the request, and each round trip takes a turn.
ROUND_TRIPS_TO_ANSWER = 5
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
    tls: bool = False
    kind: str = "mosquitto"

    def __post_init__(self) -> None:
        if not (is_server_name(self.account.username) and self.account.password):
            raise BrokerError(
                "to manage Mosquitto's logins, PACKWATCH_MQTT_URL needs a password and a user that starts with an "
                "underscore, so that no device can be it"
            )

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
            control.apply([_removal(name) for name in device_ids if is_login_name(name)])

    def reconcile(self, logins: Iterable[Login]) -> list[str]:
        with _control(self.account) as control:
            known = control.list_clients()
            changes = {login.device_id: _changes(login, known.get(login.device_id)) for login in logins}
            unwanted = [_removal(device_id) for device_id in known if changes.get(device_id) is None]
            control.apply(unwanted + [commands for commands in changes.values() if commands])
        return [device_id for device_id, commands in changes.items() if commands is None]

    def connect(self, name: str, *, durable: bool) -> BatchingClient:
        return self.account.client(name, durable=durable)

    def check(self) -> None:
        """Raise unless the broker takes our login, more than once at a time, and lets us manage others."""
        with _control(self.account) as first:
            first.request(HARMLESS_REQUEST)
            try:
                with _control(self.account):
                    first.request(HARMLESS_REQUEST)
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


def is_server_name(username: str) -> bool:
    """Whether no device could be given this name."""
    return username.startswith("_") and not is_login_name(username)


def can_be_managed(account: ServerAccount) -> bool:
    """Whether the plugin answers us. Only a broker that goes on answering other packets gets a no; an outage raises."""
    with _Control(account) as control:
        if not control.subscribe(RESPONSE_TOPIC):
            return False
        tag = control.send(HARMLESS_REQUEST)
        for _ in range(ROUND_TRIPS_TO_ANSWER):
            control.subscribe(RESPONSE_TOPIC)
            if tag in control.answers:
                return True
        return False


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


class _Control(Probe):
    """One connection to the plugin."""

    def __init__(self, account: ServerAccount) -> None:
        super().__init__(account)
        self.answers: dict[str, list[Entry]] = {}
        self.client.on_message = lambda _client, _data, message: self._note_answer(message.payload)

    def send(self, commands: list[Entry]) -> str:
        # Every administrator gets every answer, so ours are told apart by a tag.
        tag = secrets.token_hex(8)
        self.client.publish(CONTROL_TOPIC, json.dumps({"commands": [c | {"correlationData": tag} for c in commands]}))
        return tag

    def request(self, commands: list[Entry], timeout_s: float = CONNECT_TIMEOUT_S) -> list[Entry]:
        tag = self.send(commands)
        self.wait(lambda: tag in self.answers, timeout_s, "; is dynamic security loaded?")
        answers = self.answers[tag]
        self.answers.clear()
        for answer in answers:
            error = answer.get("error")
            if error and not (answer["command"].startswith("delete") and error.endswith("not found")):
                raise BrokerError(f"{self.name} refused {answer['command']}: {error}")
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

    def _note_answer(self, payload: bytes | bytearray) -> None:
        # Without the plugin, Mosquitto 2.1 itself answers, with an error and no responses.
        if answers := json.loads(payload).get("responses"):
            self.answers[answers[0].get("correlationData")] = answers


@contextmanager
def _control(account: ServerAccount) -> Iterator[_Control]:
    with _Control(account) as control:
        if not control.subscribe(RESPONSE_TOPIC):
            raise BrokerError(f"{control.name} does not let the user in PACKWATCH_MQTT_URL manage dynamic security")
        yield control
