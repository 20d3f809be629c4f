"""What a long command tells the user on standard error while it works."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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


@contextmanager
def steps_display() -> Iterator[Callable[[str], None]]:
    """For work of unknown length: gives a function that names the step under way."""
    with progress_display() as progress:
        task = progress.add_task("", total=None)
        yield lambda step: progress.update(task, description=step)


def print_notes(path: Path, notes: Iterable[str]) -> None:
    for note in notes:
        print(f"{path.name}: {note}", file=sys.stderr)
