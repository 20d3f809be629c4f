"""Corrections for a node's sensors. They are applied on top of the stored readings, so changing one mends history."""

from dataclasses import dataclass
from typing import TypeVar

from packwatch.devices.series import Floats

Value = TypeVar("Value", float, Floats)


@dataclass(frozen=True, slots=True)
class Calibration:
    """Each offset is added after scaling."""

    current_sign: int = 1
    current_scale: float = 1.0
    current_offset_a: float = 0.0
    voltage_scale: float = 1.0
    voltage_offset_v: float = 0.0  # per cell

    def current_a(self, reported_a: Value) -> Value:
        return reported_a * (self.current_sign * self.current_scale) + self.current_offset_a

    def voltage_v(self, reported_v: Value, cells: int = 1) -> Value:
        return reported_v * self.voltage_scale + self.voltage_offset_v * cells


AS_REPORTED = Calibration()
