"""Finds the alarms that came and went inside readings which arrived a little late, as after a broker's restart."""

from collections.abc import Iterator

from packwatch.devices.series import Floats
from packwatch.server.alarms.evaluator import RuleEvaluator
from packwatch.server.alarms.kinds import Condition, Kind, Severity
from packwatch.server.estimation.screen import Flags


def episodes(
    evaluator: RuleEvaluator, time_s: Floats, rows: Floats, relays: Floats, flags: Flags, start: int, stop: int
) -> Iterator[tuple[Condition, float, float]]:
    """What a new evaluator raises and clears again within the rows: each at its worst, with both times.

    What still stands at the end is left out, since the device's own evaluator will see that.
    """
    standing: dict[tuple[Kind, str], tuple[Condition, float]] = {}
    for at_s in evaluator.advance(time_s, rows, relays, flags, start, stop):
        now = {condition.key: condition for condition in evaluator.conditions()}
        for key in standing.keys() - now.keys():
            yield *standing.pop(key), at_s
        for key, condition in now.items():
            worst, raised_s = standing.get(key, (condition, at_s))
            standing[key] = (
                condition if condition.severity in (worst.severity, Severity.CRITICAL) else worst,
                raised_s,
            )
