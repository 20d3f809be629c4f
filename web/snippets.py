"""Connection settings that are ready to paste into a node."""

import json
import shlex
from dataclasses import dataclass

from packwatch.server.fleet.models import Device

LOOPBACK = ("127.0.0.1", "localhost", "::1")
KEY_PLACEHOLDER = "YOUR_KEY"


@dataclass(frozen=True)
class Snippet:
    title: str
    note: str
    text: str


def for_device(device: Device, host: str, port: int, key: str | None) -> list[Snippet]:
    key = key or KEY_PLACEHOLDER
    topic = f"{device.topic_prefix}/telemetry"
    curve_v = device.given_profile.ocv.voltage_v
    example = {"cells_v": [round(curve_v[len(curve_v) // 2], 3)] * device.cells, "current_a": 0, "temps_c": [21.5]}
    login = shlex.join(["mosquitto_pub", "-h", host, "-p", str(port), "-u", device.id, "-P", key])
    message = shlex.join(["-q", "1", "-t", topic, "-m", json.dumps(example, separators=(",", ":"))])
    settings = {"HOST": host, "PORT": port, "USER": device.id, "PASSWORD": key, "TOPIC": topic}
    literals = {f"MQTT_{name}": json.dumps(value) for name, value in settings.items()}
    return [
        Snippet(
            "Try it from a shell", "Sends one made-up reading, which stays in the history.", f"{login} \\\n  {message}"
        ),
        Snippet(
            "MicroPython",
            "Publish each reading as JSON with QoS 1. Current is positive when charging.",
            "\n".join(f"{name} = {value}" for name, value in literals.items()),
        ),
        Snippet(
            "Arduino",
            "With PubSubClient, call setBufferSize(1024) first: it drops longer messages silently.",
            "\n".join(f"#define {name} {value}" for name, value in literals.items()),
        ),
    ]
