"""The packs that were seen and are not enrolled."""

import re
from datetime import datetime

from sqlalchemy import Select, exists, select, tuple_

from packwatch.firmware_bridge.formats import FORMATS, NATIVE
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.broker.base import JOINED
from packwatch.server.discovery.models import Sighted
from packwatch.server.errors import Invalid, NotFound
from packwatch.server.fleet import enrolment
from packwatch.server.fleet.models import ENROLLED, Device
from packwatch.server.fleet.schemas import CapacityAh, Cells, Chemistry, DeviceId, EnrolledDevice, NewDevice
from packwatch.server.schema import Input, Label, Output, Page, Paging, checked, page_of

ID_STEM_LENGTH = 28  # with a number after it, an id still fits the firmware that has least room


class DiscoveredPack(Output):
    topic_prefix: str
    format: str
    """A guess."""
    format_title: str
    cells: int | None
    """A guess; null if no cell voltage has been seen."""
    last_seen_at: datetime | None
    """Null if only retained messages, which may be years old, have been seen."""
    suggested_id: str


class Adoption(Input):
    topic_prefix: Label
    """As listed."""
    chemistry: Chemistry
    capacity_ah: CapacityAh
    """Rated."""
    cells: Cells | None = None
    """Needed where none was guessed, and to correct a guess."""
    format: Label | None = None
    """Needed where the prefix is listed with several."""
    id: DeviceId | None = None
    """In place of the suggested one."""
    name: Label = ""
    site: Label = ""


def list_discovered(call: Call, paging: Paging) -> Page[DiscoveredPack]:
    """In the order of their prefixes. Empty unless the broker is a joined one."""
    key = (Sighted.topic_prefix, Sighted.format)
    statement = _waiting().where(tuple_(*key) > (paging.after(tuple[str, str]) or ("", "")))
    rows = call.session.scalars(statement.order_by(*key).limit(paging.limit + 1)).all()
    if call.broker.kind != JOINED or not rows:
        return Page(items=[], next=None)
    taken = _ids(call)
    return page_of(rows, paging, lambda row: (row.topic_prefix, row.format), lambda row: _view(row, taken))


def enrol_discovered(call: Call, adoption: Adoption) -> EnrolledDevice:
    call.require(Role.OPERATOR)
    statement = _waiting().where(Sighted.topic_prefix == adoption.topic_prefix)
    if adoption.format:
        statement = statement.where(Sighted.format == adoption.format)
    found = call.session.scalars(statement).all() if call.broker.kind == JOINED else []
    if not found:
        raise NotFound("no pack like that is waiting on the broker; it may have been enrolled already")
    if len(found) > 1:
        raise Invalid(f"format: that prefix was seen as {' and '.join(sorted(row.format for row in found))}; name one")
    pack = _view(found[0], _ids(call))
    if not (adoption.cells or pack.cells):
        raise Invalid("cells: this node reports no cell voltages, so say how many cells are in series")
    guessed = {"id": pack.suggested_id, "format": pack.format, "cells": pack.cells}
    given = {name: value for name, value in adoption if value}
    return enrolment.enrol(call, checked(NewDevice, guessed | given))


def _waiting() -> Select[Sighted]:
    enrolled = exists().where(Device.topic_prefix == Sighted.topic_prefix, ENROLLED)
    return select(Sighted).where(~enrolled, Sighted.format.in_(FORMATS))


def _ids(call: Call) -> set[str]:
    return set(call.session.scalars(select(Device.id).where(ENROLLED)))


def _view(row: Sighted, taken_ids: set[str]) -> DiscoveredPack:
    return DiscoveredPack(
        topic_prefix=row.topic_prefix,
        format=row.format,
        format_title=FORMATS[row.format].title,
        cells=row.cells,
        last_seen_at=row.last_seen_at,
        suggested_id=_suggest_id(row, taken_ids),
    )


def _suggest_id(row: Sighted, taken_ids: set[str]) -> str:
    if row.format == NATIVE:
        return row.topic_prefix.rpartition("/")[2]  # that format's topics hold the id
    stem = re.sub(r"[^A-Za-z0-9_]+", "-", row.topic_prefix).strip("-_")[:ID_STEM_LENGTH] or "pack"
    device_id, number = stem, 1
    while device_id in taken_ids:
        number += 1
        device_id = f"{stem}-{number}"
    return device_id
