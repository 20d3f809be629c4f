"""What can go wrong with a simulated pack or its node, and when."""

import math
from dataclasses import KW_ONLY, dataclass
from enum import StrEnum, auto
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from packwatch.devices.series import Floats

Relay = Literal["charge", "discharge"]
RELAYS: tuple[Relay, Relay] = ("charge", "discharge")


class FaultKind(StrEnum):
    """Each comment says what a fault's `size` means, where it has one."""

    # The pack itself
    LEAK = auto()  # an internal short in one cell: percent of the rated capacity a day
    HIGH_RESISTANCE = auto()  # a loose connection on one cell: the factor on its ohmic resistance
    OVERHEATING = auto()  # kelvin a minute at first; it levels off 60 times as high
    STUCK_RELAY = auto()  # stays closed, and says so
    WELDED_RELAY = auto()  # conducts while it is reported open
    # Its sensors and BMS
    BMS_SOC_DRIFT = auto()  # points a day, and a full charge no longer corrects the claim
    BMS_SOC_JUMP = auto()  # the percent claimed
    DEAD_BAND = auto()  # amperes
    REVERSED_CURRENT = auto()
    CURRENT_OFFSET = auto()  # amperes
    WILD_CELL = auto()  # the volts reported
    WILD_CURRENT = auto()  # the amperes reported
    SENTINEL_CELL = auto()  # the volts reported
    SENTINEL_CURRENT = auto()  # the amperes reported
    SENTINEL_PROBE = auto()  # the degrees that the last probe reports
    SENSE_WIRE = auto()  # the volts that one cell reports, while the pack's voltage is right
    NOT_A_NUMBER = auto()  # in the current and one cell
    HOVERING = auto()  # the volts that one cell's reading wavers about; by default the over-voltage limit
    FROZEN = auto()
    MISSING_CELL = auto()  # the last cell is left off, or another is null
    # Its node. These show in readings, and not in a run's series.
    CLOCK_UNSET = auto()
    CLOCK_IN_MS = auto()
    OFFLINE = auto()  # the readings are lost
    BURST = auto()  # the readings are held back, and come together afterwards
    DUPLICATES = auto()


_USUAL_SIZES = {
    FaultKind.LEAK: 0.5,
    FaultKind.HIGH_RESISTANCE: 3.0,
    FaultKind.OVERHEATING: 1.0,
    FaultKind.BMS_SOC_DRIFT: -2.0,
    FaultKind.BMS_SOC_JUMP: 6.0,
    FaultKind.DEAD_BAND: 2.5,
    FaultKind.CURRENT_OFFSET: 0.4,
    FaultKind.WILD_CELL: 4.41,
    FaultKind.WILD_CURRENT: 6000.0,
    FaultKind.SENTINEL_CELL: 65.535,
    FaultKind.SENTINEL_CURRENT: 6553.5,
    FaultKind.SENTINEL_PROBE: -40.0,
    FaultKind.SENSE_WIRE: 0.0,
}
_MOMENTARY = (FaultKind.BMS_SOC_JUMP, FaultKind.WILD_CELL, FaultKind.WILD_CURRENT)


@dataclass(frozen=True, slots=True)
class Fault:
    kind: FaultKind
    start_s: float = 0.0  # since the start of the run
    _: KW_ONLY
    duration_s: float | None = None  # by default one reading for a wild value or a jump, and else for good
    every_s: float = math.inf  # it comes back this often
    size: float | None = None  # by default a figure typical of the kind
    cell: int = 1
    relay: Relay = "charge"

    def amount(self, otherwise: float = 1.0) -> float:
        return _USUAL_SIZES.get(self.kind, otherwise) if self.size is None else self.size

    def active(self, elapsed_s: Floats, period_s: float) -> NDArray[np.bool_]:
        usual_s = period_s if self.kind in _MOMENTARY else math.inf
        since_s = elapsed_s - max(self.start_s, period_s if self.kind in _MOMENTARY else 0)
        return (since_s >= 0) & (
            abs(since_s) % self.every_s < (usual_s if self.duration_s is None else self.duration_s)
        )
