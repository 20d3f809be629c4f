"""`packwatch bridge` and `packwatch esp32`. Heavy modules are imported inside, so that `--help` is quick."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import platformdirs
import typer

from packwatch.devices.errors import PackwatchError
from packwatch.server.cli.help import Commands
from packwatch.server.cli.options import LOCAL_BROKER, Device, Key, MqttCaFile, MqttUrl

commands = Commands()

DEFAULT_BUFFER_READINGS = 1_000_000
MAX_TAPS = 14  # the multiplexer has 16 channels, and the thermistor and the current sensor take one each


@commands.command()
def bridge(
    port: Annotated[str, typer.Argument(metavar="PORT", help="The serial port, best as /dev/serial/by-id/...")],
    device: Device,
    key: Key,
    mqtt_url: MqttUrl = LOCAL_BROKER,
    baud: Annotated[int, typer.Option(envvar="PACKWATCH_BAUD", min=1, help="The port's speed.")] = 9600,
    columns: Annotated[
        str | None,
        typer.Option(envvar="PACKWATCH_COLUMNS", help="For CSV with no header, as in cell_1_mv,cell_2_mv,-,current_a."),
    ] = None,
    buffer: Annotated[
        Path | None,
        typer.Option(
            envvar="PACKWATCH_BUFFER", help="The file in which readings wait.", show_default="in the user's data folder"
        ),
    ] = None,
    buffer_readings: Annotated[
        int, typer.Option(envvar="PACKWATCH_BUFFER_READINGS", min=1, help="Beyond this many, the oldest are dropped.")
    ] = DEFAULT_BUFFER_READINGS,
    mqtt_ca_file: MqttCaFile = None,
) -> None:
    """Send the CSV or JSON lines that a board prints on a serial port to a server, and pass commands back."""
    from packwatch.firmware_bridge.bridge.gateway import Gateway
    from packwatch.firmware_bridge.bridge.lines import Parser
    from packwatch.firmware_bridge.bridge.port import Port
    from packwatch.firmware_bridge.bridge.spool import Spool
    from packwatch.firmware_bridge.node_client import NodeClient, check_login
    from packwatch.server.logs import set_up_logging
    from packwatch.server.runtime.roles import stop_on_signals

    check_login(device, key)  # before the id names a file
    set_up_logging("info", "bridge")
    path = buffer or platformdirs.user_data_path("packwatch-bridge") / f"{device}.sqlite"
    with closing(Spool(path, device, buffer_readings)) as spool:
        gateway = Gateway(Port(port, baud), Parser(columns, spool.header), spool)
        node = NodeClient(mqtt_url, device, key, on_command=gateway.offer, ca_file=mqtt_ca_file, boot=spool.boot)
        gateway.run(node, stop_on_signals())


@commands.command()
def esp32(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A new or empty folder.")],
    device: Device,
    key: Key,
    mqtt_url: Annotated[str, typer.Option(help="The broker as the board reaches it, as in mqtt://192.168.1.20:1883.")],
    wifi_name: Annotated[str, typer.Option(help="The Wi-Fi network.")],
    chemistry: Annotated[str, typer.Option(help="lfp, nmc, nca, lco or lto; it sets the cells' voltage limits.")],
    cells: Annotated[int, typer.Option(min=1, max=MAX_TAPS, help="Cells in series.")],
    divider_kohm: Annotated[
        tuple[float, float], typer.Option(metavar="UPPER LOWER", help="The two resistors at each tap.")
    ],
    wifi_password: Annotated[str, typer.Option(envvar="PACKWATCH_WIFI_PASSWORD", help="Its password.")] = "",
    ntc_series_kohm: Annotated[
        float, typer.Option(min=0.1, max=1000, help="The resistor from the thermistor to the supply.")
    ] = 10,
) -> None:
    """Write the files of the reference ESP32 node, with your settings, for copying to a board."""
    from packwatch.firmware_bridge.esp32 import export
    from packwatch.firmware_bridge.node_client import broker_address, check_login

    check_login(device, key)
    chemistry = chemistry.lower()
    tls, host, port = broker_address(mqtt_url)
    if tls:
        raise PackwatchError("the ESP32 node has no TLS; give an mqtt:// address on a network that you trust")
    if ntc_series_kohm != ntc_series_kohm:
        raise PackwatchError("--ntc-series-kohm must be a number")
    login = {"device_id": device, "key": key, "broker_host": host, "broker_port": port}
    wifi = {"wifi_name": wifi_name, "wifi_password": wifi_password}
    thermistor = {"ntc_series_ohm": (series_ohm := round(ntc_series_kohm * 1000))}
    export.export(folder, export.pack_settings(chemistry, cells, divider_kohm) | login | wifi | thermistor)
    for warning in export.range_warnings(chemistry, cells, divider_kohm, series_ohm):
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Check the pins and limits in {folder / 'bms' / 'settings.py'}. Then, in {folder}:")
    print("  mpremote cp -r bms main.py : + reset")
