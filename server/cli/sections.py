"""The commands that add a section to a profile: `compensate`, `fit-one-rc` and `train-pulse`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from packwatch.server.cli.offline import (
    Cells,
    Columns,
    DateOrder,
    Decimal,
    Encoding,
    FlipCurrent,
    Logs,
    Sheet,
    TimeZone,
    log_options,
)

commands = typer.Typer()

Start = Annotated[str, typer.Option("--profile", help="The profile file, or the preset, to add to.")]
Out = Annotated[Path, typer.Option(help="The profile file to write.")]
Capacity = Annotated[float | None, typer.Option(help="Rated capacity. A fitted profile has its own.")]


@commands.command()
def compensate(
    logs: Logs,
    profile: Start,
    out: Out,
    search: Annotated[
        Literal["grid", "hill", "anneal"], typer.Option(help="Grid search, hill climbing or simulated annealing.")
    ] = "grid",
    joint: Annotated[
        bool, typer.Option("--joint/--one-by-one", help="Fit both together, or the pre-compensator first.")
    ] = True,
    cells: Cells = None,
    column: Columns = None,
    flip_current: FlipCurrent = False,
    date_order: DateOrder = None,
    time_zone: TimeZone = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Fit one device's pre- and post-compensators to a profile's voltage-only curve, from its discharges."""
    from packwatch.server.cli.section_jobs import add_compensators

    options = log_options(column, flip_current, date_order, time_zone, encoding, decimal, sheet)
    add_compensators(logs, options, out, profile, cells, search, joint)


@commands.command()
def fit_one_rc(
    logs: Logs,
    profile: Start,
    out: Out,
    capacity_ah: Capacity = None,
    cells: Cells = None,
    column: Columns = None,
    flip_current: FlipCurrent = False,
    date_order: DateOrder = None,
    time_zone: TimeZone = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Fit the parameters of ekf, dcc-ekf and aekf-1rc to a pulse test."""
    from packwatch.server.cli.section_jobs import add_one_rc

    options = log_options(column, flip_current, date_order, time_zone, encoding, decimal, sheet)
    add_one_rc(logs, options, out, profile, cells, capacity_ah)


@commands.command()
def train_pulse(
    logs: Logs,
    profile: Start,
    out: Out,
    capacity_ah: Capacity = None,
    duration_s: Annotated[
        float | None,
        typer.Option(help="Of a pulse, with any rests inside it.", show_default="the usual one in the logs"),
    ] = None,
    cells: Cells = None,
    column: Columns = None,
    flip_current: FlipCurrent = False,
    date_order: DateOrder = None,
    time_zone: TimeZone = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Train the network of the method pulse on logs with pulses and a soc_ref."""
    from packwatch.server.cli.section_jobs import add_network

    options = log_options(column, flip_current, date_order, time_zone, encoding, decimal, sheet)
    add_network(logs, options, out, profile, cells, capacity_ah, duration_s)
