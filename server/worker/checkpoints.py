"""Saved trackers. After a restart, or when older readings arrive, the worker replays from one."""

import logging
import zlib
from collections.abc import Mapping

import msgspec
import numpy as np

from packwatch.server.store.columns import EARLIEST_S
from packwatch.server.store.database import Driver
from packwatch.server.worker.tracker import Setup, Tracker

EVERY_ROWS = 300
# Raise this when a slot of any state changes its meaning. Older checkpoints are then passed over, and history replayed.
STATE_VERSION = 1

log = logging.getLogger(__name__)


class Saved(msgspec.Struct):
    version: int
    states: dict[str, bytes]  # little-endian float64


def save(connection: Driver, trackers: Mapping[int, Tracker]) -> None:
    rows = []
    for device, tracker in trackers.items():
        states = {name: state.astype("<f8").tobytes() for name, state in tracker.states.items()}
        rows.append((device, tracker.cursor_s, zlib.compress(msgspec.msgpack.encode(Saved(STATE_VERSION, states)), 1)))
        tracker.unsaved_rows = 0
    connection.cursor().executemany(
        """
        INSERT INTO checkpoints VALUES (%s, to_timestamp(%s), %b)
        ON CONFLICT (device, ts) DO UPDATE SET state = excluded.state
        """,
        rows,
    )


def rewind(connection: Driver, before_s: Mapping[int, float]) -> dict[int, tuple[float, bytes]]:
    """Drop each device's checkpoints from its time on, and return the newest one left, with its time."""
    if not before_s:
        return {}
    rows = connection.execute(
        """
        WITH wanted AS (SELECT pk, to_timestamp(s) AS before FROM unnest(%b::int[], %b::float8[]) AS d (pk, s)),
        outdated AS (DELETE FROM checkpoints USING wanted WHERE device = pk AND ts >= before)
        SELECT pk, date_part('epoch', ts), state FROM wanted CROSS JOIN LATERAL (
            SELECT ts, state FROM checkpoints WHERE device = pk AND ts < before ORDER BY ts DESC LIMIT 1
        ) newest
        """,
        (list(before_s), [max(time_s, EARLIEST_S) for time_s in before_s.values()]),
        binary=True,
        prepare=False,
    )
    return {device: (time_s, state) for device, time_s, state in rows}


def resume(setup: Setup, checkpoint: tuple[float, bytes] | None) -> Tracker:
    """A tracker from the checkpoint, or a new one if there is none that fits."""
    fresh = Tracker(setup)
    if checkpoint is None:
        return fresh
    try:
        saved = msgspec.msgpack.decode(zlib.decompress(checkpoint[1]), type=Saved)
    except (zlib.error, msgspec.DecodeError):
        log.warning("a checkpoint of %s is damaged, so its history is replayed", setup.id)
        return fresh
    # The compiled loops trust the size of their state.
    fits = all(len(saved.states.get(name, b"")) == state.nbytes for name, state in fresh.states.items())
    if saved.version != STATE_VERSION or not fits:
        return fresh
    return Tracker(setup, checkpoint[0], {name: np.frombuffer(state, "<f8") for name, state in saved.states.items()})
