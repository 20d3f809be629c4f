"""Sets a database up for the demo, and keeps the demo away from real data."""

import secrets

from sqlalchemy import select
from sqlalchemy.orm import Session

from packwatch.server.access import users
from packwatch.server.access.call import Call
from packwatch.server.access.models import Secret, User
from packwatch.server.access.roles import Role
from packwatch.server.broker.base import JOINED
from packwatch.server.demo.fleet import HISTORY_S, demo_packs
from packwatch.server.enrolment import service as enrolment
from packwatch.server.errors import Conflict
from packwatch.server.registry.models import Device

USER = "demo"
START = "demo-start"


def prepare(call: Call) -> str:
    """Enrol the fleet if this is the first start, and return a new password for the demo's user."""
    if call.broker.kind == JOINED:
        raise Conflict("the demo would fill your broker with simulated packs; unset PACKWATCH_MQTT_URL")
    if start_s(call.session) is None:
        if call.session.scalar(select(Device).limit(1)) or call.session.scalar(select(User).limit(1)):
            raise Conflict("this database is in real use; give the demo an empty --data-dir of its own")
        first_s = int(call.now.timestamp() - HISTORY_S)
        call.session.add(Secret(name=START, value=str(first_s)))
        enrolment.enrol_all(call, [pack.enrolment() for pack in demo_packs(first_s)])
    password = secrets.token_hex(6)
    if users.find(call.session, USER):
        users.change_user(call, USER, users.UserChange(password=password))
    else:
        users.add_user(call, users.NewUser(name=USER, role=Role.ADMIN, password=password))
    return password


def start_s(session: Session) -> float | None:
    """When the simulated histories begin; None if this is no demo's database."""
    start = session.get(Secret, START)
    return float(start.value) if start else None
