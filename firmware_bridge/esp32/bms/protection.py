"""Which relays must be open. It needs nothing but measurements and the time since the start."""

from .board import RELAYS
from .sensors import Measurement
from .settings import Settings

TRIP_MS = 1000  # so that one wild sample moves no relay
RELEASE_MS = 10_000
RETRY_MS = 60_000  # opening a relay always ends an over-current, so there only time can prevent chatter
SATURATION_RELEASE = 0.97  # of the voltage at which the top tap saturated
CHARGE, DISCHARGE = ("charge",), ("discharge",)

# Each fault, the relays that it opens, and how long all must be well before it ends.
_RULES = (
    ("cell_over_voltage", CHARGE, RELEASE_MS),
    ("cell_under_voltage", DISCHARGE, RELEASE_MS),
    ("charge_over_temperature", CHARGE, RELEASE_MS),
    ("charge_under_temperature", CHARGE, RELEASE_MS),
    ("discharge_over_temperature", DISCHARGE, RELEASE_MS),
    ("discharge_under_temperature", DISCHARGE, RELEASE_MS),
    ("charge_over_current", CHARGE, RETRY_MS),
    ("discharge_over_current", DISCHARGE, RETRY_MS),
    ("tap_saturated", CHARGE, RELEASE_MS),
    ("cell_unreadable", RELAYS, RELEASE_MS),
    ("ntc_open", RELAYS, RELEASE_MS),
    ("ntc_short", RELAYS, RELEASE_MS),
    ("current_out_of_range", RELAYS, RETRY_MS),
)
FAULTS = tuple(rule[0] for rule in _RULES)


class _Guard:
    def __init__(self, name: str, relays: tuple[str, ...], release_ms: int) -> None:
        self.name, self.relays, self._release_ms = name, relays, release_ms
        self.tripped = False
        self.suspicion_ms = 0
        self._well_ms = 0

    def update(self, bad: bool, well: bool, elapsed_ms: int) -> None:
        # Good samples count down at half the rate and reset nothing, so a fault that comes and goes trips too.
        step_ms = min(elapsed_ms, TRIP_MS // 2)
        self.suspicion_ms = min(TRIP_MS, max(0, self.suspicion_ms + (step_ms if bad else -step_ms // 2)))
        self._well_ms = min(self._release_ms, self._well_ms + elapsed_ms) if well else 0
        if bad and self.suspicion_ms >= TRIP_MS:
            self.tripped = True
        elif self._well_ms >= self._release_ms:
            self.tripped = False


class Protection:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._guards = [_Guard(name, relays, release_ms) for name, relays, release_ms in _RULES]
        self._saturated_at_v = float("inf")
        self._watched_ms = 0

    def update(self, found: Measurement, elapsed_ms: int) -> None:
        self._watched_ms = min(TRIP_MS, self._watched_ms + min(elapsed_ms, TRIP_MS // 2))
        verdicts = self._judge(found)
        for guard in self._guards:
            faulty = guard.name in found.faults
            bad, well = verdicts.get(guard.name, (faulty, not faulty))
            guard.update(bad, well, elapsed_ms)

    def faults(self) -> list[str]:
        return [guard.name for guard in self._guards if guard.tripped]

    def must_open(self, relay: str) -> bool:
        return any(guard.tripped and relay in guard.relays for guard in self._guards)

    def may_close(self, relay: str) -> bool:
        """Closing takes more than staying closed: the pack has been watched, and nothing is about to trip."""
        suspected = any(guard.suspicion_ms and relay in guard.relays for guard in self._guards)
        return self._watched_ms >= TRIP_MS and not suspected and not self.must_open(relay)

    def _judge(self, found: Measurement) -> dict[str, tuple[bool, bool]]:
        limits, temperature_c, current_a = self._settings, found.temperature_c, found.current_a
        cells_v = [cell_v for cell_v in found.cells_v if cell_v is not None]
        saturated = "tap_saturated" in found.faults
        if saturated and "cell_unreadable" not in found.faults:
            self._saturated_at_v = found.top_tap_v
        back_in_range = not saturated and found.top_tap_v < self._saturated_at_v * SATURATION_RELEASE
        return {
            "cell_over_voltage": _above(max(cells_v) if cells_v else None, limits.cell_over_v),
            "cell_under_voltage": _below(min(cells_v) if cells_v else None, limits.cell_under_v),
            "charge_over_temperature": _above(temperature_c, limits.charge_over_c),
            "charge_under_temperature": _below(temperature_c, limits.charge_under_c),
            "discharge_over_temperature": _above(temperature_c, limits.discharge_over_c),
            "discharge_under_temperature": _below(temperature_c, limits.discharge_under_c),
            "charge_over_current": _above(current_a, limits.charge_over_a),
            "discharge_over_current": _above(None if current_a is None else -current_a, limits.discharge_over_a),
            "tap_saturated": (saturated, back_in_range),
        }


def _above(value: float | None, limit: tuple[float, float]) -> tuple[bool, bool]:
    """Whether the value is bad, and whether it is well. One that is unknown is neither."""
    return (False, False) if value is None else (value > limit[0], value < limit[1])


def _below(value: float | None, limit: tuple[float, float]) -> tuple[bool, bool]:
    return _above(None if value is None else -value, (-limit[0], -limit[1]))
