"""What the world asks of a pack. A load is a function of time and seed, so it never depends on how a run is stepped."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from packwatch.devices.errors import PackwatchError
from packwatch.devices.series import Floats

DAY_S = 86400.0
NO_CEILING = np.inf


class Demand(NamedTuple):
    """For each step, in C of the rated capacity. Neither current is negative."""

    source_c: Floats  # what the charger could give
    load_c: Floats
    ceiling_soc: Floats  # the charger holds the pack here


@dataclass(frozen=True, slots=True)
class Moments:
    """The ends of some steps, and chance as a function of them."""

    elapsed_s: Floats
    step_s: float
    start_s: float
    seed: int

    @property
    def hour(self) -> Floats:
        return (self.start_s + self.elapsed_s) % DAY_S / 3600

    @property
    def day(self) -> Floats:
        """Calendar days since the start."""
        return (self.start_s % DAY_S + self.elapsed_s) // DAY_S

    def chance(self, topic: int, slot: Floats) -> Floats:
        """Uniform from 0 to 1, and the same whenever a topic's slot is asked for."""
        slots = slot.astype(np.int64)
        first = int(slots.min())
        # Philox is counter-based: it jumps straight to the first slot, and gives four numbers a count.
        bits = np.random.Philox(key=[self.seed, topic], counter=first)
        return np.asarray(np.random.Generator(bits).random((slots.max() - first + 1, 4))[slots - first, 0])

    def drifting(self, topic: int, period_s: float) -> Floats:
        """From 0 to 1, gliding to a new value each period."""
        slot, part = np.divmod(self.elapsed_s / period_s, 1)
        return np.asarray(self.chance(topic, slot) * (1 - part) + self.chance(topic, slot + 1) * part)


_SEASON, _WEATHER, _CLOUDS, _FRIDGE, _APPLIANCE, _POWER, _HABIT, _DEPARTURE, _TRAFFIC, _PEDAL = range(10)


def ambient_c(moments: Moments, mean_c: float, swing_c: float) -> Floats:
    """Warmest in mid-afternoon, with warm and cold spells of a few days."""
    spell = 2 * moments.drifting(_SEASON, 3 * DAY_S) - 1
    return np.asarray(mean_c + swing_c * (np.cos((moments.hour - 15) / 24 * 2 * np.pi) + spell / 2))


def _ceiling(moments: Moments, full_every_days: int, ceiling_pct: float) -> Floats:
    """The first day is one of those with a full charge."""
    return np.where(moments.day % full_every_days == 0, NO_CEILING, ceiling_pct / 100)


@dataclass(frozen=True, slots=True, kw_only=True)
class Solar:
    """An off-grid house at longitude 0: panels under changing weather, a base load, an evening peak and appliances."""

    peak_c: float = 0.2
    daily_use_pct: float = 45.0  # of the rated capacity
    cloudiness: float = 0.5  # 0 is always clear
    full_every_days: int = 1  # above 1, the charger stops at the ceiling between, and the grid helps on that day
    ceiling_pct: float = 85.0

    step_s: ClassVar[float] = 30.0
    regulated: ClassVar[bool] = True

    def demand(self, moments: Moments, capacity_ah: float) -> Demand:
        hour, day = moments.hour, moments.day
        sun = np.sin((hour - 6) / 12 * np.pi).clip(0) ** 1.3
        overcast = (2 * self.cloudiness * moments.drifting(_WEATHER, DAY_S)).clip(0, 1)
        shaded = ((overcast - moments.drifting(_CLOUDS, 420)) * 5).clip(0, 1)
        source_c = self.peak_c * sun * (1 - 0.4 * overcast) * (1 - 0.75 * shaded)
        ceiling_soc = _ceiling(moments, self.full_every_days, self.ceiling_pct)
        if self.full_every_days > 1:
            source_c = np.where((ceiling_soc == NO_CEILING) & (hour > 8) & (hour < 20), self.peak_c, source_c)

        # The shares make an average day's use about 1.
        evening = np.exp(-(((hour - 20) / 2) ** 2))
        fridge = moments.chance(_FRIDGE, moments.elapsed_s // 900) < 0.4
        slot = moments.elapsed_s // 300
        appliance = (moments.chance(_APPLIANCE, slot) < 0.04) & (hour > 6.5) & (hour < 22.5)
        use = 0.35 + 1.7 * evening + 0.35 * fridge + appliance * (4 + 12 * moments.chance(_POWER, slot))
        habit = 0.75 + 0.5 * moments.chance(_HABIT, day)
        return Demand(source_c, use * habit * self.daily_use_pct / 100 / 24, ceiling_soc)


@dataclass(frozen=True, slots=True, kw_only=True)
class Vehicle:
    """A morning and an afternoon trip in stop-and-go traffic with regenerative braking, and a charge at night."""

    peak_c: float = 1.2
    trip_s: float = 2100.0
    charger_c: float = 0.3
    full_every_days: int = 1
    ceiling_pct: float = 80.0

    step_s: ClassVar[float] = 5.0
    regulated: ClassVar[bool] = True

    def demand(self, moments: Moments, capacity_ah: float) -> Demand:
        hour, day = moments.hour, moments.day
        since_s = (hour - 7 - moments.chance(_DEPARTURE, day)) * 3600
        trip_s = self.trip_s * (0.6 + 0.8 * moments.chance(_HABIT, day))
        driving = (since_s > 0) & (since_s % (9 * 3600) < trip_s) & (hour < 19)
        moving = driving & (moments.drifting(_TRAFFIC, 60) > 0.25)
        pedal = moving * (1.3 * moments.drifting(_PEDAL, 12) - 0.3) * self.peak_c
        plugged_in = hour >= 19
        source_c = (-pedal).clip(0) + plugged_in * self.charger_c
        ceiling_soc = np.where(plugged_in, _ceiling(moments, self.full_every_days, self.ceiling_pct), NO_CEILING)
        return Demand(source_c, pedal.clip(0) + 0.02 * driving, ceiling_soc)


class CurrentProfile:
    """A given current, which only the BMS's relays can stop. After its end it is zero, unless it repeats.

    Times count from the start of the run, and each current holds over the interval that ends at its time.
    """

    step_s: ClassVar[float] = 1.0
    regulated: ClassVar[bool] = False

    def __init__(self, time_s: Floats | list[float], current_a: Floats | list[float], *, repeat: bool = False) -> None:
        self._time_s = np.append(0.0, time_s)
        steps_s = np.diff(self._time_s)
        if len(time_s) != len(current_a) or not (
            (steps_s >= 0).all() and np.isfinite(current_a).all() and steps_s.any()
        ):
            raise PackwatchError("a current profile needs times that rise from 0, and a current for each")
        self._charge_as = np.append(0.0, np.cumsum(steps_s * current_a))
        self._repeat = repeat

    def _charge_until(self, elapsed_s: Floats) -> Floats:
        rounds, within_s = np.divmod(elapsed_s, self._time_s[-1]) if self._repeat else (0, elapsed_s)
        return np.asarray(rounds * self._charge_as[-1] + np.interp(within_s, self._time_s, self._charge_as))

    def demand(self, moments: Moments, capacity_ah: float) -> Demand:
        charge_as = self._charge_until(moments.elapsed_s) - self._charge_until(moments.elapsed_s - moments.step_s)
        rate_c = charge_as / moments.step_s / capacity_ah
        return Demand(rate_c.clip(0), (-rate_c).clip(0), np.full(len(rate_c), NO_CEILING))


Load = Solar | Vehicle | CurrentProfile
