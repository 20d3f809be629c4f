"""The base of every error that a user can put right."""


class PackwatchError(Exception):
    """Its message names the cause, and is shown as it is, without a traceback."""
