"""The ways a start or a request can be refused. The API and the pages turn the latter into HTTP statuses."""

from packwatch.devices.errors import PackwatchError


class Invalid(PackwatchError):
    """The input makes no sense."""


class NotLoggedIn(PackwatchError):
    """No credentials, or wrong ones."""


class Forbidden(PackwatchError):
    """The caller's role does not allow it."""


class NotFound(PackwatchError):
    """It names something that does not exist."""


class Conflict(PackwatchError):
    """It is sound in itself, but clashes with the present state."""


class Throttled(PackwatchError):
    """Too many attempts."""

    def __init__(self, message: str, retry_after_s: int) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class StartError(PackwatchError):
    """The server, or a service that it needs, cannot be started or reached."""
