"""Tasmota with PZEM-017 meters. A meter's current has no direction, so that follows from the path it is on."""

import re
from functools import partial
from typing import Annotated

from msgspec import Meta

from packwatch.devices.reading import Reading
from packwatch.firmware_bridge.formats.base import Access, Clue, Format, FormatError, Options, Order, Snippet, Wiring
from packwatch.firmware_bridge.formats.decoder import Decoder, Route, Trouble, relays_of
from packwatch.firmware_bridge.formats.payloads import document, number, section, truth

GROUP_TOPIC = "tasmotas"
MAX_METERS = 3

_TOPIC = re.compile(r"tele/(.+)/SENSOR")
_POWER = re.compile(r"POWER([1-8]?)")
Meter = Annotated[int, Meta(ge=1, le=MAX_METERS)] | None
Output = Annotated[int, Meta(ge=1, le=8)] | None


class TasmotaOptions(Options, frozen=True):
    charge_meter: Annotated[
        Meter, Meta(description="The meter on the charge path. If neither is named and there are two, it is 1.")
    ] = None
    load_meter: Annotated[
        Meter, Meta(description="The meter on the load path. If neither is named and there are two, it is 2.")
    ] = None
    charge_relay: Annotated[Output, Meta(description="The relay, 1 to 8, that connects the charger.")] = None
    discharge_relay: Annotated[
        Output, Meta(description="The relay that connects the load. If neither is named, it is 1.")
    ] = None

    def __post_init__(self) -> None:
        if self.charge_meter and self.charge_meter == self.load_meter:
            raise ValueError("one meter cannot be on both paths")
        if self.charge_relay and self.charge_relay == self.discharge_relay:
            raise ValueError("one relay cannot be on both paths")

    @property
    def outputs(self) -> dict[str, int]:
        named = {"charge": self.charge_relay, "discharge": self.discharge_relay}
        return {relay: output for relay, output in named.items() if output} or {"discharge": 1}


def _by_meter(value: object) -> dict[int, float]:
    values = map(number, value[:MAX_METERS] if isinstance(value, list) else [value])
    return {meter: value for meter, value in enumerate(values, 1) if value is not None}


class TasmotaDecoder(Decoder):
    def __init__(self, wiring: Wiring[TasmotaOptions]) -> None:
        super().__init__(wiring.cells)
        self._options = wiring.options

    def route(self, leaf: str) -> Route:
        if _POWER.fullmatch(leaf):
            return partial(self._on_power, leaf)
        routes = {"SENSOR": self._on_sensor, "STATE": self._on_state, "RESULT": self._on_state, "LWT": self.on_status}
        return routes.get(leaf)

    def _on_power(self, name: str, state: object, _at_s: float) -> None:
        """The node drives the relay itself, so what it reports is the state and no echo."""
        if match := _POWER.fullmatch(name):
            for relay, output in self._options.outputs.items():
                if output == int(match[1] or 1):
                    self.closed[relay] = truth(state)

    def _on_state(self, payload: bytes, at_s: float) -> None:
        for name, state in (document(payload) or {}).items():
            self._on_power(name, state, at_s)

    def _on_sensor(self, payload: bytes, at_s: float) -> None:
        energy = section(document(payload), "ENERGY")
        if not energy:
            self.refuse("a JSON object with ENERGY in it")
            return
        # A meter that is absent or does not answer reads 0 V.
        volts = {meter: value for meter, value in _by_meter(energy.get("Voltage")).items() if value > 0}
        amps = {meter: abs(value) for meter, value in _by_meter(energy.get("Current")).items() if meter in volts}
        named = {self._options.charge_meter: 1, self._options.load_meter: -1}
        signs = {meter: sign for meter, sign in named.items() if meter} or {1: 1, 2: -1}
        if len(volts) == 1 and not any(named):
            reason = "one meter cannot tell charge from discharge; to use its current, set charge_meter or load_meter"
            self.events.append(Trouble("unsigned_current", reason, refused=False))
        ours_v = [volts[meter] for meter in signs if meter in volts]
        reading = Reading(
            pack_v=sum(ours_v) / len(ours_v) if ours_v else None,
            current_a=sum(amps[meter] * sign for meter, sign in signs.items()) if signs.keys() <= amps.keys() else None,
            relays=relays_of(self.closed.get("charge"), self.closed.get("discharge")),
        )
        self.emit(reading, at_s)


class Tasmota(Format[TasmotaOptions]):
    name = "tasmota"
    title = "Tasmota with PZEM-017"
    limits = (
        "The prefix is Tasmota's Topic, and FullTopic must be the stock %prefix%/%topic%/.",
        "No cell voltages or temperatures. Counting charge takes two meters on one node, one on each path.",
        "The shortest period is 10 s.",
    )
    leaves = ("+",)
    longest_setting = 32
    options_type = TasmotaOptions

    def checked_prefix(self, device_id: str, given: str | None) -> str:
        prefix = super().checked_prefix(device_id, given and given.removeprefix("tele/"))
        if prefix.partition("/")[0] == GROUP_TOPIC:
            raise FormatError(f"topic_prefix cannot be {GROUP_TOPIC}, to which every Tasmota node listens")
        return prefix

    def roots(self, prefix: str) -> tuple[str, ...]:
        return f"tele/{prefix}", f"stat/{prefix}"

    def claims(self, prefix: str) -> tuple[str, ...]:
        return *self.roots(prefix), f"cmnd/{prefix}"

    def may_subscribe(self, prefix: str) -> tuple[str, ...]:
        return (f"cmnd/{prefix}/#",)

    def relays(self, options: TasmotaOptions) -> tuple[str, ...]:
        return tuple(options.outputs)

    def decoder(self, wiring: Wiring[TasmotaOptions]) -> TasmotaDecoder:
        return TasmotaDecoder(wiring)

    def command(self, wiring: Wiring[TasmotaOptions], order: Order) -> tuple[str, bytes]:
        output = wiring.options.outputs[order.relay]
        return f"cmnd/{wiring.prefix}/POWER{output if output > 1 else ''}", b"ON" if order.closed else b"OFF"

    def snippets(self, wiring: Wiring[TasmotaOptions], access: Access) -> list[Snippet]:
        commands = {
            "MqttHost": access.host,
            "MqttPort": access.port,
            "MqttUser": access.username,
            "MqttPassword": access.key,
            "Topic": wiring.prefix,
            "SetOption103": int(access.tls),
            "TelePeriod": 10,
            "VoltRes": 2,
        }
        text = "Backlog " + "; ".join(f"{name} {value}" for name, value in commands.items())
        return [Snippet("Tasmota console", "Paste this as one line. The node then restarts.", text)]

    def recognise(self, topic: str, payload: bytes) -> Clue | None:
        match = _TOPIC.fullmatch(topic)
        energy = section(document(payload), "ENERGY") if match else {}
        # Mains plugs send ENERGY too, but with a power factor.
        return Clue(match[1]) if match and "Voltage" in energy and "Factor" not in energy else None
