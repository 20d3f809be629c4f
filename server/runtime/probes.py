"""Asks a running server whether it works. Each function returns None if so, and else what is wrong."""

import http.client
import json

from packwatch.server.clock import system_clock
from packwatch.server.runtime.network import host_and_port, local_address
from packwatch.server.runtime.roles import Role
from packwatch.server.runtime.tls import certificate_of
from packwatch.server.settings import Settings

TIMEOUT_S = 5


def web_problem(settings: Settings) -> str | None:
    address = host_and_port(local_address(settings.host), settings.http_port)
    certificate = certificate_of(settings)
    connection = (
        http.client.HTTPSConnection(address, timeout=TIMEOUT_S, context=certificate.pinned_context())
        if certificate
        else http.client.HTTPConnection(address, timeout=TIMEOUT_S)
    )
    try:
        connection.request("GET", "/readyz")
        response = connection.getresponse()
        return None if response.status == http.HTTPStatus.OK else _failed_checks(response)
    except (OSError, http.client.HTTPException) as error:
        return f"the web server does not answer ({error})"
    finally:
        connection.close()


def _failed_checks(response: http.client.HTTPResponse) -> str:
    try:
        checks = json.loads(response.read())["checks"]
        return "; ".join(f"{name}: {state}" for name, state in checks.items() if state != "ok")
    except (ValueError, KeyError, TypeError):
        return f"/readyz answers {response.status} {response.reason}"


def role_problem(role: Role, settings: Settings) -> str | None:
    """A role that serves no port is judged by its heartbeats, so any one process of that role will do."""
    if role is Role.WEB:
        return web_problem(settings)
    if settings.database_url is None:
        return f"the {role} role is checked through the database; set PACKWATCH_DATABASE_URL"
    # Imported here so that the web role's check starts without SQLAlchemy.
    from packwatch.server.health.readiness import OK, readiness
    from packwatch.server.store.database import open_engine

    engine = open_engine(settings.database_url)
    checks = readiness(engine, system_clock()).checks
    engine.dispose()
    needed = ("database", role, "broker") if role is Role.INGEST else ("database", role)
    return next((f"{name}: {checks[name]}" for name in needed if checks[name] != OK), None)
