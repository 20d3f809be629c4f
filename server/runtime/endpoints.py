"""How a role or a command gets at the database and the broker."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace

import psycopg

from packwatch.server.broker.base import Broker
from packwatch.server.broker.joined import JoinedBroker
from packwatch.server.broker.mosquitto import MosquittoBroker
from packwatch.server.broker.nats.cluster import NatsCluster
from packwatch.server.broker.nats.embedded import NatsBroker
from packwatch.server.errors import StartError
from packwatch.server.runtime.folder import POLL_S, Addresses, DataFolder
from packwatch.server.runtime.nats import embedded_broker
from packwatch.server.runtime.outside_broker import nats_cluster, outside_broker
from packwatch.server.runtime.postgres import EmbeddedPostgres
from packwatch.server.runtime.schema import is_current, migrate_apart
from packwatch.server.runtime.tls import Certificate, certificate_of
from packwatch.server.settings import Settings

# How long to wait for a server that is starting, or for another command that has the folder.
FOLDER_TIMEOUT_S = 120.0
CONNECT_TIMEOUT_S = 10


@dataclass(frozen=True)
class Endpoints:
    database_url: str = field(repr=False)
    broker: Broker
    running: bool = True  # false where a command has the data folder to itself


@contextmanager
def open_endpoints(settings: Settings, *, needs_server: bool = False) -> Iterator[Endpoints]:
    """Attach to the outside services, or to the server of the data folder. The schema is current on return.

    If no server runs there, the embedded database is started for the duration, unless `needs_server` forbids it.
    """
    with ExitStack() as stack:
        if settings.database_url and settings.mqtt_url:
            yield prepare_endpoints(settings, addresses_of(settings, settings.database_url), running=True)
            return
        folder = DataFolder(settings.data_dir)
        addresses = _attach_or_claim(folder, stack)
        running = addresses is not None
        if addresses is None:
            if needs_server:
                raise StartError(
                    f"no server runs in {folder.path}; a role runs alone only with "
                    "PACKWATCH_DATABASE_URL and PACKWATCH_MQTT_URL set"
                )
            addresses = addresses_of(settings, settings.database_url or _start_database(folder, stack))
        yield prepare_endpoints(settings, addresses, running=running)


def addresses_of(settings: Settings, database_url: str) -> Addresses:
    certificate = certificate_of(settings) if settings.mqtt_tls and not settings.mqtt_url else None
    return Addresses(
        database_url,
        settings.mqtt_url,
        settings.host,
        settings.mqtt_port,
        settings.mqtt_mode,
        str(settings.mqtt_ca_file) if settings.mqtt_ca_file else None,
        certificate.pem if certificate else None,
        settings.nats_url,
    )


def prepare_endpoints(settings: Settings, addresses: Addresses, *, running: bool) -> Endpoints:
    if problem := _database_problem(addresses.database_url):
        raise StartError(f"cannot connect to the database: {problem}")
    _migrate(addresses.database_url, apart=running and not settings.database_url)
    broker: MosquittoBroker | JoinedBroker | NatsBroker | NatsCluster
    if addresses.mqtt_url and addresses.nats_url:
        broker = nats_cluster(addresses.mqtt_url, addresses.nats_url, addresses.mqtt_ca_file)
    elif addresses.mqtt_url:
        broker = outside_broker(addresses.mqtt_url, addresses)
    else:
        folder = DataFolder(settings.data_dir)
        certificate = Certificate(addresses.certificate_pem) if addresses.certificate_pem else None
        broker = embedded_broker(folder, addresses.host, addresses.mqtt_port, certificate, running=running)
    for_nodes = replace(
        broker,
        host=settings.node_mqtt_host or broker.host,
        port=settings.node_mqtt_port or broker.port,
        tls=broker.tls if settings.node_mqtt_tls is None else settings.node_mqtt_tls,
    )
    return Endpoints(addresses.database_url, for_nodes, running)


def _migrate(database_url: str, *, apart: bool) -> None:
    with (
        suppress(psycopg.Error),
        psycopg.connect(database_url, connect_timeout=CONNECT_TIMEOUT_S, autocommit=True) as connection,
    ):
        if is_current(connection):
            return
    if apart:
        migrate_apart(database_url)
    else:
        from packwatch.server.store.migrate import migrate

        migrate(database_url)


def _attach_or_claim(folder: DataFolder, stack: ExitStack) -> Addresses | None:
    """The running server's addresses, or None once the folder is ours until the stack closes."""
    deadline = time.monotonic() + FOLDER_TIMEOUT_S
    while True:
        if stack.enter_context(folder.claim(is_server=False)):
            return None
        holder = folder.holder()
        problem = "it has not finished starting" if holder and holder.is_server else "another command has it"
        if holder and holder.addresses:
            problem = _database_problem(holder.addresses.database_url)
            if not problem:
                return holder.addresses
        if time.monotonic() > deadline:
            raise StartError(f"cannot reach the server of the data folder {folder.path}: {problem}")
        time.sleep(POLL_S)


def _start_database(folder: DataFolder, stack: ExitStack) -> str:
    database = EmbeddedPostgres(folder)
    stack.callback(database.stop)
    database.start()
    return database.url


def _database_problem(url: str) -> str:
    """Empty if a connection works."""
    try:
        psycopg.connect(url, connect_timeout=CONNECT_TIMEOUT_S).close()
    except psycopg.ProgrammingError:
        # libpq's own text quotes the URL, password and all.
        return "PACKWATCH_DATABASE_URL is not a valid URL; are its special characters percent-encoded?"
    except psycopg.OperationalError as error:
        # Of several hosts, the first line tells only of the last.
        first, *rest = str(error).splitlines()
        return "; ".join(line.removeprefix("- ") for line in rest if line.startswith("- ")) or first
    return ""
