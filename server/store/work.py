"""The queue that tells the worker which readings it has yet to see.

Whatever stores readings adds to it in the same transaction, so no reading is missed, however late it commits.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime

from packwatch.server.store.database import Driver
from packwatch.server.store.notify import Channel, notify

SHARDS = 64  # a device belongs to shard `pk % SHARDS`, and a shard to one worker at a time


@dataclass(slots=True)
class Job:
    """The span of a device's readings to estimate, ends included, in Unix seconds."""

    from_s: float = -math.inf
    until_s: float = -math.inf  # the worker always goes on to the newest reading that it has seen before
    arrived_s: float | None = None  # when the node last delivered, if that is why there is work
    delivered_s: tuple[float, float] = (-math.inf, -math.inf)  # the span of the node's deliveries alone


def add(connection: Driver, jobs: Mapping[int, Job], due_at: datetime) -> None:
    if not jobs:
        return
    shards: dict[int, list[int]] = defaultdict(list)
    for device in jobs:
        shards[device % SHARDS].append(device)
    connection.cursor().executemany(
        "INSERT INTO work (shard, devices, from_s, until_s, due_at) VALUES (%s, %b, %b, %b, %s)",
        [
            (shard, devices, [jobs[pk].from_s for pk in devices], [jobs[pk].until_s for pk in devices], due_at)
            for shard, devices in shards.items()
        ],
    )
    notify(connection, Channel.WORK)


def take(connection: Driver, shards: Collection[int], now: datetime) -> dict[int, Job]:
    """Remove the due work of these shards, merged into one job per device. A rollback puts it back.

    A delivery is always due, even if the clock has stepped back since.
    """
    rows = connection.execute(
        """
        DELETE FROM work WHERE shard = ANY(%s) AND (due_at <= %s OR arrived_at IS NOT NULL)
        RETURNING devices, from_s, until_s, date_part('epoch', arrived_at)
        """,
        (list(shards), now),
        binary=True,
    )
    jobs: dict[int, Job] = {}
    for devices, starts, ends, arrived_s in rows:
        for device, from_s, until_s in zip(devices, starts, ends, strict=True):
            job = jobs.get(device)
            if job is None:
                jobs[device] = Job(from_s, until_s, arrived_s, (from_s, until_s))
                continue
            if arrived_s and job.arrived_s and arrived_s >= job.arrived_s and from_s > job.until_s:  # nearly always
                job.until_s, job.arrived_s, job.delivered_s = until_s, arrived_s, (job.delivered_s[0], until_s)
                continue
            job.from_s, job.until_s = min(job.from_s, from_s), max(job.until_s, until_s)
            if arrived_s is not None:
                first_s, last_s = job.delivered_s if job.arrived_s else (from_s, until_s)
                job.delivered_s = (min(first_s, from_s), max(last_s, until_s))
                job.arrived_s = max(job.arrived_s or 0.0, arrived_s)
    return jobs


def reaches_back(connection: Driver, device: int, to: datetime) -> bool:
    """Whether work waits on readings of the device from `to` or before."""
    found = connection.execute(
        "SELECT FROM work WHERE shard = %s AND from_s[array_position(devices, %s)] <= %s LIMIT 1",
        (device % SHARDS, device, to.timestamp()),
    )
    return found.rowcount > 0
