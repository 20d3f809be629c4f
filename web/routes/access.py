"""Administration of users and tokens, and the audit log."""

from fastapi import APIRouter, Response

from packwatch.server.access import audit, tokens, users
from packwatch.server.schema import Paging, checked
from packwatch.web.context import PAGE_ROWS, Context, Form, PageContext, filled

USERS, TOKENS = "/admin/users", "/admin/tokens"

router = APIRouter()


@router.get(USERS)
def users_page(context: Context) -> Response:
    return context.page(
        "admin/users.html", users=users.list_users(context.call, context.query(Paging, limit=PAGE_ROWS))
    )


@router.post(USERS)
def add_user(context: Context, form: Form) -> Response:
    user = users.add_user(context.call, checked(users.NewUser, filled(form)))
    return context.done(f"{user.name} can now log in.", USERS)


@router.post(USERS + "/{name}")
def change_user(context: Context, name: str, form: Form) -> Response:
    user = users.change_user(context.call, name, checked(users.UserChange, filled(form)))
    return context.done(f"Saved {user.name}.", USERS)


@router.post(USERS + "/{name}/remove")
def remove_user(context: Context, name: str) -> Response:
    users.remove_user(context.call, name)
    return context.done(f"Removed {name}.", USERS)


@router.get(TOKENS)
def tokens_page(context: Context) -> Response:
    return _tokens_page(context, None)


@router.post(TOKENS)
def create_token(context: Context, form: Form) -> Response:
    return _tokens_page(context, tokens.create_token(context.call, checked(tokens.NewToken, filled(form))))


@router.post(TOKENS + "/{id}/revoke")
def revoke_token(context: Context, id: int) -> Response:
    tokens.revoke_token(context.call, id)
    return context.done("The token no longer works.", TOKENS)


@router.get("/admin/audit")
def audit_page(context: Context) -> Response:
    query = context.query(audit.AuditQuery, limit=PAGE_ROWS)
    return context.page("admin/audit.html", query=query, entries=audit.list_entries(context.call, query))


def _tokens_page(context: PageContext, issued: tokens.IssuedToken | None) -> Response:
    listed = tokens.list_tokens(context.call, context.query(Paging, limit=PAGE_ROWS))
    return context.page("admin/tokens.html", tokens=listed, issued=issued, server_url=context.request.base_url)
