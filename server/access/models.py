"""The tables of users, their logins and API tokens. No secret is stored, only its hash."""

import hashlib
from datetime import datetime

from sqlalchemy import BigInteger, ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from packwatch.server.store.database import Model


def digest(secret: str) -> str:
    """A fast hash is enough for a secret that we drew at random."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class User(Model):
    __tablename__ = "users"

    pk: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    role: Mapped[str]
    password_hash: Mapped[str]
    created_at: Mapped[datetime]


class Login(Model):
    __tablename__ = "logins"

    secret_hash: Mapped[str] = mapped_column(primary_key=True)
    user_pk: Mapped[int] = mapped_column(ForeignKey("users.pk", ondelete="CASCADE"))
    csrf_token: Mapped[str]
    expires_at: Mapped[datetime]


class LoginFailure(Model):
    __tablename__ = "login_failures"

    pk: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    name: Mapped[str]
    address: Mapped[str]
    at: Mapped[datetime]


class Token(Model):
    __tablename__ = "tokens"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    role: Mapped[str]
    secret_hash: Mapped[str]
    created_at: Mapped[datetime]
    last_used_at: Mapped[datetime | None]


class Secret(Model):
    __tablename__ = "secrets"

    name: Mapped[str] = mapped_column(primary_key=True)
    value: Mapped[str]
