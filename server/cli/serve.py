"""`packwatch serve`, and the check of it that containers run."""

from typing import Annotated

import typer

from packwatch.devices.errors import PackwatchError
from packwatch.server.cli.options import DataDir, Host, HttpPort, MqttPort, TlsCert, TlsKey
from packwatch.server.runtime.roles import Role, run_role
from packwatch.server.settings import Settings

RoleOption = Annotated[Role | None, typer.Option("--role", envvar="PACKWATCH_ROLE", help="Run this one role only.")]


def serve(
    data_dir: DataDir = None,
    host: Host = None,
    http_port: HttpPort = None,
    mqtt_port: MqttPort = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    role: RoleOption = None,
) -> None:
    """Run the server, with its own database and broker unless PACKWATCH_DATABASE_URL or PACKWATCH_MQTT_URL is set."""
    settings = Settings(
        data_dir=data_dir, host=host, http_port=http_port, mqtt_port=mqtt_port, tls_cert=tls_cert, tls_key=tls_key
    )
    if role:
        run_role(role, settings)
    else:
        # Imported here so that other commands start without the database driver.
        from packwatch.server.runtime.supervisor import run_server

        run_server(settings)


def healthcheck(role: Annotated[Role, typer.Argument(help="web stands for the whole server.")] = Role.WEB) -> None:
    """Exit with status 0 if a role works, and else say why not. Takes its settings from the environment."""
    from packwatch.server.runtime.probes import role_problem

    if problem := role_problem(role, Settings()):
        raise PackwatchError(problem)
