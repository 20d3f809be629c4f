"""The native format's entry in the registry. Its payloads are read by `firmware_bridge.native`."""

import json
import re

from packwatch.firmware_bridge import native
from packwatch.firmware_bridge.formats.base import Access, Clue, Format, FormatError, Options, Order, Snippet, Wiring

_TOPIC = re.compile(r"(bms/[^/]+)/telemetry")


class Native(Format[Options]):
    name = "native"
    title = "Packwatch JSON"
    limits = (f"A message holds at most {native.MAX_BATCH:,} readings and {native.MAX_PAYLOAD_BYTES:,} bytes.",)
    leaves = ("telemetry", "status")
    options_type = Options

    def default_prefix(self, device_id: str) -> str:
        return native.topic_prefix(device_id)

    def checked_prefix(self, device_id: str, given: str | None) -> str:
        prefix = self.default_prefix(device_id)
        if given and given != prefix:
            raise FormatError(f"topic_prefix: the native format always uses {prefix}")
        return prefix

    def may_publish(self, prefix: str) -> tuple[str, ...]:
        return tuple(self.filters(prefix))

    def may_subscribe(self, prefix: str) -> tuple[str, ...]:
        return (f"{prefix}/down/#",)

    def decoder(self, wiring: Wiring[Options]) -> None:
        return None

    def command(self, wiring: Wiring[Options], order: Order) -> tuple[str, bytes]:
        return native.command(wiring.prefix, *order)

    def snippets(self, wiring: Wiring[Options], access: Access) -> list[Snippet]:
        topic = f"{wiring.prefix}/telemetry"
        example = {"cells_v": [round(access.cell_v, 3)] * wiring.cells, "current_a": 0, "temps_c": [21.5]}
        settings = {"HOST": access.host, "PORT": access.port, "USER": access.username, "PASSWORD": access.key}
        literals = {f"MQTT_{name}": json.dumps(value) for name, value in (settings | {"TOPIC": topic}).items()}
        return [
            access.trial(topic, example),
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

    def recognise(self, topic: str, payload: bytes) -> Clue | None:
        match = _TOPIC.fullmatch(topic)
        readings = native.decode(payload).readings if match else None
        return Clue(match[1], len(readings[-1].cells_v or ())) if match and readings else None
