"""What a device's settings say of its probes, blocks and heater, in the terms of those who read its readings."""

from functools import cache

import numpy as np

from packwatch.devices.layout import Layout
from packwatch.devices.presets import preset
from packwatch.server.registry.models import Device

UNKNOWN_HEATER_C = 0.2
HEATER_MARGIN = 1.25  # it draws more when cold, and at a charger's voltage


def layout_of(device: Device) -> Layout:
    profile = device.given_profile
    return Layout((profile.empty_v + profile.full_v) / 2, device.cells_per_block, tuple(device.ignored_probes or ()))


@cache
def mean_cell_v(chemistry: str) -> float:
    """At rest, from empty to full."""
    curve = preset(chemistry).ocv
    return float(np.trapezoid(curve.voltage_v, curve.soc_pct) / 100)


def gives_voltage(device: Device) -> bool:
    return not device.format_options.get("current_only")


def heater_a_of(device: Device) -> float:
    """The most that may flow to a heater while the charge relay is open."""
    if not device.has_heater:
        return 0.0
    return device.heater_a * HEATER_MARGIN if device.heater_a else UNKNOWN_HEATER_C * device.capacity_ah
