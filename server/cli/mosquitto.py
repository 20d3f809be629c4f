"""`packwatch mosquitto-logins`."""

from pathlib import Path
from typing import Annotated

import typer

from packwatch.devices.errors import PackwatchError
from packwatch.server.settings import Settings


def mosquitto_logins(file: Annotated[Path, typer.Argument(help="The plugin's file; others' logins stay.")]) -> None:
    """Write Mosquitto's dynamic-security file before it starts: the server's login, and every device's."""
    # Imported here so that other commands start without the database's libraries.
    from sqlalchemy.orm import Session

    from packwatch.server.broker.mosquitto import StoppedMosquitto
    from packwatch.server.enrolment.service import restore_logins
    from packwatch.server.runtime.endpoints import open_endpoints
    from packwatch.server.store.database import open_engine

    settings = Settings(mqtt_mode="managed")
    if not (settings.database_url and settings.mqtt_url):
        raise PackwatchError("set PACKWATCH_DATABASE_URL and PACKWATCH_MQTT_URL as they are for the server")
    with open_endpoints(settings) as endpoints, Session(open_engine(endpoints.database_url)) as session:
        account = endpoints.broker.account
        damaged = restore_logins(session, StoppedMosquitto(account, account.host, account.port, file=file))
    for device_id in damaged:
        typer.echo(f"{device_id} gets no login: rotate its key, unless a login of yours has its name", err=True)
