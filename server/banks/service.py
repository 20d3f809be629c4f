"""Making, changing and removing banks. Their packs and all history stay as they are."""

from collections.abc import Sequence

from sqlalchemy import delete

from packwatch.server.access import audit
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.banks.members import packs_of
from packwatch.server.banks.schemas import BankChange, BankView, NewBank
from packwatch.server.banks.views import view_of
from packwatch.server.errors import Conflict, Invalid, NotFound
from packwatch.server.registry import shunts
from packwatch.server.registry.banks import Bank, BankPack, find_bank
from packwatch.server.registry.equipment import mean_cell_v
from packwatch.server.registry.models import Device, find_device
from packwatch.server.store.database import Lock, lock_until_commit

MOST_VOLTAGE_RATIO = 1.2  # 15 and 16 LFP cells are put in parallel, and so are LFP and lead-acid


def add_bank(call: Call, new: NewBank) -> BankView:
    _begin_change(call)
    if call.session.get(Bank, new.id):
        raise Conflict(f"there is a bank with the id {new.id} already")
    bank = Bank(id=new.id, name=new.name or new.id, current_from=new.current_from, created_at=call.now)
    call.session.add(bank)
    call.session.flush()
    _set_packs(call, bank, new.devices)
    shunts.check_shunt(call.session, bank)
    audit.record(call, "bank.add", bank.id, **new.model_dump(exclude={"id"}, exclude_defaults=True))
    return view_of(call.session, bank, call.now)


def change_bank(call: Call, bank_id: str, change: BankChange) -> BankView:
    _begin_change(call)
    bank, given = find_bank(call.session, bank_id), change.model_dump(exclude_unset=True)
    before = _settings(call, bank)
    if "name" in given:
        bank.name = change.name or bank.id
    if "current_from" in given:
        bank.current_from = change.current_from
    if "devices" in given:
        if change.devices is None:
            raise Invalid("devices cannot be null")
        _set_packs(call, bank, change.devices)
    shunts.check_shunt(call.session, bank)
    if changed := {name: value for name, value in _settings(call, bank).items() if value != before[name]}:
        audit.record(call, "bank.change", bank.id, before={name: before[name] for name in changed}, after=changed)
    return view_of(call.session, bank, call.now)


def remove_bank(call: Call, bank_id: str) -> None:
    _begin_change(call)
    bank = find_bank(call.session, bank_id)
    audit.record(call, "bank.remove", bank.id, **_settings(call, bank))
    call.session.delete(bank)


def _begin_change(call: Call) -> None:
    call.require(Role.OPERATOR)
    lock_until_commit(call.session, Lock.DEVICES)  # so that no pack is removed or made a shunt meanwhile


def _settings(call: Call, bank: Bank) -> dict[str, object]:
    devices = [device.id for device in packs_of(call.session, bank.id)]
    return {"name": bank.name, "current_from": bank.current_from, "devices": devices}


def _set_packs(call: Call, bank: Bank, device_ids: Sequence[str]) -> None:
    session, packs = call.session, list[Device]()
    session.execute(delete(BankPack).where(BankPack.bank == bank.id))
    for device_id in device_ids:
        try:
            pack = find_device(session, device_id)
        except NotFound as error:
            raise Invalid(f"devices: {error}") from None
        if pack in packs:
            raise Invalid(f"devices: {pack.id} is given more than once")
        if member := session.get(BankPack, pack.pk):
            raise Conflict(f"devices: {pack.id} is in the bank {member.bank} already")
        if served := shunts.served_by(session, pack.id):
            raise Conflict(f"devices: {pack.id} is the shunt of {served}, so its charge would count twice")
        packs.append(pack)
    low, high = min(packs, key=_nominal_v), max(packs, key=_nominal_v)
    if _nominal_v(high) > MOST_VOLTAGE_RATIO * _nominal_v(low):
        raise Invalid(
            f"devices: {low.id} has about {_nominal_v(low):.1f} V and {high.id} about {_nominal_v(high):.1f} V, "
            "so they cannot be in parallel; check their cells and chemistry"
        )
    session.add_all(BankPack(device=pack.pk, bank=bank.id, position=index) for index, pack in enumerate(packs))
    session.flush()


def _nominal_v(pack: Device) -> float:
    return pack.cells * mean_cell_v(pack.chemistry)
