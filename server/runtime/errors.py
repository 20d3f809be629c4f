"""The error of this package."""

from packwatch.devices.errors import PackwatchError


class StartError(PackwatchError):
    """The server, or a service that it needs, cannot be started or reached."""
