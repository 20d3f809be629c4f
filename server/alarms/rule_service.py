"""Reading and changing the alarm rules of a site or a device."""

from dataclasses import asdict, dataclass
from typing import Any

from pydantic import Field
from sqlalchemy import ColumnElement, delete, select, update

from packwatch.devices.presets import CHEMISTRIES
from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.alarms.kinds import MEANINGS, Kind, Severity
from packwatch.server.alarms.models import OPEN, Alarm, RuleChange, RuleSet
from packwatch.server.alarms.rules import CellType, Rule, default_rules, resolve
from packwatch.server.alarms.writer import AlarmWriter
from packwatch.server.errors import Invalid
from packwatch.server.registry.models import ENROLLED, Device, find_device, next_revision
from packwatch.server.registry.schemas import Chemistry
from packwatch.server.schema import Input, Label, Output
from packwatch.server.store.database import driver

THRESHOLDS = {"warning", "warning_clear", "critical", "critical_clear"}
RULED = [kind for kind in Kind if kind is not Kind.NOT_SUPERVISED]
BY_CHEMISTRY = {kind for kind in RULED if len({default_rules(chemistry)[kind] for chemistry in CHEMISTRIES}) > 1}


class Scope(Input):
    """Either a device, or a site. Devices without a site form the site with the empty name."""

    device: Label | None = None
    site: Label | None = None
    chemistry: Chemistry | None = None
    """With a site: only its devices of this chemistry. Needed for thresholds that depend on the chemistry."""


class RuleSettings(Input):
    """Only the keys that are given depart from the inherited rule. A null level is switched off."""

    enabled: bool = True
    hold_s: float = Field(default=0, ge=0, le=7 * 86_400)
    warning: float | None = Field(default=None, ge=-1e6, le=1e6)
    warning_clear: float | None = Field(default=None, ge=-1e6, le=1e6)
    """If left out, it moves along with `warning`."""
    critical: float | None = Field(default=None, ge=-1e6, le=1e6)
    critical_clear: float | None = Field(default=None, ge=-1e6, le=1e6)
    severity: Severity = Severity.WARNING
    """In place of the levels, for a kind that has no unit."""


class RuleView(Output):
    kind: Kind
    title: str
    unit: str | None
    """Of the thresholds. `C` is the current as a multiple of the rated capacity. Null for a kind without any."""
    falling: bool
    """Whether low values are the bad ones."""
    enabled: bool
    hold_s: float
    warning: float | None
    warning_clear: float | None
    critical: float | None
    critical_clear: float | None
    severity: Severity | None
    source: str
    """The narrowest layer that changes it: `default`, `site` or `device`."""


@dataclass(frozen=True)
class _Place:
    name: str
    site: str | None  # None for the defaults
    chemistry: str  # empty for a whole site
    device: int | None
    empty_v: float | None = None
    full_v: float | None = None

    @property
    def key(self) -> dict[str, Any]:
        if self.device:
            return {"device": self.device, "site": None, "chemistry": ""}
        return {"device": None, "site": self.site, "chemistry": self.chemistry}

    @property
    def devices(self) -> ColumnElement[bool]:
        return Device.pk == self.device if self.device else ENROLLED & (Device.site == self.site)


def list_rules(call: Call, scope: Scope) -> list[RuleView]:
    """The rules in force. Without a chemistry, a site's list leaves out the kinds that depend on it."""
    place = _place(call, scope)
    layers = _layers(call, place)
    return [_view(layers, place, kind) for kind in RULED if place.chemistry or kind not in BY_CHEMISTRY]


