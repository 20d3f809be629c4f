"""Decides whether the broker in PACKWATCH_MQTT_URL is one whose logins we manage, or one that we only join."""

import logging
import ssl
from dataclasses import replace
from pathlib import Path

import psycopg

from packwatch.server.broker.base import BrokerError
from packwatch.server.broker.client import ServerAccount, account_from_url
from packwatch.server.broker.joined import JoinedBroker
from packwatch.server.broker.keys import new_key
from packwatch.server.broker.mosquitto import MosquittoBroker, can_be_managed, is_server_name
from packwatch.server.broker.nats.cluster import NatsCluster
from packwatch.server.broker.nats.system import Access
from packwatch.server.errors import StartError
from packwatch.server.runtime.folder import Addresses
from packwatch.server.urls import split_hosts

SESSION_SECRET = "broker-session"

log = logging.getLogger(__name__)


def outside_broker(url: str, addresses: Addresses) -> MosquittoBroker | JoinedBroker:
    account = account_from_url(url, _tls_context(addresses.mqtt_ca_file) if url.startswith("mqtts:") else None)
    where = (account.host, account.port, account.tls_context is not None)
    with psycopg.connect(addresses.database_url, autocommit=True) as connection:
        mode = addresses.mqtt_mode
        if mode == "auto":
            mode = _detect(connection, account) if is_server_name(account.username) else "joined"
        if mode == "managed":
            return MosquittoBroker(account, *where)
        # The login may be shared with other programs, or absent, so it cannot be what keeps our session ours.
        connection.execute("INSERT INTO secrets VALUES (%s, %s) ON CONFLICT DO NOTHING", (SESSION_SECRET, new_key()))
        return JoinedBroker(replace(account, session_secret=_stored(connection, SESSION_SECRET)), *where)


def nats_cluster(mqtt_url: str, nats_url: str, ca_file: str | Path | None) -> NatsCluster:
    account = account_from_url(mqtt_url, _tls_context(ca_file) if mqtt_url.startswith("mqtts:") else None)
    urls = [host.geturl().removesuffix("/") for host in split_hosts(nats_url)]
    context = _tls_context(ca_file) if nats_url.startswith("tls:") else None
    access = Access(lambda: urls, account.password, context, ping_every_s=2, request_timeout_s=3.0, is_cluster=True)
    return NatsCluster(account, account.host, account.port, account.tls_context is not None, access, running=True)


def _detect(connection: psycopg.Connection, account: ServerAccount) -> str:
    """A broker that does not answer keeps the mode that it was last seen to have. With none, that is an error."""
    name = f"broker-mode:{account.username}@{account.host}:{account.port}"
    known = _stored(connection, name)
    try:
        mode = "managed" if can_be_managed(account) else "joined"
    except BrokerError:
        if known is None:
            raise
        return known
    if known == "managed" != mode:
        log.warning("the broker no longer lets Packwatch manage its logins, so its own rules decide who may publish")
    if mode != known:
        connection.execute(
            "INSERT INTO secrets VALUES (%s, %s) ON CONFLICT (name) DO UPDATE SET value = excluded.value", (name, mode)
        )
    return mode


def _stored(connection: psycopg.Connection, name: str) -> str | None:
    row = connection.execute("SELECT value FROM secrets WHERE name = %s", (name,)).fetchone()
    return str(row[0]) if row else None


def _tls_context(ca_file: str | Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        reason = "it holds no certificate in PEM form" if isinstance(error, ssl.SSLError) else error.strerror
        raise StartError(f"cannot use {ca_file} as PACKWATCH_MQTT_CA_FILE: {reason}") from None
    # From Python 3.13 the default refuses authorities made by the usual OpenSSL recipes, which lack some extensions.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
