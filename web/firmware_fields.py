"""The part of a form that says which firmware a node runs. Each format brings its own options."""

import json
from typing import Any

from packwatch.server.access.call import Call
from packwatch.server.enrolment.firmware import FormatView, list_formats
from packwatch.server.errors import Invalid
from packwatch.server.sources.brokers import broker_ids

OPTION = "option."  # before the name of each of the format's options


def choices(call: Call, chosen: str) -> dict[str, Any]:
    """What parts/firmware.html needs."""
    formats = [(entry.name, entry.title) for entry in list_formats()]
    return {"formats": formats, "firmware": _format(chosen), "brokers": broker_ids(call)}


def _format(chosen: str) -> FormatView:
    formats = {entry.name: entry for entry in list_formats()}
    if chosen not in formats:
        raise Invalid(f"format: choose one of {', '.join(formats)}")
    return formats[chosen]


def with_options(values: dict[str, Any]) -> dict[str, Any]:
    """A form's values with the options gathered under `format_options`."""
    options = {name.removeprefix(OPTION): text for name, text in values.items() if name.startswith(OPTION)}
    for option in _format(values.get("format", "native")).options:
        if option.type == "object" and option.name in options:
            try:
                options[option.name] = json.loads(options[option.name])
            except (ValueError, RecursionError) as error:
                raise Invalid(f"{OPTION}{option.name}: this is not JSON ({error})") from None
    others = {name: text for name, text in values.items() if not name.startswith(OPTION)}
    return {"node": None, "broker": None} | others | {"format_options": options}
