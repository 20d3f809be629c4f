"""SOC for devices with no current sensor: a curve shared by the fleet, and two compensators for each device."""
