"""Logins in the terms of Mosquitto's dynamic-security plugin: one client and one role for each device."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

from packwatch.server.broker.base import Login
from packwatch.server.broker.client import ServerAccount
from packwatch.server.broker.keys import hash_key, parse_hash

# Marks the clients and roles that are ours, on a broker that may have others.
MARK = "packwatch:"
CONTROL_TOPIC = "$CONTROL/dynamic-security/v1"

Entry = dict[str, Any]


def role_name(device_id: str) -> str:
    return MARK + device_id


def role_entry(login: Login) -> Entry:
    return {"rolename": role_name(login.device_id), "acls": _rules(login.publish, login.subscribe)}


def client_entry(login: Login) -> Entry:
    """The plugin never gives hashes back, so two free-text fields record which key and topics a client has."""
    return {
        "username": login.device_id,
        "textname": MARK + _fingerprint(login.key_hash),
        "textdescription": _fingerprint(json.dumps([login.publish, login.subscribe])),
        "roles": [{"rolename": role_name(login.device_id)}],
    }


def security_file(account: ServerAccount, logins: Iterable[Login] = ()) -> str:
    """The file that the plugin reads at its start, which is the only way to give it a key by its hash."""
    everything = ("#", f"{CONTROL_TOPIC}/#")
    server_role = role_name("_server")
    # From Mosquitto 2.1, # does not cover the shared subscription that several ingests use.
    roles = [{"rolename": server_role, "acls": _rules(everything, (*everything, "$share/#"))}]
    clients = [
        {"username": account.username, "roles": [{"rolename": server_role}]} | _password(hash_key(account.password))
    ]
    for login in logins:
        roles.append(role_entry(login))
        clients.append(client_entry(login) | _password(login.key_hash))
    defaults = {"publishClientSend": False, "publishClientReceive": False, "subscribe": False, "unsubscribe": True}
    return json.dumps({"defaultACLAccess": defaults, "clients": clients, "groups": [], "roles": roles})


def _rules(publish: tuple[str, ...], subscribe: tuple[str, ...]) -> list[Entry]:
    kinds = {"publishClientSend": publish, "subscribePattern": subscribe, "publishClientReceive": subscribe}
    return [{"acltype": kind, "topic": topic, "allow": True} for kind, topics in kinds.items() for topic in topics]


def _password(key_hash: str) -> Entry:
    parts = parse_hash(key_hash)
    return {"password": parts.digest, "salt": parts.salt, "iterations": parts.iterations}


def _fingerprint(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
