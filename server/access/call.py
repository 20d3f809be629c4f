"""What every service function is given: who calls, when, and in which transaction."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy.orm import Session

from packwatch.server.access.roles import Role
from packwatch.server.broker.base import Broker
from packwatch.server.errors import Forbidden


@dataclass(frozen=True)
class Actor:
    kind: str  # "user", "token" or "system"
    name: str
    role: Role

    def __str__(self) -> str:
        return f"{self.kind}:{self.name}"

    def has(self, role: Role | str) -> bool:
        ranks = list(Role)
        return ranks.index(self.role) >= ranks.index(Role(role))


COMMAND_LINE = Actor("system", "command-line", Role.ADMIN)
WORKER = Actor("system", "worker", Role.ADMIN)


@dataclass(frozen=True)
class Call:
    """Whoever makes the call commits its session; service functions never do."""

    session: Session
    broker: Broker
    actor: Actor
    now: datetime

    def require(self, role: Role) -> None:
        if not self.actor.has(role):
            raise Forbidden(f"this needs the {role} role, and {self.actor.name} has the {self.actor.role} role")
