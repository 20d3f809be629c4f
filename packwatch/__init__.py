"""Packwatch: a telemetry server and dashboard for fleets of battery packs.

`read_log`, `estimate` and `fit` are the stable Python interface; see docs/python.md. They load on first use.
In a checkout the subpackages here are links to the top-level folders of the same names.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from packwatch.analysis import Estimate, Fit, Log, LogError, PackwatchError, estimate, fit, read_log

__all__ = ["Estimate", "Fit", "Log", "LogError", "PackwatchError", "estimate", "fit", "read_log"]
__version__ = "0.2.0"


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module 'packwatch' has no attribute {name!r}")
        return getattr(import_module("packwatch.analysis"), name)
