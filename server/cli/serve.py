"""`packwatch serve`, and the check of it that containers run."""

from collections.abc import Callable
from typing import Annotated

import platformdirs
import typer

from packwatch.devices.errors import PackwatchError
from packwatch.server.cli.options import DataDir, Host, HttpPort, MqttPort, TlsCert, TlsKey
from packwatch.server.runtime.roles import Role, run_role
from packwatch.server.settings import Settings

RoleOption = Annotated[
    Role | None,
    typer.Option("--role", envvar="PACKWATCH_ROLE", help="Run this one role only."),
]


def server_command(run_all: Callable[[Settings], None], folder_name: str | None = None) -> Callable[..., None]:
    """A command with the server's options, and `run_all`'s help. `folder_name` replaces the default data folder's."""

    def command(
        data_dir: DataDir = None,
        host: Host = None,
        http_port: HttpPort = None,
        mqtt_port: MqttPort = None,
        tls_cert: TlsCert = None,
        tls_key: TlsKey = None,
        role: RoleOption = None,
    ) -> None:
        settings = Settings(
            data_dir=data_dir, host=host, http_port=http_port, mqtt_port=mqtt_port, tls_cert=tls_cert, tls_key=tls_key
        )
        if folder_name and "data_dir" not in settings.model_fields_set:
            settings = settings.model_copy(update={"data_dir": platformdirs.user_data_path(folder_name)})
        if role:
            run_role(role, settings)
        else:
            run_all(settings)

    command.__doc__ = run_all.__doc__
    return command


@server_command
def serve(settings: Settings) -> None:
    """Run the server. It has its own database and broker unless PACKWATCH_DATABASE_URL or PACKWATCH_MQTT_URL is set."""
    # Imported here so that other commands start without the database driver.
    from packwatch.server.runtime.supervisor import run_server

    run_server(settings)


def healthcheck(role: Annotated[Role, typer.Argument(help="web stands for the whole server.")] = Role.WEB) -> None:
    """Check that the server works, by the settings in the environment. The exit status is 0 if it does."""
    from packwatch.server.runtime.probes import role_problem

    if problem := role_problem(role, Settings()):
        raise PackwatchError(problem)
