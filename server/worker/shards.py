"""Workers share the devices by shard, through advisory locks. A worker that dies frees its own with its connection."""

import math

from packwatch.server.store.database import Driver, Lock
from packwatch.server.store.work import SHARDS

PRESENT = SHARDS  # every worker holds this one in shared mode, so that they can be counted


class Shards:
    """The shards that one connection holds."""

    def __init__(self, connection: Driver) -> None:
        self.held: set[int] = set()
        connection.execute("SELECT pg_advisory_lock_shared(%s, %s)", (int(Lock.SHARD), PRESENT))

    def rebalance(self, connection: Driver) -> tuple[set[int], set[int]]:
        """Take or give up shards to hold a fair share, and return those gained and those lost."""
        locks = [
            key
            for (key,) in connection.execute(
                """
                SELECT objid::int FROM pg_locks WHERE locktype = 'advisory' AND classid = %s AND granted
                    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
                """,
                (int(Lock.SHARD),),
            )
        ]
        share = math.ceil(SHARDS / locks.count(PRESENT))
        lost = set(sorted(self.held)[share:])
        free = sorted(set(range(SHARDS)) - set(locks))[: max(share - len(self.held), 0)]
        gained = self._each("pg_try_advisory_lock", connection, free)
        self._each("pg_advisory_unlock", connection, sorted(lost))
        self.held = (self.held | gained) - lost
        return gained, lost

    @staticmethod
    def _each(function: str, connection: Driver, shards: list[int]) -> set[int]:
        if not shards:
            return set()
        statement = f"SELECT shard FROM unnest(%s::int[]) AS shard WHERE {function}(%s, shard)"
        return {shard for (shard,) in connection.execute(statement, (shards, int(Lock.SHARD)))}
