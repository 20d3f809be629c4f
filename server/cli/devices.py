"""`packwatch device`. Heavy modules are imported inside, so that `--help` is quick."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from packwatch.server.cli.help import Commands
from packwatch.server.cli.options import DataDir

device_app = Commands("Enrol packs, list them and manage their keys.")

DeviceId = Annotated[str, typer.Argument(metavar="ID")]


@device_app.command("add")
def add_device(
    device_id: DeviceId,
    chemistry: Annotated[str, typer.Option(help="lfp, nmc, nca, lco, lmo, lto, sodium-ion or lead-acid.")],
    cells: Annotated[int, typer.Option(help="Cells in series.")],
    capacity_ah: Annotated[float, typer.Option(help="Rated capacity.")],
    name: Annotated[str, typer.Option(help="Shown on the pages; by default the id.")] = "",
    site: Annotated[str, typer.Option(help="Where it stands. A site's packs share rules and notifications.")] = "",
    control: Annotated[Literal["off", "manual", "automatic"], typer.Option(help="Who may switch its relays.")] = "off",
    wire_format: Annotated[
        str,
        typer.Option(
            "--format",
            help="native, esphome, diybms, batmon-ha, daly2mqtt, dbus-mqtt-battery, tasmota, victron or mapped.",
        ),
    ] = "native",
    topic_prefix: Annotated[str, typer.Option(help="Where the node publishes; by default the id, or bms/ID.")] = "",
    format_options: Annotated[str, typer.Option(help="The format's options, as a JSON object.")] = "{}",
    profile: Annotated[Path | None, typer.Option(help="A profile file, in place of the chemistry's preset.")] = None,
    condition: Annotated[
        Literal["new", "used"] | None, typer.Option(help="new is near its rating; used is of any health down to half.")
    ] = None,
    empty_v: Annotated[float | None, typer.Option(help="A cell's voltage at 0%; by default the profile's.")] = None,
    full_v: Annotated[float | None, typer.Option(help="A cell's voltage at 100%; by default the profile's.")] = None,
    probe_name: Annotated[list[str] | None, typer.Option(help="A temperature probe's name; once for each.")] = None,
    ignore_probe: Annotated[list[int] | None, typer.Option(help="Leave out this probe, counted from 1.")] = None,
    ignore_fault: Annotated[list[str] | None, typer.Option(help="A BMS fault text that raises no alarm.")] = None,
    heater: Annotated[bool, typer.Option(help="The charger feeds a heater while the charge relay is open.")] = False,
    heater_a: Annotated[float | None, typer.Option(help="What that heater draws; by default up to 0.2 C.")] = None,
    sleep_s: Annotated[float | None, typer.Option(help="How long the node sleeps between reports.")] = None,
    cells_per_block: Annotated[
        int | None, typer.Option(metavar="CELLS", help="The cells that each reported voltage spans.")
    ] = None,
    equalise_v: Annotated[float | None, typer.Option(help="A lead-acid cell's equalising voltage at 25 °C.")] = None,
    node: Annotated[str | None, typer.Option(help="The device whose login, format and prefix it shares.")] = None,
    broker: Annotated[str | None, typer.Option(help="Another broker on which it publishes.")] = None,
    current_from: Annotated[
        str | None, typer.Option(metavar="ID", help="The device, such as a shunt, that measures it.")
    ] = None,
    current_hold_s: Annotated[float, typer.Option(help="How long a current of that device stands.")] = 90,
    current_wrap_a: Annotated[float | None, typer.Option(help="The span of an unsigned or wrapping current.")] = None,
    current_wrap_above_a: Annotated[
        float | None, typer.Option(help="A current above this has the span taken off; by default half the span.")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Enrol a device. Its API key goes to standard output, and how to connect to standard error."""
    from packwatch.devices.presets import load_profile
    from packwatch.devices.profile import dump_profile
    from packwatch.server.cli.calls import open_call
    from packwatch.server.enrolment import firmware
    from packwatch.server.enrolment import service as enrolment
    from packwatch.server.errors import Invalid
    from packwatch.server.registry.schemas import NewDevice
    from packwatch.server.schema import checked

    content = dump_profile(load_profile(str(profile))).decode() if profile else None
    pack = {"chemistry": chemistry.lower(), "cells": cells, "capacity_ah": capacity_ah, "profile": content}
    pack |= {"condition": condition, "empty_v": empty_v, "full_v": full_v}
    pack |= {
        "probe_names": probe_name or [],
        "ignored_probes": ignore_probe or [],
        "ignored_faults": ignore_fault or [],
    }
    pack |= {"has_heater": heater or heater_a is not None, "heater_a": heater_a, "sleep_s": sleep_s}
    pack |= {"cells_per_block": cells_per_block, "equalise_v": equalise_v}
    pack |= {"current_from": current_from, "current_hold_s": current_hold_s}
    pack |= {"current_wrap_a": current_wrap_a, "current_wrap_above_a": current_wrap_above_a}
    try:
        connection = {"format": wire_format, "topic_prefix": topic_prefix, "format_options": json.loads(format_options)}
    except json.JSONDecodeError as error:
        raise Invalid(f"--format-options is not JSON: {error}") from None
    connection |= {"node": node, "broker": broker}
    if node and wire_format == "native":
        del connection["format"]
    new = checked(NewDevice, {"id": device_id, "name": name, "site": site, "control": control} | pack | connection)
    with open_call(data_dir, create=True) as call:
        device = enrolment.enrol(call, new)
        snippet = firmware.node_setup(call, device.id).snippets[0]
    print(f"{snippet.title}. {snippet.note}\n\n{snippet.text}\n", file=sys.stderr)
    mqtt = device.mqtt
    if device.api_key is None:
        why = f"is read from the broker {device.broker}" if device.broker else f"shares the login of {device.node}"
        print(
            f"Enrolled {device.id}, with the topic prefix {mqtt.topic_prefix}. It {why}, and has no key.",
            file=sys.stderr,
        )
        return
    print(
        f"Enrolled {device.id}. Connect to {mqtt.host or 'this machine'}, port {mqtt.port}, as user {mqtt.username}, "
        f"with the topic prefix {mqtt.topic_prefix}. The password is this key, shown only once:",
        file=sys.stderr,
    )
    print(device.api_key)


