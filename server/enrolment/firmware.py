"""The wire formats as callers see them, and the settings that a device's firmware needs."""

from typing import Annotated, Any

import msgspec
from pydantic import StringConstraints

from packwatch.firmware_bridge.formats import FORMATS
from packwatch.firmware_bridge.formats.base import Access, Format
from packwatch.server.access.call import Call
from packwatch.server.enrolment.nodes import connection_of
from packwatch.server.registry.models import find_device
from packwatch.server.schema import Input, Output

KEY_PLACEHOLDER = "YOUR_KEY"
HOST_PLACEHOLDER = "YOUR_SERVER"
USER_PLACEHOLDER, PASSWORD_PLACEHOLDER = "YOUR_BROKER_USER", "YOUR_BROKER_PASSWORD"
ID_PLACEHOLDER = "{id}"


class OptionView(Output):
    name: str
    description: str
    type: str
    """`integer`, `boolean`, `string` or `object`."""
    default: Any
    choices: list[str] | None


class FormatView(Output):
    name: str
    title: str
    default_prefix: str
    """`{id}` stands for the device's id."""
    options: list[OptionView]
    """The keys of `format_options`."""
    has_commands: bool
    no_commands_reason: str | None
    limits: list[str]


class SetupQuery(Input):
    api_key: Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9]{1,32}$")] | None = None
    """A key that was just issued. Without it, the settings hold a placeholder."""


class SnippetView(Output):
    title: str
    note: str
    text: str


class NodeSetup(Output):
    format: FormatView
    snippets: list[SnippetView]


def list_formats() -> list[FormatView]:
    return [_view(entry) for entry in FORMATS.values()]


def node_setup(call: Call, device_id: str, key: str | None = None, host: str | None = None) -> NodeSetup:
    """`host` is the name by which the caller reached us. It serves where the broker listens on every address."""
    device = find_device(call.session, device_id)
    mqtt, curve_v = connection_of(call, device), device.given_profile.ocv.voltage_v
    is_joined = mqtt.joined  # its owner makes the logins, and our keys mean nothing there
    access = Access(
        host=mqtt.host or host or HOST_PLACEHOLDER,
        port=mqtt.port,
        username=USER_PLACEHOLDER if is_joined else mqtt.username,
        key=PASSWORD_PLACEHOLDER if is_joined else key or KEY_PLACEHOLDER,
        tls=mqtt.tls,
        cell_v=curve_v[len(curve_v) // 2],
        is_joined=is_joined,
    )
    snippets = device.wire_format.snippets(device.wiring(), access)
    return NodeSetup(format=_view(device.wire_format), snippets=[SnippetView(**s._asdict()) for s in snippets])


def _view(entry: Format[Any]) -> FormatView:
    _, schemas = msgspec.json.schema_components([entry.options_type])
    defaults = msgspec.structs.asdict(entry.options_type())
    options = [
        OptionView(
            name=name,
            description=schema["description"],
            type=schema.get("anyOf", [schema])[0].get("type", "string"),
            default=defaults[name],
            choices=schema.get("enum"),
        )
        for name, schema in schemas[entry.options_type.__name__]["properties"].items()
    ]
    return FormatView(
        name=entry.name,
        title=entry.title,
        default_prefix=entry.default_prefix(ID_PLACEHOLDER),
        options=options,
        has_commands=entry.no_commands is None,
        no_commands_reason=entry.no_commands,
        limits=list(entry.limits),
    )
