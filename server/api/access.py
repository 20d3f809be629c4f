"""Routes for users, tokens and the audit log. All need the admin role."""

from typing import Annotated

from fastapi import APIRouter, Query

from packwatch.server.access import audit, tokens, users
from packwatch.server.api.context import Caller
from packwatch.server.schema import Page, Paging

router = APIRouter(tags=["Access"])


@router.get("/users")
def list_users(call: Caller, paging: Annotated[Paging, Query()]) -> Page[users.UserView]:
    return users.list_users(call, paging)


@router.post("/users", status_code=201)
def add_user(call: Caller, new: users.NewUser) -> users.UserView:
    return users.add_user(call, new)


@router.patch("/users/{name}")
def change_user(call: Caller, name: str, change: users.UserChange) -> users.UserView:
    return users.change_user(call, name, change)


@router.delete("/users/{name}", status_code=204)
def remove_user(call: Caller, name: str) -> None:
    """The last admin cannot be removed."""
    users.remove_user(call, name)


@router.get("/tokens")
def list_tokens(call: Caller, paging: Annotated[Paging, Query()]) -> Page[tokens.TokenView]:
    return tokens.list_tokens(call, paging)


@router.post("/tokens", status_code=201)
def create_token(call: Caller, new: tokens.NewToken) -> tokens.IssuedToken:
    return tokens.create_token(call, new)


@router.delete("/tokens/{id}", status_code=204)
def revoke_token(call: Caller, id: int) -> None:
    tokens.revoke_token(call, id)


@router.get("/audit")
def list_audit_entries(call: Caller, query: Annotated[audit.AuditQuery, Query()]) -> Page[audit.AuditView]:
    """Newest first."""
    return audit.list_entries(call, query)
