"""Asks a running server whether it works. A problem is None if so, and else what is wrong."""

import http.client
import json

from packwatch.server.clock import system_clock
from packwatch.server.network import host_and_port, local_address
from packwatch.server.runtime.roles import Role
from packwatch.server.runtime.tls import certificate_of
from packwatch.server.settings import Settings

TIMEOUT_S = 5


def web_problem(settings: Settings) -> str | None:
    failed = failed_checks(settings)
    return failed.get("web") or "; ".join(f"{part}: {finding}" for part, finding in failed.items()) or None


def failed_checks(settings: Settings) -> dict[str, str]:
    """What /readyz finds wrong with each part, or what is wrong with `web` if it does not tell."""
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
        return {} if response.status == http.HTTPStatus.OK else _findings(response)
    except (OSError, http.client.HTTPException) as error:
        return {"web": f"the web server does not answer ({error})"}
    finally:
        connection.close()


def _findings(response: http.client.HTTPResponse) -> dict[str, str]:
    try:
        return {part: finding for part, finding in json.loads(response.read())["checks"].items() if finding != "ok"}
    except (ValueError, KeyError, TypeError, AttributeError):
        return {"web": f"/readyz answers {response.status} {response.reason}"}


def role_problem(role: Role, settings: Settings) -> str | None:
    """A role that serves no port is judged by its heartbeats, so any one process of that role will do."""
    if role is Role.WEB:
        return web_problem(settings)
    if settings.database_url is None:
        return f"the {role} role is checked through the database; set PACKWATCH_DATABASE_URL"
    # Imported here so that the web role's check starts without SQLAlchemy.
    from packwatch.server.monitoring.readiness import OK, readiness
    from packwatch.server.store.database import open_engine

    engine = open_engine(settings.database_url)
    checks = readiness(engine, system_clock()).checks
    engine.dispose()
    needed = ("database", role, "broker") if role is Role.INGEST else ("database", role)
    return next((f"{name}: {checks[name]}" for name in needed if checks[name] != OK), None)
