"""The tables of banks. All figures are worked out from the packs' own, so none is stored."""

from datetime import datetime

from sqlalchemy import delete, exists
from sqlalchemy.orm import Mapped, Session, mapped_column

from packwatch.server.broker.base import DEVICE_ID
from packwatch.server.errors import NotFound
from packwatch.server.store.database import Model


class Bank(Model):
    __tablename__ = "banks"

    id: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str]
    current_from: Mapped[str | None]  # the id of a device in the packs' common lead
    created_at: Mapped[datetime]


class BankPack(Model):
    """A pack is in one bank at most."""

    __tablename__ = "bank_packs"

    device: Mapped[int] = mapped_column(primary_key=True)
    bank: Mapped[str]
    position: Mapped[int]


def find_bank(session: Session, bank_id: str) -> Bank:
    if not DEVICE_ID.fullmatch(bank_id):
        raise NotFound("that is not a bank's id")
    if bank := session.get(Bank, bank_id):
        return bank
    raise NotFound(f"there is no bank with the id {bank_id}")


def leave_bank(session: Session, device: int) -> str | None:
    """Take a pack out of its bank, which goes with its last pack. Returns the bank's id."""
    bank_id = session.scalar(delete(BankPack).where(BankPack.device == device).returning(BankPack.bank))
    if bank_id:
        session.execute(delete(Bank).where(Bank.id == bank_id, ~exists().where(BankPack.bank == bank_id)))
    return bank_id
