"""`packwatch broker`. Heavy modules are imported inside, so that `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from packwatch.server.cli.help import Commands
from packwatch.server.cli.options import DataDir

broker_app = Commands("Read packs from other brokers, such as a Victron GX device.")
BrokerId = Annotated[str, typer.Argument(metavar="ID", help="What devices call it.")]


@broker_app.command("add")
def add_broker(
    broker_id: BrokerId,
    host: Annotated[str, typer.Argument(metavar="HOST", help="Its name or address.")],
    port: Annotated[int | None, typer.Option(help="By default 1883, or 8883 with TLS.")] = None,
    username: Annotated[str, typer.Option(help="If it needs a login.")] = "",
    password_stdin: Annotated[bool, typer.Option("--password-stdin", help="Read its password from input.")] = False,
    tls: Annotated[bool, typer.Option("--tls", help="Connect with TLS.")] = False,
    ca_file: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="A private authority's certificate.")
    ] = None,
    verify_certificate: Annotated[bool, typer.Option(help="A GX device's own cannot be verified.")] = True,
    protocol: Annotated[Literal["auto", "5", "3.1.1"], typer.Option(help="Auto tries MQTT 5 first.")] = "auto",
    data_dir: DataDir = None,
) -> None:
    """Add a broker. The running server connects to it within seconds."""
    from packwatch.server.cli.calls import open_call
    from packwatch.server.schema import checked
    from packwatch.server.sources import brokers

    values = {
        "id": broker_id,
        "host": host,
        "port": port,
        "username": username,
        "password": sys.stdin.readline().rstrip("\r\n") if password_stdin else "",
        "tls": tls or ca_file is not None,
        "ca_certificate": ca_file.read_text(errors="replace") if ca_file else "",
        "verify_certificate": verify_certificate,
        "protocol": protocol,
    }
    new = checked(brokers.NewBroker, values)
    with open_call(data_dir, create=True) as call:
        brokers.add_broker(call, new)
    print(f"Added {new.id}. `packwatch broker list` shows whether the server reaches it.")


@broker_app.command("list")
def list_brokers(data_dir: DataDir = None) -> None:
    """List the brokers, one a line: id, address, state and last error, separated by tabs."""
    from packwatch.server.cli.calls import open_call
    from packwatch.server.sources import brokers

    with open_call(data_dir) as call:
        for broker in brokers.list_brokers(call):
            print(broker.id, f"{broker.host}:{broker.port}", broker.state, broker.last_error or "-", sep="\t")


@broker_app.command("remove")
def remove_broker(broker_id: BrokerId, data_dir: DataDir = None) -> None:
    """Remove a broker that nothing uses."""
    from packwatch.server.cli.calls import open_call
    from packwatch.server.sources import brokers

    with open_call(data_dir) as call:
        brokers.remove_broker(call, broker_id)
    print(f"Removed {broker_id}.")
