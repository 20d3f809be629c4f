"""The table of packs that have been seen. It holds no payload."""

from datetime import datetime

from sqlalchemy.orm import Mapped, mapped_column

from packwatch.server.store.database import Model


class SeenPack(Model):
    __tablename__ = "sightings"

    topic_prefix: Mapped[str] = mapped_column(primary_key=True)
    format: Mapped[str] = mapped_column(primary_key=True)
    pack: Mapped[str] = mapped_column(primary_key=True)
    broker: Mapped[str] = mapped_column(primary_key=True)  # empty for our own or the joined one
    cells: Mapped[int | None]
    found_at: Mapped[datetime]  # when a message, retained or live, last gave it away
    last_seen_at: Mapped[datetime | None]  # by a live message
