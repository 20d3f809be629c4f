"""What an import would make of a file. It is read in a short-lived process, so the web process stays small."""

import io
import os
import subprocess
import sys
import threading

import msgspec
import numpy as np

from packwatch.devices.logs import LogError, LogOptions, read_log
from packwatch.devices.series import Floats
from packwatch.server.access.call import Call
from packwatch.server.access.roles import Role
from packwatch.server.background import NICENESS
from packwatch.server.errors import Conflict
from packwatch.server.registry.models import find_device
from packwatch.server.transfer.imports import ImportOptions

POINTS = 150
PATIENCE_S = 120

_turns = threading.Semaphore(2)


class Trace(msgspec.Struct):
    """The lowest and the highest value in each slice of the log's time that has any."""

    name: str
    unit: str
    shares: list[float]  # of the log's span
    low: list[float]
    high: list[float]


class Preview(msgspec.Struct):
    headings: list[str]
    error: str | None = None
    sources: dict[str, list[str]] = {}
    rows: int = 0
    cells: int = 0
    absolute_time: bool = False
    span_s: tuple[float, float] = (0, 0)
    notes: list[str] = []
    traces: list[Trace] = []


def preview_import(call: Call, device_id: str, content: bytes, options: ImportOptions) -> Preview:
    """Stores nothing."""
    call.require(Role.OPERATOR)
    reading = options.for_reader(find_device(call.session, device_id).capacity_ah)
    if not _turns.acquire(timeout=5):
        raise Conflict("other files are being previewed; try again in a moment")
    try:
        request = msgspec.json.encode(reading) + b"\n" + content
        command = [sys.executable, "-P", "-m", __name__]
        done = subprocess.run(command, input=request, stdout=subprocess.PIPE, timeout=PATIENCE_S, check=True)
    except subprocess.SubprocessError:
        raise Conflict("the preview failed or took too long; if the file is large, split it") from None
    finally:
        _turns.release()
    return msgspec.json.decode(done.stdout, type=Preview)


def _preview(content: bytes, options: LogOptions) -> Preview:
    try:
        log = read_log(io.BytesIO(content), options)
    except LogError as error:
        return Preview(list(error.headings), str(error))
    series = log.series
    measures = (
        ("Voltage", "V", series.pack_v if np.isfinite(series.pack_v).any() else series.cells_v.sum(axis=1)),
        ("Current", "A", series.current_a),
    )
    return Preview(
        headings=list(log.headings),
        sources={name: list(headings) for name, headings in log.sources.items()},
        rows=len(log),
        cells=series.cells_v.shape[1],
        absolute_time=log.absolute_time,
        span_s=(series.time_s.item(0), series.time_s.item(-1)),
        notes=list(log.notes),
        traces=[_trace(name, unit, series.time_s, v) for name, unit, v in measures if np.isfinite(v).any()],
    )


def _trace(name: str, unit: str, time_s: Floats, values: Floats) -> Trace:
    known = np.isfinite(values)
    shares = (time_s[known] - time_s[0]) / (time_s[-1] - time_s[0] or 1)
    _, starts = np.unique(np.floor(shares * POINTS), return_index=True)
    low, high = (extreme.reduceat(values[known], starts).tolist() for extreme in (np.minimum, np.maximum))
    return Trace(name, unit, shares[starts].tolist(), low, high)


if __name__ == "__main__":
    os.nice(NICENESS)
    wanted = msgspec.json.decode(sys.stdin.buffer.readline(), type=LogOptions)
    sys.stdout.buffer.write(msgspec.json.encode(_preview(sys.stdin.buffer.read(), wanted)))