def set_rule(call: Call, scope: Scope, kind: Kind, settings: RuleSettings) -> RuleView:
    """Replace this scope's changes to a rule; with none, it goes back to the inherited one."""
    call.require(Role.OPERATOR)
    revision = next_revision(call.session)
    place = _place(call, scope)
    changes = settings.model_dump(mode="json", exclude_unset=True)
    if not scope.device and scope.site is None:
        raise Invalid("name a device or a site; the defaults themselves cannot be changed")
    if kind not in RULED:
        raise Invalid(f"{kind} has no rule, since it says that no rule can be applied; it can be shelved")
    if not place.chemistry and kind in BY_CHEMISTRY and changes:
        raise Invalid(f"{kind} depends on the chemistry, so a site's rule must name one")
    call.session.execute(delete(RuleChange).filter_by(kind=kind, **place.key))
    if changes:
        _check_keys(kind, changes)
        call.session.add(RuleChange(kind=kind, changes=changes, **place.key))
    layers = _layers(call, place)
    _check_order(kind, _rule(layers, place, kind))
    call.session.execute(update(Device).where(place.devices).values(revision=revision))
    _clear_if_switched_off(call, place, kind)
    audit.record(call, "rule.change" if changes else "rule.reset", place.name, kind=kind, changes=changes)
    return _view(layers, place, kind)


def _place(call: Call, scope: Scope) -> _Place:
    if scope.device:
        if scope.site is not None or scope.chemistry:
            raise Invalid("name either a device, or a site and a chemistry")
        device = find_device(call.session, scope.device)
        return _Place(device.id, device.site, device.chemistry, device.pk, device.empty_v, device.full_v)
    return _Place(f"site {scope.site} {scope.chemistry or ''}".strip(), scope.site, scope.chemistry or "", None)


def _layers(call: Call, place: _Place) -> list[RuleChange]:
    layers = RuleSet(call.session, [place.device or 0]).layers(place.site, place.chemistry, place.device)
    return list(dict.fromkeys(layers))


def _rule(layers: list[RuleChange], place: _Place, kind: Kind) -> Rule:
    cells = CellType(place.chemistry or CHEMISTRIES[0], place.empty_v, place.full_v)
    return resolve(cells, ((layer.kind, layer.changes) for layer in layers))[kind]


def _view(layers: list[RuleChange], place: _Place, kind: Kind) -> RuleView:
    meaning = MEANINGS[kind]
    sources = ["default", *("device" if layer.device else "site" for layer in layers if layer.kind == kind)]
    words = {"title": meaning.title, "unit": meaning.unit, "falling": meaning.falling}
    return RuleView.model_validate(asdict(_rule(layers, place, kind)) | words | {"kind": kind, "source": sources[-1]})


def _check_keys(kind: Kind, changes: dict[str, Any]) -> None:
    foreign = changes.keys() & (THRESHOLDS if MEANINGS[kind].unit is None else {"severity"})
    if foreign:
        raise Invalid(f"{kind} has no {min(foreign)}")


def _check_order(kind: Kind, rule: Rule) -> None:
    sign, side = (-1, "below") if MEANINGS[kind].falling else (1, "above")
    for milder, worse in (("warning_clear", "warning"), ("critical_clear", "critical"), ("warning", "critical")):
        low, high = getattr(rule, milder), getattr(rule, worse)
        if high is not None and low is None and milder != "warning":
            raise Invalid(f"{worse} needs {milder}")
        if low is not None and high is not None and sign * low > sign * high:
            raise Invalid(f"{milder} ({low:g}) cannot lie {side} {worse} ({high:g}); set both")


def _clear_if_switched_off(call: Call, place: _Place, kind: Kind) -> None:
    """The worker would do it at the next reading, but a node that is offline sends none."""
    statement = select(Alarm, Device).join(Device, Device.pk == Alarm.device)
    rows = call.session.execute(statement.where(place.devices, Alarm.kind == kind, OPEN)).all()
    rule_set, alarm_writer = RuleSet(call.session, [device.pk for _, device in rows]), AlarmWriter(call.now)
    for alarm, device in rows:
        if not rule_set.rules_of(device)[kind].enabled:
            alarm_writer.ends(device.pk, (kind, alarm.subject), call.now)
    alarm_writer.write(driver(call.session))
