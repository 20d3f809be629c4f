"""The brokers that an admin has added, and how the connection to each fares."""

from datetime import datetime

from sqlalchemy.orm import Mapped, Session, mapped_column

from packwatch.server.broker.base import DEVICE_ID
from packwatch.server.broker.client import ServerAccount, tls_context_for
from packwatch.server.errors import NotFound
from packwatch.server.store.database import Model

# The worker hands commands to ingest, which holds the connections. Like QoS 0, a notification is never kept for later.
COMMAND_CHANNEL = "packwatch_commands"


class OtherBroker(Model):
    __tablename__ = "brokers"

    id: Mapped[str] = mapped_column(primary_key=True)
    host: Mapped[str]
    port: Mapped[int]
    tls: Mapped[bool]
    verify_certificate: Mapped[bool]
    ca_certificate: Mapped[str]
    username: Mapped[str]
    password: Mapped[str]
    protocol: Mapped[str]

    def account(self) -> ServerAccount:
        context = tls_context_for(self.ca_certificate, verify=self.verify_certificate) if self.tls else None
        return ServerAccount(
            self.host, self.port, self.username, self.password, context, protocol=self.protocol, is_added=True
        )

    def settings(self) -> tuple[object, ...]:
        """A connection is made anew when these change."""
        return tuple(getattr(self, column.name) for column in self.__table__.columns)


class BrokerState(Model):
    __tablename__ = "broker_states"

    broker: Mapped[str] = mapped_column(primary_key=True)
    protocol: Mapped[str | None]
    checked_at: Mapped[datetime]
    last_message_at: Mapped[datetime | None]
    last_error: Mapped[str | None]
    last_error_at: Mapped[datetime | None]


def find_broker(session: Session, broker_id: str) -> OtherBroker:
    if not DEVICE_ID.fullmatch(broker_id):
        raise NotFound("that is not a broker's id")
    if broker := session.get(OtherBroker, broker_id):
        return broker
    raise NotFound(f"there is no broker with the id {broker_id}; an admin adds one under Admin, Brokers")
