"""The estimation methods by name. Each is imported when first used, since that loads its compiled code."""

from functools import cache
from pkgutil import resolve_name
from typing import cast

from packwatch.devices.errors import PackwatchError
from packwatch.server.estimation.method import Method

DEFAULT_METHOD = "aekf"
METHODS = {
    "aekf": "packwatch.server.estimation.aekf:Aekf",
    "aekf-1rc": "packwatch.server.estimation.classic.kalman:AdaptiveEkf",
    "ekf": "packwatch.server.estimation.classic.kalman:Ekf",
    "dcc-ekf": "packwatch.server.estimation.classic.kalman:DccEkf",
    "cc": "packwatch.server.estimation.classic.counting:Counting",
    "ocv": "packwatch.server.estimation.classic.lookup:Lookup",
    "voltage": "packwatch.server.estimation.voltage.estimator:VoltageOnly",
    "pulse": "packwatch.server.estimation.pulse.estimator:PulseAnchored",
}


@cache
def method_class(name: str) -> type[Method]:
    if name not in METHODS:
        raise PackwatchError(f"there is no method named {name!r}; choose one of {', '.join(METHODS)}")
    return cast(type[Method], resolve_name(METHODS[name]))
