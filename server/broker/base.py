"""What the rest of the server may ask of a broker, whichever one it is."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from packwatch.devices.errors import PackwatchError
from packwatch.server.broker.batching import BatchingClient
from packwatch.server.broker.client import ServerAccount

DEVICE_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
HOME_ASSISTANT_USER = "_homeassistant"  # no device id starts with an underscore
DISCOVERY_ROOT, OUTPUT_ROOT = "homeassistant", "packwatch"
# All that Home Assistant's login can read. No device may write there.
HOME_ASSISTANT_TREES = (OUTPUT_ROOT, f"{DISCOVERY_ROOT}/device", f"{DISCOVERY_ROOT}/status")
JOINED = "joined"
MAX_MESSAGE_BYTES = 4 * 1024 * 1024
MAX_FILTER_LENGTH = 256

# nats-server takes * and > as wildcards of its own and refuses white space; Mosquitto 2.1 expands %c and %u.
_LEVEL = r"(?:\+|[^/+#*>%\s\x00-\x1f\x7f-\x9f]+)"
_FILTER = re.compile(rf"(?![$+]){_LEVEL}(?:/{_LEVEL})*(?:/#)?")


class BrokerError(PackwatchError):
    """The broker cannot be reached, or refused what it was asked."""


def is_login_name(name: str) -> bool:
    return name == HOME_ASSISTANT_USER or DEVICE_ID.fullmatch(name) is not None


@dataclass(frozen=True)
class Login:
    """A device's right to connect, and the topic filters that it may use. `key` is known only when just issued."""

    device_id: str
    key_hash: str = field(repr=False)
    publish: tuple[str, ...]
    subscribe: tuple[str, ...]
    key: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not is_login_name(self.device_id):
            raise BrokerError(f"{self.device_id!r} is not a device id")
        for topic in (*self.publish, *self.subscribe):
            if len(topic) > MAX_FILTER_LENGTH or not topic.isprintable() or not _FILTER.fullmatch(topic):
                raise BrokerError(
                    f"{topic[:MAX_FILTER_LENGTH]!r} cannot be granted: a topic has at most {MAX_FILTER_LENGTH} "
                    "characters, starts with neither $ nor a wildcard, and has no empty level, space, *, > or %"
                )
        for tree in HOME_ASSISTANT_TREES if self.device_id != HOME_ASSISTANT_USER else ():
            if any(_reaches(topic, tree) for topic in self.publish):
                raise BrokerError(f"the topics under {tree} are the server's own; give the device another prefix")


def _reaches(topic_filter: str, tree: str) -> bool:
    return all(level in (name, "+", "#") for level, name in zip(topic_filter.split("/"), tree.split("/"), strict=False))


class Broker(Protocol):
    @property
    def kind(self) -> str:
        """`embedded`, `nats` for a cluster, `mosquitto`, or `joined` for one whose own rules decide who may publish."""

    @property
    def account(self) -> ServerAccount:
        """Where and how the server itself connects."""

    @property
    def accounts(self) -> tuple[ServerAccount, ...]:
        """The same for each of its parts, of which only a cluster has several. The first is `account`."""

    @property
    def host(self) -> str:
        """Where nodes connect; `0.0.0.0` or `::` if any address of this machine will do."""

    @property
    def port(self) -> int: ...

    @property
    def tls(self) -> bool:
        """Whether nodes connect with TLS."""

    def grant(self, logins: Iterable[Login]) -> None:
        """Create or replace logins. They work on return, and connections made with an older key are dropped."""

    def revoke(self, device_ids: Iterable[str]) -> None:
        """Remove logins and drop their connections. An unknown id is no error."""

    def reconcile(self, logins: Iterable[Login]) -> list[str]:
        """Make these the only device logins, leaving alone those that are right. Returns the ids not restored.

        The caller keeps other changes of keys out from when it reads the list until this returns.
        """

    def connect(self, name: str, *, durable: bool) -> BatchingClient:
        """A client with the server's own login, which connects and reconnects once its loop is started.

        A durable client resumes the session of that name, for which the broker queues messages, and acknowledges by
        hand. Any other gets a clean session of its own.
        """
