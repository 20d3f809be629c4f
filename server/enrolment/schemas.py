"""What callers are told about a device's login."""

from packwatch.server.fleet.schemas import DeviceView
from packwatch.server.schema import Output


class Connection(Output):
    """What a node needs to connect, besides its key."""

    host: str | None
    """Null if the broker listens on every address of the server."""
    port: int
    tls: bool
    joined: bool
    """The broker is the user's own: its rules decide who may publish, and the user name and key mean nothing."""
    username: str
    topic_prefix: str


class IssuedKey(Output):
    id: str
    api_key: str
    """The node's MQTT password. It is shown only this once."""
    mqtt: Connection


class EnrolledDevice(DeviceView):
    api_key: str | None
    """The node's MQTT password, shown only this once. Null for a pack with a `node` or a `broker`."""
    mqtt: Connection
