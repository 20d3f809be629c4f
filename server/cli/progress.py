"""What a long command tells the user on standard error while it works."""

import sys
from collections.abc import Iterable
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


def progress_display() -> Progress:
    """Shown on a terminal alone, and gone afterwards, so that piped output stays clean."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not sys.stderr.isatty(),
    )


def print_notes(path: Path, notes: Iterable[str]) -> None:
    for note in notes:
        print(f"{path.name}: {note}", file=sys.stderr)
