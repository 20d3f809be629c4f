"""Packwatch: a telemetry server and dashboard for fleets of battery packs.

In a checkout the subpackages here are links to the top-level folders of the same names.
"""

__version__ = "0.1.0"
