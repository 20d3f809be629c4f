"""Whether the database, the broker, ingest and the worker all work."""

from datetime import datetime

import sqlalchemy.exc
from sqlalchemy import Engine
from sqlalchemy.orm import Session

from packwatch.server.schema import Output
from packwatch.server.store import heartbeats
from packwatch.server.store.database import DATABASE_ERRORS, driver

OK = "ok"


class Readiness(Output):
    ready: bool
    checks: dict[str, str]
    """For the database, the broker, ingest and the worker: `ok`, or what is wrong."""


def readiness(engine: Engine, now: datetime) -> Readiness:
    """Anyone may ask, so the answer names no host or path."""
    try:
        with Session(engine) as session:
            beats = heartbeats.alive(driver(session), now)
    except (*DATABASE_ERRORS, sqlalchemy.exc.TimeoutError):
        unknown = dict.fromkeys(("broker", "ingest", "worker"), "unknown without the database")
        return Readiness(ready=False, checks={"database": "does not answer"} | unknown)
    checks = checks_of(beats)
    return Readiness(ready=all(check == OK for check in checks.values()), checks=checks)


def checks_of(beats: list[heartbeats.Heartbeat]) -> dict[str, str]:
    """For a caller whom the database has just answered."""
    ingests = [beat.problem or OK for beat in beats if beat.role == "ingest"]
    not_storing = [problem for problem in ingests if problem.startswith(heartbeats.CANNOT_STORE)]
    return {
        "database": next(iter(not_storing), OK),
        "broker": OK if OK in ingests or not_storing else next(iter(ingests), "unknown without ingest"),
        "ingest": OK if ingests else "not running",
        "worker": OK if any(beat.role == "worker" for beat in beats) else "not running, or still starting",
    }
