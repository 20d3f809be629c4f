"""When each kind of alarm is raised and cleared: the chemistry's defaults, with a site's and a device's changes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from types import MappingProxyType
from typing import Any

from packwatch.server.alarms.kinds import Kind, Severity
from packwatch.server.estimation.leaks import LEAK_PCT_PER_DAY


@dataclass(frozen=True, slots=True)
class Rule:
    """A level is raised at its threshold and cleared at its `_clear` one, each once that has lasted `hold_s`."""

    hold_s: float
    warning: float | None = None
    warning_clear: float | None = None
    critical: float | None = None
    critical_clear: float | None = None
    severity: Severity | None = None  # in place of the levels, for a kind that is simply so or not
    enabled: bool = True


Rules = Mapping[Kind, Rule]
Levels = tuple[float, float, float, float]  # warning, its clear, critical, its clear

# Under 5 s, so that a critical value which lasts 5 s is an alarm however the readings fall.
QUICK_S = 3.0

# Typical datasheet limits. Critical lies beyond where a BMS cuts off, so it means that the BMS has failed to.
_COBALT_OVER_V = (4.23, 4.18, 4.28, 4.2)
_OVER_V: dict[str, Levels] = {
    "lfp": (3.65, 3.55, 3.7, 3.6),
    "nmc": _COBALT_OVER_V,
    "nca": _COBALT_OVER_V,
    "lco": _COBALT_OVER_V,
    "lto": (2.8, 2.7, 2.9, 2.8),
    "lead-acid": (2.5, 2.42, 2.7, 2.55),
}
_UNDER_V: dict[str, Levels] = {
    "lfp": (2.8, 3.0, 2.5, 2.8),
    "nmc": (3.0, 3.2, 2.7, 3.1),
    "nca": (3.0, 3.2, 2.6, 3.1),
    "lco": (3.2, 3.4, 2.9, 3.3),
    "lto": (1.9, 2.05, 1.6, 1.9),
    "lead-acid": (1.85, 1.95, 1.7, 1.9),
}
# The continuous current that ordinary cells take and give, in C. Critical is twice that.
_CHARGE_C = {"lfp": 1.0, "nmc": 1.0, "nca": 1.0, "lco": 1.0, "lto": 4.0, "lead-acid": 0.4}
_DISCHARGE_C = {"lfp": 1.5, "nmc": 2.5, "nca": 2.5, "lco": 1.5, "lto": 6.0, "lead-acid": 1.5}
# Lithium plates on graphite below 0 °C; titanate and lead have no such limit.
_COLD_C: dict[str, Levels] = {"lto": (-25, -22, -30, -27), "lead-acid": (-15, -12, -20, -17)}
_FREEZING_C = (2, 4, 0, 3)
# LFP cells part steeply at both ends of a charge, even when well balanced.
_IMBALANCE_V = {"lfp": 0.25, "lead-acid": 0.1}
_USUAL_IMBALANCE_V = 0.15


def _current(limit_c: float) -> Rule:
    return Rule(10.0, limit_c, round(0.9 * limit_c, 3), 2 * limit_c, round(1.8 * limit_c, 3))


@cache
def default_rules(chemistry: str) -> Rules:
    imbalance_v = _IMBALANCE_V.get(chemistry, _USUAL_IMBALANCE_V)
    rules = {
        Kind.CELL_OVER_VOLTAGE: Rule(QUICK_S, *_OVER_V[chemistry]),
        Kind.CELL_UNDER_VOLTAGE: Rule(QUICK_S, *_UNDER_V[chemistry]),
        Kind.CHARGE_OVER_CURRENT: _current(_CHARGE_C[chemistry]),
        Kind.DISCHARGE_OVER_CURRENT: _current(_DISCHARGE_C[chemistry]),
        Kind.OVER_TEMPERATURE: Rule(QUICK_S, 50, 47, 60, 52),
        Kind.CHARGING_BELOW_FREEZING: Rule(10.0, *_COLD_C.get(chemistry, _FREEZING_C)),
        Kind.FAST_TEMPERATURE_RISE: Rule(20.0, 2, 1, 5, 2),
        Kind.IMBALANCE: Rule(60.0, imbalance_v, imbalance_v / 2, 4 * imbalance_v, 2 * imbalance_v),
        Kind.LOW_SOC: Rule(30.0, 15, 20, 3, 8),
        Kind.LOW_HEALTH: Rule(600.0, 80, 83, 50, 55),
        Kind.CELL_SELF_DISCHARGE: Rule(600.0, LEAK_PCT_PER_DAY, 0.03, 5, 3),
        Kind.CELL_RESISTANCE: Rule(600.0, 1.8, 1.5, 6, 4),
        Kind.BMS_FAULT: Rule(5.0, severity=Severity.WARNING),
        Kind.SENSOR_FAULT: Rule(5.0, severity=Severity.WARNING),
        Kind.CELL_MISSING: Rule(5.0, severity=Severity.WARNING),
        Kind.BMS_NOT_ANSWERING: Rule(15.0, severity=Severity.WARNING),
        Kind.NODE_OFFLINE: Rule(5.0, severity=Severity.WARNING),
        Kind.STALE_DATA: Rule(0.0, severity=Severity.WARNING),
        Kind.RELAY_NOT_OBEYING: Rule(0.0, severity=Severity.CRITICAL),
        Kind.RELAY_CONDUCTING: Rule(20.0, severity=Severity.CRITICAL),
    }
    return MappingProxyType(rules)


def changed(rule: Rule, changes: Mapping[str, Any]) -> Rule:
    """A threshold that is moved without its clear threshold takes that along."""
    values = dict(changes)
    for level in ("warning", "critical"):
        clear = f"{level}_clear"
        if level in values and values[level] is None:
            values[clear] = None
        elif level in values and values.get(clear) is None:
            before, before_clear = getattr(rule, level), getattr(rule, clear)
            values[clear] = round(values[level] + (0 if before is None else before_clear - before), 6)
    if values.get("severity"):
        values["severity"] = Severity(values["severity"])
    return replace(rule, **values)


def resolve(chemistry: str, layers: Iterable[tuple[str, Mapping[str, Any]]]) -> Rules:
    """Apply changes by kind, the broadest first. Devices with none share one set of rules."""
    rules = default_rules(chemistry)
    for kind, changes in layers:
        rules = {**rules, Kind(kind): changed(rules[Kind(kind)], changes)}
    return rules
