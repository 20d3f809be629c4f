"""Whether the database, the broker, ingest and the worker all work."""

from datetime import datetime, timedelta

import sqlalchemy.exc
from sqlalchemy import Engine
from sqlalchemy.orm import Session

from packwatch.server.schema import Output
from packwatch.server.store import heartbeats
from packwatch.server.store.database import DATABASE_ERRORS, Driver, driver
from packwatch.server.store.heartbeats import BEHIND, CANNOT_STORE, SETTING_ASIDE, STANDING_BY, STARTING

OK, UNKNOWN = "ok", "unknown"
WORKER_LATE_AFTER = timedelta(seconds=60)


class Readiness(Output):
    ready: bool
    checks: dict[str, str]
    """For the database, the broker, ingest and the worker: `ok`, or what is wrong."""


def readiness(engine: Engine, now: datetime) -> Readiness:
    """Anyone may ask, so the answer names no host or path."""
    try:
        with Session(engine) as session:
            checks = check_parts(driver(session), now)
    except (*DATABASE_ERRORS, sqlalchemy.exc.TimeoutError):
        unknown = dict.fromkeys(("broker", "ingest", "worker"), f"{UNKNOWN} without the database")
        return Readiness(ready=False, checks={"database": "does not answer"} | unknown)
    return Readiness(ready=all(check == OK for check in checks.values()), checks=checks)


def check_parts(connection: Driver, now: datetime) -> dict[str, str]:
    """What the processes say of themselves, and whether the worker takes up what ingest stores."""
    checks = checks_of(heartbeats.alive(connection, now))
    late = connection.execute("SELECT FROM work WHERE arrived_at < %s LIMIT 1", (now - WORKER_LATE_AFTER,))
    if late.rowcount and checks["worker"] == OK:
        checks["worker"] = f"{BEHIND}: readings wait for more than {WORKER_LATE_AFTER.seconds} s"
    return checks


def checks_of(beats: list[heartbeats.Heartbeat]) -> dict[str, str]:
    """For a caller whom the database has just answered. Of several ingests, one with a fault fails the check."""
    ingests = [beat for beat in beats if beat.role == "ingest"]
    states = [beat.problem or OK for beat in ingests]
    database = [state for state in states if state.startswith(CANNOT_STORE)]
    ingest = [state for state in states if state.startswith(BEHIND)]
    idle = [state for state in states if state.startswith((STARTING, STANDING_BY))]
    broker = [state for state in states if state not in (OK, *database, *ingest, *idle)]
    if len(idle) == len(states):
        broker = [*idle, f"{UNKNOWN} without ingest"]
    elif database and OK not in states:
        broker.append(f"{UNKNOWN} while ingest cannot store")
    if any(beat.figures.get(SETTING_ASIDE) for beat in ingests):
        ingest.append("has just set aside readings that the database refuses")
    workers = [beat.problem or OK for beat in beats if beat.role == "worker"] or ["not running, or still starting"]
    return {
        "database": next(iter(database), OK),
        "broker": next(iter(broker), OK),
        "ingest": next(iter(ingest), OK) if ingests else "not running",
        "worker": next((state for state in workers if state != OK), OK),
    }
