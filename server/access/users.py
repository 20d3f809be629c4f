"""The people who may log in."""

import secrets
from datetime import datetime
from typing import Annotated

from pydantic import StringConstraints
from sqlalchemy import delete, func, select
from sqlalchemy.orm import Session

from packwatch.devices.validation import printable
from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.models import Login, LoginFailure, Secret, User
from packwatch.server.access.passwords import hash_password, matches
from packwatch.server.access.roles import Role
from packwatch.server.errors import Conflict, Forbidden, Invalid, NotFound
from packwatch.server.schema import Input, Name, Output, Page, Paging, page_of
from packwatch.server.store.database import Lock, lock_until_commit

SETUP_CODE = "setup-code"

Password = Annotated[str, StringConstraints(min_length=8, max_length=1024)]


class NewUser(Input):
    name: Name
    role: Role
    password: Password


class UserChange(Input):
    role: Role | None = None
    password: Password | None = None
    """Setting it ends the user's logins."""


class PasswordChange(Input):
    current_password: Annotated[str, StringConstraints(max_length=1024)]
    password: Password


class UserView(Output):
    name: str
    role: Role
    created_at: datetime


def find(session: Session, name: str) -> User | None:
    return session.scalar(select(User).where(func.lower(User.name) == func.lower(printable(name))))


def list_users(call: Call, paging: Paging) -> Page[UserView]:
    call.require(Role.ADMIN)
    statement = select(User).where(User.name > (paging.after(str) or "")).order_by(User.name).limit(paging.limit + 1)
    return page_of(call.session.scalars(statement).all(), paging, lambda user: user.name, UserView.model_validate)


def add_user(call: Call, new: NewUser) -> UserView:
    _begin_change(call)
    if "/" in new.name or not new.name.strip("."):
        raise Invalid("a user's name is part of an address, so it cannot hold a slash or be only dots")
    if find(call.session, new.name):
        raise Conflict(f"there is already a user named {new.name}")
    user = User(name=new.name, role=new.role, password_hash=hash_password(new.password), created_at=call.now)
    call.session.add(user)
    if new.role is Role.ADMIN:
        call.session.execute(delete(Secret).where(Secret.name == SETUP_CODE))
    audit.record(call, "user.add", new.name, role=new.role)
    return UserView.model_validate(user)


def change_user(call: Call, name: str, change: UserChange) -> UserView:
    _begin_change(call)
    user = _get(call.session, name)
    if change.role and change.role != user.role:
        _keep_an_admin(call.session, user)
        audit.record(call, "user.role", user.name, before=user.role, after=change.role)
        user.role = change.role
    if change.password:
        _set_password(call, user, change.password)
    return UserView.model_validate(user)


def change_own_password(call: Call, change: PasswordChange) -> None:
    if call.actor.kind != "user":
        raise Forbidden("a token has no password")
    user = _get(call.session, call.actor.name)
    if not matches(user.password_hash, change.current_password):
        raise Invalid("the current password is wrong")
    _set_password(call, user, change.password)


def remove_user(call: Call, name: str) -> None:
    _begin_change(call)
    user = _get(call.session, name)
    _keep_an_admin(call.session, user)
    call.session.delete(user)
    audit.record(call, "user.remove", user.name)


def setup_code(session: Session) -> str | None:
    """While no admin exists, the code that lets its bearer become the first. The server prints it when it starts."""
    if _count_admins(session):
        return None
    lock_until_commit(session, Lock.USERS)
    secret = session.get(Secret, SETUP_CODE)
    if secret is None:
        secret = Secret(name=SETUP_CODE, value=secrets.token_urlsafe(16))
        session.add(secret)
    return secret.value


def check_setup_code(session: Session, code: str) -> None:
    lock_until_commit(session, Lock.USERS)
    expected = setup_code(session)
    if expected is None:
        raise Conflict("an admin exists already; log in instead")
    if not secrets.compare_digest(expected.encode(), code.encode(errors="replace")):
        raise Forbidden("that is not the set-up code which the server printed when it started")


def _begin_change(call: Call) -> None:
    call.require(Role.ADMIN)
    lock_until_commit(call.session, Lock.USERS)


def _get(session: Session, name: str) -> User:
    if user := find(session, name):
        return user
    raise NotFound(f"there is no user named {printable(name)[:64]}")


def _set_password(call: Call, user: User, password: str) -> None:
    user.password_hash = hash_password(password)
    call.session.execute(delete(Login).where(Login.user_pk == user.pk))
    # Whoever has lost a password has mostly tried too often, and the guesses were at the old one.
    call.session.execute(delete(LoginFailure).where(LoginFailure.name == user.name))
    audit.record(call, "user.password", user.name)


def _count_admins(session: Session) -> int:
    return session.scalar(select(func.count()).where(User.role == Role.ADMIN)) or 0


def _keep_an_admin(session: Session, leaving: User) -> None:
    if leaving.role == Role.ADMIN and _count_admins(session) == 1:
        raise Conflict(f"{leaving.name} is the only admin; make another one first")
