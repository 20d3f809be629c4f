"""A device's live topics, a mapping proposed for them, and the reading that a mapping would give."""

from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
from pydantic import Field, StringConstraints

from packwatch.devices.reading import Flag
from packwatch.devices.validation import printable, validate
from packwatch.firmware_bridge.formats.base import FormatError
from packwatch.firmware_bridge.formats.decoder import MAX_LEAF_LENGTH, Sample
from packwatch.firmware_bridge.formats.mapped.decoder import MappedDecoder
from packwatch.firmware_bridge.formats.mapped.format import Mapped
from packwatch.firmware_bridge.formats.mapped.mapping import MappedOptions
from packwatch.firmware_bridge.formats.mapped.proposal import propose, without_secrets
from packwatch.firmware_bridge.formats.payloads import MAX_DOCUMENT_BYTES
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.discovery.listening import Listening, account_of, listening
from packwatch.server.errors import Invalid
from packwatch.server.registry.models import find_device
from packwatch.server.schema import Input, Output

MAX_TOPICS = 1000
MAX_SAMPLE_BYTES = 128 * 1024
SUM_TOLERANCE = 0.05


class Heard(Input):
    topic: Annotated[str, StringConstraints(max_length=MAX_LEAF_LENGTH)]
    """What follows the prefix."""
    payload: Annotated[str, StringConstraints(max_length=MAX_SAMPLE_BYTES)]


class Topics(Output):
    messages: list[Heard]
    """The newest of each topic. Texts, and whatever is named like a password, are replaced by `(text)`."""
    is_cut: bool
    """There was more than can be shown."""
    proposal: dict[str, Any]
    """`format_options` for the format `mapped`; empty if no voltage was recognised."""


class Trial(Input):
    format_options: dict[str, Any]
    messages: Annotated[list[Heard], Field(max_length=MAX_TOPICS)]


class Preview(Output):
    reading: dict[str, Any] | None
    """In the native format, before calibration."""
    remarks: list[str]


def listen_to_device(call: Call, device_id: str, query: Listening) -> Topics:
    call.require(Role.OPERATOR)
    device = find_device(call.session, device_id)
    prefix, latest, size, is_cut = device.topic_prefix, dict[str, str](), 0, False

    def hear(topic: str, payload: bytes, _retained: bool) -> None:
        nonlocal size, is_cut
        leaf = printable(topic[len(prefix) + 1 :])
        if len(leaf) <= MAX_LEAF_LENGTH and len(payload) <= MAX_DOCUMENT_BYTES:
            shown = without_secrets(leaf, payload)
            growth = len(shown) - len(latest[leaf]) if leaf in latest else len(leaf) + len(shown)
            if size + growth <= MAX_SAMPLE_BYTES and (leaf in latest or len(latest) < MAX_TOPICS):
                latest[leaf], size = shown, size + growth
                return
        is_cut = True

    with listening(account_of(call, device.broker, device.node or device.id), [f"{prefix}/#"], hear) as probe:
        for request in device.wire_format.requests(prefix):
            probe.client.publish(request.topic, request.payload)
        probe.idle(query.seconds)
    messages = [Heard(topic=topic, payload=payload) for topic, payload in latest.items()]
    proposal = propose(as_sent(messages), device.cells, device.format_options.get("pack"))
    return Topics(messages=messages, is_cut=is_cut, proposal=msgspec.to_builtins(proposal))


def preview(call: Call, device_id: str, trial: Trial) -> Preview:
    call.require(Role.OPERATOR)
    device = find_device(call.session, device_id)
    try:
        options = Mapped().parse_options(trial.format_options)
    except FormatError as error:
        raise Invalid(str(error)) from None
    decoder, now_s = MappedDecoder(options, device.cells), call.now.timestamp()
    for topic, payload in as_sent(trial.messages):
        decoder.feed(topic, payload, now_s)
    decoder.finish()
    samples = [event for event in decoder.events if isinstance(event, Sample)]
    if not samples:
        return Preview(reading=None, remarks=["These messages give no reading, since no rule finds a voltage in them."])
    reading = samples[-1].reading
    remarks = [f"{reason}." for flag, reason in validate(reading, now_s) if flag is not Flag.NO_TIME]
    fields = {name: value for name, value in msgspec.to_builtins(reading).items() if name != "ts"}
    return Preview(reading=fields, remarks=remarks + _remarks(fields, options, device.cells))


def as_sent(messages: Sequence[Heard]) -> list[tuple[str, bytes]]:
    return [(message.topic, message.payload.encode(errors="replace")) for message in messages]


def _remarks(fields: dict[str, Any], options: MappedOptions, cells: int) -> list[str]:
    mapped = {field for field, _ in options.rules()}
    remarks = [
        f"No value was found for {field}."
        for field in ("pack_v", "cells_v", "current_a", "temps_c", "soc_pct")
        if field in mapped and field not in fields
    ]
    cells_v, pack_v = [volts for volts in fields.get("cells_v", ()) if volts is not None], fields.get("pack_v")
    if cells_v and len(cells_v) != cells:
        remarks.append(f"{len(cells_v)} cells were found, but the pack has {cells}.")
    elif cells_v and pack_v and abs(sum(cells_v) - pack_v) > SUM_TOLERANCE * abs(pack_v):
        remarks.append(f"The cells add up to {sum(cells_v):.2f} V, but the pack is at {pack_v:g} V. Check the scales.")
    if current_a := fields.get("current_a"):
        way = "charging" if current_a > 0 else "discharging"
        remarks.append(f'This current means that the pack is {way}. If it is not, give its rule "sign": -1.')
    return remarks
