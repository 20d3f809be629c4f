"""API tokens, for programs."""

import secrets
from datetime import datetime, timedelta

from sqlalchemy import BigInteger, literal, select, update
from sqlalchemy.orm import Session

from packwatch.server.access import audit
from packwatch.server.access.call import Actor, Call
from packwatch.server.access.models import Token, digest
from packwatch.server.access.roles import Role
from packwatch.server.errors import NotFound
from packwatch.server.schema import MAX_ROW_ID, Input, Name, Output, Page, Paging, page_of

NOTE_USE_EVERY = timedelta(minutes=5)


class NewToken(Input):
    name: Name
    role: Role


class TokenView(Output):
    id: int
    name: str
    role: Role
    created_at: datetime
    last_used_at: datetime | None


class IssuedToken(TokenView):
    token: str
    """Shown only this once."""


def create_token(call: Call, new: NewToken) -> IssuedToken:
    call.require(Role.ADMIN)
    secret = f"pw_{secrets.token_hex(24)}"
    token = Token(name=new.name, role=new.role, secret_hash=digest(secret), created_at=call.now, last_used_at=None)
    call.session.add(token)
    call.session.flush()
    audit.record(call, "token.create", token.name, id=token.id, role=new.role)
    return IssuedToken(**dict(TokenView.model_validate(token)), token=secret)


def list_tokens(call: Call, paging: Paging) -> Page[TokenView]:
    call.require(Role.ADMIN)
    after = literal(paging.after(int) or 0, BigInteger)
    statement = select(Token).where(Token.id > after).order_by(Token.id).limit(paging.limit + 1)
    return page_of(call.session.scalars(statement).all(), paging, lambda token: token.id, TokenView.model_validate)


def revoke_token(call: Call, token_id: int) -> None:
    call.require(Role.ADMIN)
    token = call.session.get(Token, token_id) if 0 < token_id <= MAX_ROW_ID else None
    if token is None:
        raise NotFound(f"there is no token number {token_id}")
    call.session.delete(token)
    audit.record(call, "token.revoke", token.name, id=token.id)


def recognise(session: Session, secret: str, now: datetime) -> Actor | None:
    token = session.scalar(select(Token).where(Token.secret_hash == digest(secret)))
    if token is None:
        return None
    if token.last_used_at is None or now - token.last_used_at > NOTE_USE_EVERY:
        # Skipped where locked, so that requests with one token never wait for each other.
        free = select(Token.id).where(Token.id == token.id).with_for_update(skip_locked=True)
        session.execute(update(Token).where(Token.id.in_(free)).values(last_used_at=now))
    return Actor("token", token.name, Role(token.role))
