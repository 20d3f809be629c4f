"""The topics and payloads, in the device form of Home Assistant's MQTT discovery.

What users have typed appears only as a JSON string in the device's name, never in a topic or a template.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from packwatch import __version__
from packwatch.server.broker.base import OUTPUT_ROOT

STATUS_TOPIC = f"{OUTPUT_ROOT}/status"
ONLINE, OFFLINE = b"online", b"offline"
NO_ALARM = "ok"
LEVELS = (NO_ALARM, "warning", "critical")


class Pack(NamedTuple):
    pk: int
    id: str
    name: str
    chemistry: str
    cells: int
    capacity_ah: float
    simulated: bool
    online: bool  # the node is heard, and its newest reading shows the present
    soc_pct: float | None
    soc_sigma_pct: float | None
    soh_pct: float | None


class Alarms(NamedTuple):
    level: str = NO_ALARM
    kinds: Sequence[str] = ()


def config_topic(discovery_prefix: str, device_id: str) -> str:
    return f"{discovery_prefix}/device/packwatch_{device_id}/config"


def state_topic(device_id: str) -> str:
    return f"{OUTPUT_ROOT}/{device_id}/state"


def config(pack: Pack) -> bytes:
    state = state_topic(pack.id)
    server = {"topic": STATUS_TOPIC}
    node = {"topic": state, "value_template": "{{ 'online' if value_json.online else 'offline' }}"}
    percent = {"platform": "sensor", "unit_of_measurement": "%", "state_class": "measurement"}
    # Health and alarms hold while the node is silent; an old SOC would mislead an automation.
    live = {"availability": [server, node], "availability_mode": "all"}
    components: dict[str, dict[str, Any]] = {
        "soc_pct": {"name": "State of charge", "device_class": "battery", **percent, **live},
        "soc_sigma_pct": {"name": "State of charge uncertainty", **percent, **live},
        "soh_pct": {"name": "State of health", **percent},
        "alarm_level": {"platform": "sensor", "name": "Alarm level", "device_class": "enum", "options": LEVELS},
        "alarm": {
            "platform": "binary_sensor",
            "name": "Alarm",
            "device_class": "problem",
            "json_attributes_topic": state,
            "json_attributes_template": "{{ {'kinds': value_json.alarm_kinds} | tojson }}",
        },
    }
    model = f"{pack.cells}S {pack.chemistry.upper()}, {pack.capacity_ah:g} Ah" + (", simulated" * pack.simulated)
    return msgspec.json.encode(
        {
            "device": {"identifiers": [f"packwatch_{pack.id}"], "name": pack.name, "model": model},
            "origin": {"name": "Packwatch", "sw_version": __version__},
            "state_topic": state,
            "components": {
                # No id holds a colon, so no two of these can be alike.
                key: {
                    "unique_id": f"packwatch:{pack.id}:{key}",
                    "value_template": f"{{{{ value_json.{key} }}}}",
                    "availability": [server],
                }
                | component
                for key, component in components.items()
            },
        }
    )


def state(pack: Pack, alarms: Alarms) -> bytes:
    """A figure that is not known is null, which Home Assistant shows as unknown."""
    figures = {"soc_pct": pack.soc_pct, "soc_sigma_pct": pack.soc_sigma_pct, "soh_pct": pack.soh_pct}
    return msgspec.json.encode(
        {name: None if value is None else round(value, 1) for name, value in figures.items()}
        | {
            "online": pack.online,
            "alarm": "OFF" if alarms.level == NO_ALARM else "ON",
            "alarm_level": alarms.level,
            "alarm_kinds": alarms.kinds,
        }
    )
