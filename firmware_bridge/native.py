"""The native format: one JSON reading, or an array of them, on `bms/<id>/telemetry`."""

import json
import re
from dataclasses import dataclass
from typing import Any, cast

import msgspec

from packwatch.devices.reading import CALIBRATED_KEY, MAX_CELLS, MAX_PROBES, Reading, Relays

MAX_PAYLOAD_BYTES = 1024 * 1024
MAX_BATCH = 1000

_decode_one = msgspec.json.Decoder(Reading).decode
_decode_many = msgspec.json.Decoder(list[Reading]).decode
_split = msgspec.json.Decoder(list[msgspec.Raw]).decode

# A string is matched first, so that the bare words that firmware prints for "no number" are found outside strings.
_STRING_OR_NO_NUMBER = re.compile(r'("(?:[^"\\]|\\.)*+"?)|-?\b(?:nan|inf|infinity|none)\b', re.IGNORECASE | re.DOTALL)
_NO_NUMBER = ("", "nan", "-nan", "none", "null")


@dataclass(frozen=True, slots=True)
class Refusal:
    """Why a message, or one reading in it, cannot be used. It never quotes the payload."""

    code: str
    reason: str


class Decoded(msgspec.Struct, gc=False):
    readings: list[Reading] = []
    refusals: list[Refusal] = []
    bad_fields: dict[int, list[str]] = {}  # by index in `readings`; those fields are missing
    refused_numbers: list[tuple[int, int]] = []  # boot and seq: sending them again is no use


def topic_prefix(device_id: str) -> str:
    return f"bms/{device_id}"


def command(prefix: str, command_id: str, relay: str, closed: bool, expires_s: float) -> tuple[str, bytes]:
    """The topic and payload that ask a node to set a relay."""
    payload = {"id": command_id, "relay": relay, "closed": closed, "expires": expires_s}
    return f"{prefix}/down/command", msgspec.json.encode(payload)


def decode(payload: bytes) -> Decoded:
    """Get what can be had from a payload. This never raises."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        return _refused("too_large", f"the payload has {len(payload):,} bytes; the limit is {MAX_PAYLOAD_BYTES:,}")
    try:
        if payload.startswith(b"{"):
            readings = [_decode_one(payload)]
        elif (count := len(_split(payload))) > MAX_BATCH:
            return _too_many(count)
        else:
            readings = _decode_many(payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return _decode_leniently(payload)
    for reading in readings:
        cells_v = reading.cells_v
        if len(cells_v or ()) > MAX_CELLS or len(reading.temps_c or ()) > MAX_PROBES:
            return _decode_leniently(payload)
        if cells_v is None and not reading.has_voltage:
            return _decode_leniently(payload)
    return Decoded(readings)


def parse_leniently(text: str) -> object:
    """JSON, with null for the bare words that firmware prints in place of a number. It raises as `json.loads` does."""
    return json.loads(_STRING_OR_NO_NUMBER.sub(lambda match: match[1] or "null", text), strict=False)


def _refused(code: str, reason: str) -> Decoded:
    return Decoded(refusals=[Refusal(code, reason)])


def _too_many(count: int) -> Decoded:
    return _refused("too_many_readings", f"the array has {count:,} readings; the limit is {MAX_BATCH:,}")


def _decode_leniently(payload: bytes) -> Decoded:
    """The slow way, field by field, for a payload that is not just right."""
    try:
        text = payload.decode("utf-8-sig", "replace").strip(" \t\r\n\0")
        if not text:
            return _refused("empty", "the payload is empty")
        document = parse_leniently(text)
    except json.JSONDecodeError as error:
        return _refused("not_json", f"the payload is not JSON ({error.msg}: line {error.lineno}, column {error.colno})")
    except (ValueError, RecursionError):
        return _refused("not_json", "the payload is nested too deeply, or holds an endless number")
    items = document if isinstance(document, list) else [document]
    if len(items) > MAX_BATCH:
        return _too_many(len(items))
    decoded = Decoded()
    for item in items:
        _add(decoded, item)
    return decoded


def _add(decoded: Decoded, item: object) -> None:
    if not isinstance(item, dict):
        decoded.refusals.append(Refusal("not_a_reading", "a reading must be a JSON object"))
        return
    bad: list[str] = []
    reading = Reading(
        ts=_value(item.get("ts"), float, "ts", bad),
        boot=_value(item.get("boot"), int, "boot", bad),
        seq=_value(item.get("seq"), int, "seq", bad),
        cells_v=_numbers(item.get("cells_v"), "cells_v", MAX_CELLS, bad),
        pack_v=_value(item.get("pack_v"), float, "pack_v", bad),
        current_a=_value(item.get("current_a"), float, "current_a", bad),
        temps_c=_numbers(item.get("temps_c"), "temps_c", MAX_PROBES, bad),
        soc_pct=_value(item.get("soc_pct"), float, "soc_pct", bad),
        relays=_relays(item.get("relays"), bad),
        balancing=_value(item.get("balancing"), list[int], "balancing", bad),
        faults=_value(item.get("faults"), list[str], "faults", bad),
        cell_min_v=_value(item.get("cell_min_v"), float, "cell_min_v", bad),
        cell_max_v=_value(item.get("cell_max_v"), float, "cell_max_v", bad),
        calibrated=item.get(CALIBRATED_KEY) is True,
    )
    if refusal := _refusal(item):
        decoded.refusals.append(refusal)
        if reading.boot is not None and reading.seq is not None:
            decoded.refused_numbers.append((reading.boot, reading.seq))
        return
    if bad:
        decoded.bad_fields[len(decoded.readings)] = bad
    decoded.readings.append(reading)


def _refusal(item: dict[str, Any]) -> Refusal | None:
    if item.keys().isdisjoint(("cells_v", "pack_v", "cell_min_v", "cell_max_v")):
        return Refusal("no_voltage", "a reading needs cells_v or pack_v")
    if isinstance(cells := item.get("cells_v"), list) and len(cells) > MAX_CELLS:
        return Refusal("too_many_cells", f"cells_v has {len(cells):,} cells; the limit is {MAX_CELLS}")
    return None


def _value(value: object, kind: Any, name: str, bad: list[str]) -> Any:
    if value is None or (isinstance(value, str) and value.strip().lower() in _NO_NUMBER):
        return None
    try:
        return msgspec.convert(value, kind, strict=False)
    except (msgspec.ValidationError, UnicodeError, OverflowError):
        wanted = {float: "a number", int: "a whole number", bool: "true or false", list[int]: "a list of cell numbers"}
        bad.append(f"{name} is not {wanted.get(kind, 'a list of texts')}")
        return None


def _numbers(values: object, name: str, limit: int, bad: list[str]) -> list[float | None] | None:
    if values is None:
        return None
    if not isinstance(values, list) or len(values) > limit:
        bad.append(f"{name} is not a list of at most {limit} numbers")
        return None
    return [_value(value, float, f"{name} number {index + 1}", bad) for index, value in enumerate(values)]


def _relays(value: object, bad: list[str]) -> Relays | None:
    if value is None:
        return None
    if not isinstance(value, dict):
        bad.append("relays is not an object")
        return None
    states = (cast(bool | None, _value(value.get(r), bool, f"relays.{r}", bad)) for r in ("charge", "discharge"))
    return Relays(*states)
