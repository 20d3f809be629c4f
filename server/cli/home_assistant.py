"""`packwatch home-assistant`. Heavy modules are imported inside, so that `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from packwatch.server.cli.help import Commands
from packwatch.server.cli.options import DataDir

home_assistant_app = Commands("Publish SOC, health and alarms for Home Assistant.")


@home_assistant_app.command("on")
def switch_on(
    discovery_prefix: Annotated[str | None, typer.Option(help="If it was changed in Home Assistant.")] = None,
    broker: Annotated[
        str | None, typer.Option(help="Home Assistant's own broker, as named to `broker add`; '' for Packwatch's.")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Announce every device by MQTT discovery."""
    where = {} if broker is None else {"broker": broker or None}
    _change(data_dir, enabled=True, discovery_prefix=discovery_prefix, **where)
    print("The server now announces every device to Home Assistant.")


@home_assistant_app.command("off")
def switch_off(data_dir: DataDir = None) -> None:
    """Remove the devices from Home Assistant."""
    _change(data_dir, enabled=False)
    print("The server now removes its devices from Home Assistant.")


@home_assistant_app.command("login")
def issue_login(data_dir: DataDir = None) -> None:
    """Print a new password for Home Assistant on Packwatch's broker. How to connect goes to standard error."""
    from packwatch.server.cli.calls import open_call
    from packwatch.server.home_assistant import service

    with open_call(data_dir, create=True) as call:
        login = service.issue_login(call)
    print(
        f"Point Home Assistant's MQTT integration at {login.host or 'this machine'}, port {login.port}"
        f"{', with TLS' if login.tls else ''}, as user {login.username}. The password is shown only once:",
        file=sys.stderr,
    )
    print(login.password)


def _change(data_dir: Path | None, **values: object) -> None:
    from packwatch.server.cli.calls import open_call
    from packwatch.server.home_assistant import service
    from packwatch.server.schema import checked

    change = checked(service.HomeAssistantChange, values)
    with open_call(data_dir, create=True) as call:
        service.change_home_assistant(call, change)
