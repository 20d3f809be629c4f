"""Logging in to the pages, with failed attempts throttled."""

import math
import secrets
import zlib
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import ColumnElement, delete, select
from sqlalchemy.orm import Session

from packwatch.devices.validation import printable
from packwatch.server.access import audit, users
from packwatch.server.access.call import Actor
from packwatch.server.access.models import Login, LoginFailure, User, digest
from packwatch.server.access.passwords import matches
from packwatch.server.access.roles import Role
from packwatch.server.errors import Throttled
from packwatch.server.store.database import Lock, lock_until_commit

LOGIN_LIFE = timedelta(days=14)
FAILURE_WINDOW = timedelta(minutes=15)
# The tight limit is on one name from one address, so that a stranger cannot easily lock a user out.
MAX_FAILURES_PER_NAME_AND_ADDRESS = 5
MAX_FAILURES_PER_ADDRESS = 30
MAX_FAILURES_PER_NAME = 100


@dataclass(frozen=True)
class Visitor:
    actor: Actor
    csrf_token: str


def log_in(session: Session, name: str, password: str, address: str, now: datetime) -> str | None:
    """Return the secret for the cookie, or None for a wrong name or password. Commit in both cases."""
    name = printable(name.strip().lower()[:100])
    # Attempts from one address take turns, or many at once would all pass the throttle.
    lock_until_commit(session, Lock.LOGIN, zlib.crc32(address.encode()) >> 1)
    session.execute(delete(LoginFailure).where(LoginFailure.at <= now - FAILURE_WINDOW))
    same_name, same_address = LoginFailure.name == name, LoginFailure.address == address
    _throttle(session, same_name & same_address, MAX_FAILURES_PER_NAME_AND_ADDRESS, now)
    _throttle(session, same_address, MAX_FAILURES_PER_ADDRESS, now)
    _throttle(session, same_name, MAX_FAILURES_PER_NAME, now)

    user = users.find(session, name)
    if not matches(user.password_hash if user else None, password) or user is None:
        session.add(LoginFailure(name=name, address=address, at=now))
        return None
    session.execute(delete(LoginFailure).where(same_name & same_address))
    session.execute(delete(Login).where(Login.expires_at <= now))
    secret = secrets.token_urlsafe(32)
    csrf_token = secrets.token_urlsafe(32)
    session.add(Login(secret_hash=digest(secret), user_pk=user.pk, csrf_token=csrf_token, expires_at=now + LOGIN_LIFE))
    audit.record_as(session, _actor(user), now, "user.login", user.name, address=address)
    return secret


def recognise(session: Session, secret: str, now: datetime) -> Visitor | None:
    statement = select(User, Login.csrf_token).join(Login)
    row = session.execute(statement.where(Login.secret_hash == digest(secret), Login.expires_at > now)).first()
    return Visitor(_actor(row.User), row.csrf_token) if row else None


def log_out(session: Session, secret: str) -> None:
    session.execute(delete(Login).where(Login.secret_hash == digest(secret)))


def _actor(user: User) -> Actor:
    return Actor("user", user.name, Role(user.role))


def _throttle(session: Session, which: ColumnElement[bool], limit: int, now: datetime) -> None:
    oldest = session.scalar(select(LoginFailure.at).where(which).order_by(LoginFailure.at.desc()).offset(limit - 1))
    if oldest is not None:
        wait_s = math.ceil((oldest + FAILURE_WINDOW - now).total_seconds())
        raise Throttled(f"too many failed attempts; try again in {math.ceil(wait_s / 60)} min", wait_s)
