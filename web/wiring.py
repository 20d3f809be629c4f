"""The part of a form that says which firmware a node runs. Each format brings its own options."""

import json
from typing import Any

from packwatch.server.errors import Invalid
from packwatch.server.fleet.firmware import list_formats

OPTION = "option."  # before the name of each of the format's options


def choices(chosen: str) -> dict[str, Any]:
    """What parts/wiring.html needs."""
    formats = {entry.name: entry for entry in list_formats()}
    if chosen not in formats:
        raise Invalid(f"format: choose one of {', '.join(formats)}")
    return {"formats": [(entry.name, entry.title) for entry in formats.values()], "firmware": formats[chosen]}


def with_options(values: dict[str, Any]) -> dict[str, Any]:
    """A form's values with the options gathered under `format_options`."""
    options = {name.removeprefix(OPTION): text for name, text in values.items() if name.startswith(OPTION)}
    for option in choices(values.get("format", "native"))["firmware"].options:
        if option.type == "object" and option.name in options:
            try:
                options[option.name] = json.loads(options[option.name])
            except (ValueError, RecursionError) as error:
                raise Invalid(f"{OPTION}{option.name}: this is not JSON ({error})") from None
    return {name: text for name, text in values.items() if not name.startswith(OPTION)} | {"format_options": options}
