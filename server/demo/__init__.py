"""The simulated fleet of `packwatch demo`."""
