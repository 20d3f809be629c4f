"""The alarm pages: the live list, the history, and the rules."""

from fastapi import APIRouter, Response

from packwatch.server import figures
from packwatch.server.alarms import rule_service, service
from packwatch.server.alarms.kinds import MEANINGS, Kind, Severity
from packwatch.server.alarms.rule_service import RuleSettings, Scope
from packwatch.server.alarms.service import AlarmQuery, StateFilter
from packwatch.server.errors import Invalid
from packwatch.server.fleet import overview
from packwatch.server.schema import checked
from packwatch.web.context import PAGE_ROWS, Context, Form, PageContext, filled
from packwatch.web.routes.device import device_page

KINDS = sorted(((kind, meaning.title) for kind, meaning in MEANINGS.items()), key=lambda choice: choice[1])
DEVICE_ROWS = 15

router = APIRouter()


@router.get("/alarms")
def live_page(context: Context) -> Response:
    query = context.query(AlarmQuery, limit=PAGE_ROWS, state=StateFilter.ACTIVE)
    # One list for each severity, so that no number of newer warnings pushes a critical alarm off the page.
    severities = [query.severity] if query.severity else [Severity.CRITICAL, Severity.WARNING]
    pages = {
        each: service.list_alarms(context.call, query.model_copy(update={"severity": each})) for each in severities
    }
    return _list_page(context, "alarms/live.html", query, pages=pages)


@router.get("/alarms/history")
def history_page(context: Context) -> Response:
    query = context.query(AlarmQuery, limit=PAGE_ROWS)
    return _list_page(context, "alarms/history.html", query, alarms=service.list_alarms(context.call, query))


@router.post("/alarms")
def handle_alarms(context: Context, form: Form) -> Response:
    """Acknowledge or shelve those that are ticked, depending on the button."""
    if not form.getlist("ids"):
        raise Invalid("tick the alarms first")
    ids, values = checked(service.Selection, {"ids": form.getlist("ids")}).ids, filled(form)
    comment = checked(service.Acknowledgement, {"comment": values.get("comment", "")}).comment
    if values.get("do") == "shelve":
        shelving = checked(service.Shelving, {"duration_s": values.get("duration_s"), "comment": comment})
        service.shelve(context.call, ids, shelving)
        outcome = f"shelved for {figures.duration(shelving.duration_s)}" if shelving.duration_s else "off the shelf"
    else:
        service.acknowledge(context.call, ids, comment)
        outcome = "acknowledged"
    return context.done(f"{figures.count(len(ids), 'alarm')} {outcome}.", "/alarms")


@router.get("/devices/{id}/alarms")
def device_alarms_page(context: Context, id: str) -> Response:
    query = context.query(AlarmQuery, limit=DEVICE_ROWS, device=id, state=StateFilter.CLEARED)
    rules = rule_service.list_rules(context.call, checked(Scope, {"device": id}))
    return device_page(context, id, "device/alarms.html", past=service.list_alarms(context.call, query), rules=rules)


@router.get("/alarms/rules")
def rules_page(context: Context, place: str = "", chemistry: str = "lfp") -> Response:
    """`place` is `site:NAME`, since a site's name may be empty. Without one, the defaults are shown."""
    site = place.removeprefix("site:") if place else None
    scope = checked(Scope, {"site": site, "chemistry": None if chemistry == "any" else chemistry})
    return context.page(
        "alarms/rules.html",
        place=place,
        scope=scope,
        rules=rule_service.list_rules(context.call, scope),
        sites=overview.list_sites(context.call),
    )


@router.post("/alarms/rules/{kind}")
def change_rule(context: Context, kind: Kind, form: Form) -> Response:
    unfilled = {"enabled": False} | ({"warning": None, "critical": None} if MEANINGS[kind].unit else {})
    rule = rule_service.set_rule(context.call, _scope(context), kind, checked(RuleSettings, unfilled | filled(form)))
    return context.done(f"Saved: {rule.title}.", "/alarms/rules")


@router.post("/alarms/rules/{kind}/reset")
def reset_rule(context: Context, kind: Kind) -> Response:
    rule = rule_service.set_rule(context.call, _scope(context), kind, RuleSettings())
    return context.done(f"Back to the inherited rule: {rule.title}.", "/alarms/rules")


def _scope(context: PageContext) -> Scope:
    return checked(Scope, dict(context.request.query_params))


def _list_page(context: PageContext, template: str, query: AlarmQuery, **values: object) -> Response:
    return context.page(template, query=query, kinds=KINDS, sites=overview.list_sites(context.call), **values)
