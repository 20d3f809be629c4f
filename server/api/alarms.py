"""Routes for alarms and their rules. Changing anything needs the operator role."""

from typing import Annotated

from fastapi import APIRouter, Body, Query

from packwatch.server.alarms import rule_service, service
from packwatch.server.alarms.kinds import Kind
from packwatch.server.alarms.rule_service import RuleSettings, RuleView, Scope
from packwatch.server.alarms.service import Acknowledgement, AlarmQuery, AlarmView, Selection, Shelving
from packwatch.server.api.context import Caller
from packwatch.server.schema import Page

router = APIRouter(tags=["Alarms"])


class BulkAcknowledgement(Selection, Acknowledgement):
    pass


class BulkShelving(Selection, Shelving):
    pass


@router.get("/alarms")
def list_alarms(call: Caller, query: Annotated[AlarmQuery, Query()]) -> Page[AlarmView]:
    """Newest first."""
    return service.list_alarms(call, query)


@router.post("/alarms/acknowledge")
def acknowledge_alarms(call: Caller, body: BulkAcknowledgement) -> Page[AlarmView]:
    return Page(items=service.acknowledge(call, body.ids, body.comment), next=None)


@router.post("/alarms/shelve")
def shelve_alarms(call: Caller, body: BulkShelving) -> Page[AlarmView]:
    return Page(items=service.shelve(call, body.ids, body), next=None)


@router.get("/alarms/{id}")
def get_alarm(call: Caller, id: int) -> AlarmView:
    return service.get_alarm(call, id)


@router.post("/alarms/{id}/acknowledge")
def acknowledge_alarm(call: Caller, id: int, body: Annotated[Acknowledgement | None, Body()] = None) -> AlarmView:
    """It stays active until its cause is gone."""
    return service.acknowledge(call, [id], body.comment if body else "")[0]


@router.post("/alarms/{id}/shelve")
def shelve_alarm(call: Caller, id: int, body: Shelving) -> AlarmView:
    """Holds its notifications back for a time. It still protects the pack."""
    return service.shelve(call, [id], body)[0]


@router.get("/alarm-rules")
def list_alarm_rules(call: Caller, scope: Annotated[Scope, Query()]) -> Page[RuleView]:
    """The rules in force for a device or a site; with only a chemistry, its defaults."""
    return Page(items=rule_service.list_rules(call, scope), next=None)


@router.put("/alarm-rules/{kind}")
def set_alarm_rule(call: Caller, kind: Kind, scope: Annotated[Scope, Query()], settings: RuleSettings) -> RuleView:
    """Replaces what this device or site changes about the rule. A device's changes lie on top of its site's."""
    return rule_service.set_rule(call, scope, kind, settings)


@router.delete("/alarm-rules/{kind}", status_code=204)
def reset_alarm_rule(call: Caller, kind: Kind, scope: Annotated[Scope, Query()]) -> None:
    """Goes back to the inherited rule."""
    rule_service.set_rule(call, scope, kind, RuleSettings())
