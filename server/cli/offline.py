"""The commands that work on log files: `estimate`, `fit` and `replay`.

Each imports its work when it runs, so that `packwatch --help` does not wait for NumPy and Numba.
"""

import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from packwatch.devices.reading import MAX_CELLS
from packwatch.server.cli.help import Commands
from packwatch.server.cli.options import LOCAL_BROKER, Device, Key, MqttCaFile, MqttUrl, Raw

if TYPE_CHECKING:
    from packwatch.devices.logs import LogOptions

commands = Commands()

_READING = "Reading a log"


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("it must be a number above 0")
    return value


def _capacity(value: float | None) -> float | None:
    if value is not None and not 0.001 <= value <= 1e6:
        raise typer.BadParameter("it must be from 0.001 to 1,000,000")
    return value


def _percent(value: float | None) -> float | None:
    if value is not None and not 0 <= value <= 100:
        raise typer.BadParameter("it must be from 0 to 100")
    return value


Log = Annotated[Path, typer.Argument(metavar="LOG", help="CSV, JSON Lines or other text, gzipped or not, or xlsx.")]
Logs = Annotated[
    list[Path], typer.Argument(metavar="LOG...", help="CSV, JSON Lines or other text, gzipped or not, or xlsx.")
]
StartTime = Annotated[str | None, typer.Option(help="The time to give the first row, as in 2026-01-31T08:00:00Z.")]
Capacity = Annotated[
    float | None, typer.Option(callback=_capacity, help="Rated capacity. A fitted profile has its own.")
]
Cells = Annotated[
    int | None, typer.Option(min=1, max=MAX_CELLS, help="Cells in series. Worked out from the log if it is clear.")
]
Condition = Annotated[
    Literal["new", "used"] | None,
    typer.Option(help="new: near its rating. used: of any health down to half.", show_default="probably new"),
]
EmptyV = Annotated[
    float | None, typer.Option(callback=_positive, help="A cell's voltage at 0%.", show_default="the profile's")
]
FullV = Annotated[
    float | None, typer.Option(callback=_positive, help="A cell's voltage at 100%.", show_default="the profile's")
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=HEADING",
        help="Say what a column holds, as in current_ma=Shunt or, by position, cell_1_mv=#12-17. May be repeated.",
        rich_help_panel=_READING,
    ),
]
FlipCurrent = Annotated[
    bool | None,
    typer.Option(
        "--flip-current/--no-flip-current",
        help="Whether the log counts discharge as positive.",
        show_default="worked out",
        rich_help_panel=_READING,
    ),
]
DateOrder = Annotated[
    Literal["dmy", "mdy", "ymd"] | None, typer.Option(help="For dates like 01/02/24.", rich_help_panel=_READING)
]
TimeZone = Annotated[
    str | None, typer.Option(help="For times with no offset, as in Europe/Berlin.", rich_help_panel=_READING)
]
Encoding = Annotated[str | None, typer.Option(help="As in cp1252 or gbk.", rich_help_panel=_READING)]
Decimal = Annotated[
    Literal["point", "comma"] | None, typer.Option(help="For numbers like 3,301.", rich_help_panel=_READING)
]
Sheet = Annotated[str | None, typer.Option(help="The sheet of a workbook.", rich_help_panel=_READING)]


def log_options(
    column: Columns = None,
    flip_current: FlipCurrent = None,
    date_order: DateOrder = None,
    time_zone: TimeZone = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> "LogOptions":
    """Gather the options that every command which reads a log takes."""
    from packwatch.devices.logs import LogOptions

    columns = LogOptions.parse_columns(column or [])
    return LogOptions(columns, flip_current, date_order, time_zone, encoding, decimal, sheet)


def reads_logs(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `log_options`. It gets them gathered, as its first argument."""
    shared = inspect.signature(log_options).parameters
    _, *own = inspect.signature(command).parameters.values()

    def run(**arguments: Any) -> None:
        options = log_options(**{name: arguments.pop(name) for name in shared})
        command(options, **arguments)

    # Typer reads the options from these two.
    parameters = [*own, *shared.values()]
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    return run


@commands.command()
@reads_logs
def estimate(
    options: "LogOptions",
    logs: Logs,
    profile: Annotated[str, typer.Option(help="A preset such as lfp or nmc, or a profile file.")],
    out_dir: Annotated[Path, typer.Option(help="Gets a CSV file per log, named like it.")],
    capacity_ah: Capacity = None,
    cells: Cells = None,
    method: Annotated[str, typer.Option(help="aekf, aekf-1rc, ekf, dcc-ekf, cc, ocv, voltage or pulse.")] = "aekf",
    initial_soc_pct: Annotated[
        float | None, typer.Option(callback=_percent, help="The state of charge at the first row, if known.")
    ] = None,
    plot: Annotated[bool, typer.Option("--plot", help="Also draw each result as a PNG file.")] = False,
    condition: Condition = None,
    empty_v: EmptyV = None,
    full_v: FullV = None,
    learn: Annotated[bool, typer.Option(help="Refit the profile along the log, as the server does.")] = True,
    report: Annotated[bool, typer.Option("--report", help="Also write each pack's health report, as HTML.")] = False,
) -> None:
    """Estimate the state of charge through logs, without a server."""
    from packwatch.server.cli.log_jobs import estimate_logs

    estimate_logs(
        logs,
        options,
        out_dir,
        profile_name=profile,
        capacity_ah=capacity_ah,
        cells=cells,
        method=method,
        initial_soc_pct=initial_soc_pct,
        condition=condition,
        limits_v=(empty_v, full_v),
        learn=learn,
        plot=plot,
        report=report,
    )


@commands.command()
@reads_logs
def fit(
    options: "LogOptions",
    logs: Logs,
    chemistry: Annotated[str, typer.Option(help="The preset to start from, such as lfp or nmc.")],
    capacity_ah: Annotated[float, typer.Option(callback=_capacity, help="Rated capacity.")],
    out: Annotated[Path, typer.Option(help="The profile file to write.")],
    cells: Cells = None,
    cubic: Annotated[bool, typer.Option("--cubic", help="For logs without current: a cubic, not a table.")] = False,
    condition: Condition = None,
    empty_v: EmptyV = None,
    full_v: FullV = None,
) -> None:
    """Fit a profile to logs of one kind of pack. Logs without current give a voltage-only curve."""
    from packwatch.server.cli.log_jobs import fit_logs

    fit_logs(
        logs,
        options,
        out,
        chemistry=chemistry.lower(),
        capacity_ah=capacity_ah,
        cells=cells,
        cubic=cubic,
        condition=condition,
        limits_v=(empty_v, full_v),
    )


@commands.command()
@reads_logs
def replay(
    options: "LogOptions",
    log: Log,
    device: Device,
    key: Key,
    mqtt_url: MqttUrl = LOCAL_BROKER,
    speed: Annotated[
        float | None, typer.Option(callback=_positive, help="Pace the rows at this multiple of real time.")
    ] = None,
    start: StartTime = None,
    timeout_s: Annotated[
        float, typer.Option(callback=_positive, help="Give up when no receipt has come for this long.")
    ] = 60.0,
    mqtt_ca_file: MqttCaFile = None,
    raw: Raw = False,
) -> None:
    """Send a log to a server as a node would, and wait until it is stored."""
    from packwatch.firmware_bridge.node_client import NodeClient
    from packwatch.server.cli.log_jobs import replay_log

    node = NodeClient(mqtt_url, device, key, ca_file=mqtt_ca_file)
    replay_log(log, options, node, speed=speed, start=start, patience_s=timeout_s, raw=raw)
