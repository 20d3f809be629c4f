"""Administration of users and tokens, and the audit log."""

from fastapi import APIRouter, Response

from packwatch.server.access import audit, tokens, users
from packwatch.server.schema import Paging, checked
from packwatch.web.visit import PAGE_ROWS, Form, PageVisit, Visit, filled

USERS, TOKENS = "/admin/users", "/admin/tokens"

router = APIRouter()


@router.get(USERS)
def users_page(visit: Visit) -> Response:
    return visit.page("admin/users.html", users=users.list_users(visit.call, visit.query(Paging, limit=PAGE_ROWS)))


@router.post(USERS)
def add_user(visit: Visit, form: Form) -> Response:
    user = users.add_user(visit.call, checked(users.NewUser, filled(form)))
    return visit.done(f"{user.name} can now log in.", USERS)


@router.post(USERS + "/{name}")
def change_user(visit: Visit, name: str, form: Form) -> Response:
    user = users.change_user(visit.call, name, checked(users.UserChange, filled(form)))
    return visit.done(f"Saved {user.name}.", USERS)


@router.post(USERS + "/{name}/remove")
def remove_user(visit: Visit, name: str) -> Response:
    users.remove_user(visit.call, name)
    return visit.done(f"Removed {name}.", USERS)


@router.get(TOKENS)
def tokens_page(visit: Visit) -> Response:
    return _tokens_page(visit, None)


@router.post(TOKENS)
def create_token(visit: Visit, form: Form) -> Response:
    return _tokens_page(visit, tokens.create_token(visit.call, checked(tokens.NewToken, filled(form))))


@router.post(TOKENS + "/{id}/revoke")
def revoke_token(visit: Visit, id: int) -> Response:
    tokens.revoke_token(visit.call, id)
    return visit.done("The token no longer works.", TOKENS)


@router.get("/admin/audit")
def audit_page(visit: Visit) -> Response:
    query = visit.query(audit.AuditQuery, limit=PAGE_ROWS)
    return visit.page("admin/audit.html", query=query, entries=audit.list_entries(visit.call, query))


def _tokens_page(visit: PageVisit, issued: tokens.IssuedToken | None) -> Response:
    listed = tokens.list_tokens(visit.call, visit.query(Paging, limit=PAGE_ROWS))
    return visit.page("admin/tokens.html", tokens=listed, issued=issued, server_url=visit.request.base_url)
