"""The commands that add a section to a profile: `compensate`, `fit-one-rc` and `train-pulse`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from packwatch.server.cli.help import Commands
from packwatch.server.cli.offline import Capacity, Cells, Logs, reads_logs

if TYPE_CHECKING:
    from packwatch.devices.logs import LogOptions

commands = Commands()

Start = Annotated[str, typer.Option("--profile", help="The profile file, or the preset, to add to.")]
Out = Annotated[Path, typer.Option(help="The profile file to write.")]


@commands.command()
@reads_logs
def compensate(
    options: "LogOptions",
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
) -> None:
    """Adjust the voltage-only method to one device. Fits its pre- and post-compensators from its discharges."""
    from packwatch.server.cli.method_fit_jobs import add_compensators

    add_compensators(logs, options, out, profile, cells, search, joint)


@commands.command()
@reads_logs
def fit_one_rc(
    options: "LogOptions",
    logs: Logs,
    profile: Start,
    out: Out,
    capacity_ah: Capacity = None,
    cells: Cells = None,
) -> None:
    """Fit the plain Kalman filters to a pulse test. Those are the methods ekf, dcc-ekf and aekf-1rc."""
    from packwatch.server.cli.method_fit_jobs import add_one_rc

    add_one_rc(logs, options, out, profile, cells, capacity_ah)


@commands.command()
@reads_logs
def train_pulse(
    options: "LogOptions",
    logs: Logs,
    profile: Start,
    out: Out,
    capacity_ah: Capacity = None,
    duration_s: Annotated[
        float | None,
        typer.Option(help="Of a pulse, with any rests inside it.", show_default="the usual one in the logs"),
    ] = None,
    cells: Cells = None,
) -> None:
    """Train the pulse method's network. It needs logs with pulses and a soc_ref."""
    from packwatch.server.cli.method_fit_jobs import add_network

    add_network(logs, options, out, profile, cells, capacity_ah, duration_s)
