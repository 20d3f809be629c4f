"""A simulated pack with its load, sensors and BMS. Its model shares nothing with the estimators'."""

from packwatch.devices.simulator.faults import Fault, FaultKind
from packwatch.devices.simulator.loads import CurrentProfile, Solar, Vehicle
from packwatch.devices.simulator.pack import Run, SimulatedPack, simulate
from packwatch.devices.simulator.spec import PERFECT_SENSORS, PackSpec, Sensors

__all__ = [
    "PERFECT_SENSORS",
    "CurrentProfile",
    "Fault",
    "FaultKind",
    "PackSpec",
    "Run",
    "Sensors",
    "SimulatedPack",
    "Solar",
    "Vehicle",
    "simulate",
]
