"""Log files, as people and their instruments save them."""

from packwatch.devices.logs.log import DateOrder, Log, LogError, LogOptions
from packwatch.devices.logs.reader import read_log

__all__ = ["DateOrder", "Log", "LogError", "LogOptions", "read_log"]
