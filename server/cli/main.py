"""The entry point: gathers the subcommands, and turns a user's mistake into one message."""

import gc
import sys
from typing import Annotated, ClassVar

import typer

from packwatch import __version__
from packwatch.devices.errors import PackwatchError
from packwatch.server.cli import bridge, method_fits, offline
from packwatch.server.cli.access import token_app, user_app
from packwatch.server.cli.backup import backup, restore, upgrade_database
from packwatch.server.cli.banks import bank_app
from packwatch.server.cli.brokers import broker_app
from packwatch.server.cli.cluster import cluster_app
from packwatch.server.cli.demo import demo, demo_nodes
from packwatch.server.cli.devices import device_app
from packwatch.server.cli.help import Commands, PlainGroup
from packwatch.server.cli.home_assistant import home_assistant_app
from packwatch.server.cli.mosquitto import mosquitto_logins
from packwatch.server.cli.serve import healthcheck, serve
from packwatch.server.cli.transfer import add_all_devices, import_log

UNIX_ONLY = ("fcntl", "pwd", "termios")
NOT_UNIX = (
    "the server and the serial bridge need Linux or macOS, so on Windows run this command in WSL; "
    "the commands for logs, such as estimate, fit and replay, work here"
)


class Packwatch(PlainGroup):
    headings: ClassVar = {
        "Start here": ("demo", "serve"),
        "Add packs and their history": ("device", "bank", "import", "replay"),
        "Connect other hardware and programs": ("broker", "home-assistant", "bridge", "esp32"),
        "Give access": ("user", "token"),
        "Look after the server": ("backup", "restore", "upgrade-database", "healthcheck"),
        "Work on log files, without a server": ("estimate", "fit"),
        "Prepare the other estimation methods": ("compensate", "fit-one-rc", "train-pulse"),
        "Use Mosquitto or a NATS cluster as the broker": ("mosquitto-logins", "cluster"),
    }


app = Commands(
    "Telemetry server and dashboard for battery packs. Add --help to a command to see its options.", cls=Packwatch
)
app.command("serve")(serve)
app.command("demo")(demo)
app.command(hidden=True)(demo_nodes)
app.command()(healthcheck)
app.command()(mosquitto_logins)
app.add_typer(offline.commands)
app.add_typer(method_fits.commands)
app.add_typer(bridge.commands)
app.command()(backup)
app.command()(restore)
app.command()(upgrade_database)
app.command("import")(import_log)
device_app.command("add-all")(add_all_devices)
app.add_typer(device_app, name="device")
app.add_typer(bank_app, name="bank")
app.add_typer(broker_app, name="broker")
app.add_typer(cluster_app, name="cluster")
app.add_typer(home_assistant_app, name="home-assistant")
app.add_typer(user_app, name="user")
app.add_typer(token_app, name="token")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"packwatch {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def main() -> None:
    gc.set_threshold(20_000)  # at the usual 700, a fifth of the imports' time goes into collections that find nothing
    try:
        app(prog_name="packwatch")
    except PackwatchError as error:
        print(f"packwatch: {error}", file=sys.stderr)
        sys.exit(1)
    except ModuleNotFoundError as error:
        if error.name not in UNIX_ONLY:
            raise
        print(f"packwatch: {NOT_UNIX}", file=sys.stderr)
        sys.exit(1)