@device_app.command("list")
def list_devices(data_dir: DataDir = None) -> None:
    """List the devices, one a line: id, state, SOC and name, separated by tabs."""
    from packwatch.server.cli.calls import open_call
    from packwatch.server.fleet import views
    from packwatch.server.fleet.schemas import DeviceQuery

    with open_call(data_dir) as call:
        query = DeviceQuery()
        while True:
            page = views.list_devices(call, query)
            for device in page.items:
                soc = "-" if device.soc_pct is None else f"{device.soc_pct:.1f} ± {device.soc_sigma_pct:.1f}%"
                print(device.id, "online" if device.online else "offline", soc, device.name, sep="\t")
            if page.next is None:
                return
            query = DeviceQuery(cursor=page.next)


@device_app.command("rotate-key")
def rotate_key(device_id: DeviceId, data_dir: DataDir = None) -> None:
    """Print a new API key. A connection with the old one is dropped."""
    from packwatch.server.cli.calls import open_call
    from packwatch.server.enrolment import service as enrolment

    with open_call(data_dir) as call:
        issued = enrolment.rotate_key(call, device_id)
    print(issued.api_key)


@device_app.command("revoke-key")
def revoke_key(device_id: DeviceId, data_dir: DataDir = None) -> None:
    """Shut the node out. The device and its history stay."""
    from packwatch.server.cli.calls import open_call
    from packwatch.server.enrolment import service as enrolment

    with open_call(data_dir) as call:
        enrolment.revoke_key(call, device_id)
    print(f"Revoked the key of {device_id}.")
