"""Which device measures the current of which pack or bank."""

from collections.abc import Collection, Sequence

from sqlalchemy import ARRAY, ColumnElement, Text, any_, literal, select, union_all
from sqlalchemy.orm import Session

from packwatch.server.errors import Conflict, Invalid, NotFound
from packwatch.server.registry.banks import Bank, BankPack
from packwatch.server.registry.events import Timeline, events_of
from packwatch.server.registry.models import ENROLLED, Device, find_device
from packwatch.server.store.shunts import Shunt


def shunts_of(session: Session, devices: Sequence[Device]) -> dict[int, Shunt]:
    """By the pack, for those that have one."""
    packs = {device.current_from: device for device in devices if device.current_from}
    if not packs:
        return {}
    shunts = session.scalars(select(Device).where(ENROLLED, Device.id.in_(packs))).all()
    both = [*shunts, *packs.values()]
    events = events_of(session, [device.pk for device in both])
    calibrations = {device.pk: Timeline.of(device, events[device.pk]).calibrations for device in both}
    return {
        pack.pk: Shunt(shunt.pk, shunt.id, pack.current_hold_s, calibrations[shunt.pk], calibrations[pack.pk])
        for shunt in shunts
        for pack in [packs[shunt.id]]
    }


def packs_measured_by(session: Session, devices: Collection[Device]) -> dict[str, Device]:
    """By the id of its shunt, each pack that takes its current from one of these."""
    ids = literal([device.id for device in devices], ARRAY(Text))
    packs = session.scalars(select(Device).where(ENROLLED, Device.current_from == any_(ids)))
    return {str(pack.current_from): pack for pack in packs}


def is_shunt() -> ColumnElement[bool]:
    """Whether a device measures what is enrolled as another pack or a bank, and so would be counted twice."""
    of_packs = Device.__table__.alias("measured").c
    return Device.id.in_(
        union_all(
            select(of_packs.current_from).where(of_packs.current_from.is_not(None), of_packs.deleted_at.is_(None)),
            select(Bank.current_from).where(Bank.current_from.is_not(None)),
        )
    )


def served_by(session: Session, shunt_id: str, but: Device | Bank | None = None) -> str | None:
    """In words, what takes its current from that device."""
    packs = session.scalars(select(Device).where(ENROLLED, Device.current_from == shunt_id))
    banks = session.scalars(select(Bank).where(Bank.current_from == shunt_id))
    served = [f"the pack {pack.id}" for pack in packs if pack is not but]
    served += [f"the bank {bank.id}" for bank in banks if bank is not but]
    return served[0] if served else None


def check_shunt(session: Session, user: Device | Bank) -> None:
    """Of a pack or bank that is flushed. Call it with the devices' lock held."""
    if not user.current_from:
        return
    try:
        shunt = find_device(session, user.current_from)
    except NotFound as error:
        raise Invalid(f"current_from: {error}") from None
    if shunt is user:
        raise Invalid("current_from: a pack's own current is used anyway; leave it empty")
    if shunt.current_from:
        raise Invalid(f"current_from: {shunt.id} itself takes its current from {shunt.current_from}")
    if isinstance(user, Device) and (served := served_by(session, user.id)):
        raise Conflict(f"current_from: {user.id} is the shunt of {served}, so it cannot have one itself")
    if member := session.get(BankPack, shunt.pk):
        raise Conflict(f"current_from: {shunt.id} is a pack of the bank {member.bank}, and no shunt")
    if served := served_by(session, shunt.id, but=user):
        raise Conflict(
            f"current_from: {shunt.id} already measures {served}. A shunt in the common lead of parallel packs "
            "belongs to their bank, since each pack carries only a part of its current"
        )
