"""Long histories: their size, recomputing them, and charting them."""

import time
from contextlib import closing

import numpy as np

from benchmarks.scale.load import Generator, NativeFleet
from benchmarks.scale.rig import Rig
from packwatch.devices.simulator import PackSpec, SimulatedPack
from packwatch.server.clock import from_unix, system_clock
from packwatch.server.store import readings, timescale
from tests.support.tools import wait_for

DAY_S = 86_400


def _fill(rig, device, days, period_s):
    """Store a simulated pack's numbered readings up to now, as ingest would, and return their count."""
    rig.api.patch(f"/devices/p{device}", json={"learn": False}).raise_for_status()
    end_s = int(time.time()) - 10
    pack, seq = SimulatedPack(PackSpec(seed=device, start_s=end_s - days * DAY_S, period_s=period_s)), 0
    while chunk := pack.advance(min(pack.time_s + 10_000 * period_s, end_s)):
        for reading in chunk:
            reading.boot, reading.seq, seq = 2, seq, seq + 1
        with rig.db.transaction():
            readings.store(rig.db, [readings.to_row(device + 1, reading, 0) for reading in chunk], system_clock())
    return seq


def _wait_for_worker(rig):
    wait_for(lambda: time.sleep(0.5) or not rig.db.execute("SELECT FROM work LIMIT 1").rowcount, 600)


def _compress(rig):
    for table in timescale.HYPERTABLES if timescale.installed_version(rig.db) else ():
        rig.db.execute("SELECT compress_chunk(c) FROM show_chunks(%s::regclass) c", (table,))


def storage(devices=20, days=3, period_s=10):
    """Bytes on disk per 16-cell reading with ordinary sensor noise, indexes included."""
    with Rig(devices) as rig:
        count = sum(_fill(rig, device, days, period_s) for device in range(devices))
        _wait_for_worker(rig)

        def sizes():
            rig.db.execute("VACUUM")
            tables = {table["name"]: table["size_bytes"] / count for table in rig.api.get("/system").json()["tables"]}
            return ", ".join(f"{name} {tables[name]:.1f}" for name in ("readings", "estimates", "rollups"))

        print(f"{count:,} readings, {period_s} s apart. Bytes for each: {sizes()}")
        if timescale.installed_version(rig.db):
            _compress(rig)
            print(f"  compressed: {sizes()}")


def recompute(days=30, live_devices=1000):
    """A pack's 1 Hz readings after a change of its settings, while other packs report once a second."""
    with Rig(live_devices + 1) as rig:
        count = _fill(rig, live_devices, days, 1)
        _wait_for_worker(rig)
        _compress(rig)
        with closing(Generator(rig.endpoints.broker.account, NativeFleet(live_devices))) as generator:
            path, ages_s, peak_mb = f"/devices/p{live_devices}", [], 0
            started_s = looked_s = time.monotonic()
            changed_s = None
            while True:
                generator.send_up_to(live_devices * (time.monotonic() - started_s))
                if changed_s is None and time.monotonic() > started_s + 5:
                    changed_s = looked_s = time.monotonic()
                    rig.api.patch(path, json={"current_scale": 1.01}).raise_for_status()
                elif changed_s and time.monotonic() > looked_s + 0.5:
                    looked_s = time.monotonic()
                    ages_s.append(rig.oldest_estimate_s(live_devices))
                    peak_mb = max(peak_mb, rig.processes()["worker"][0].memory_info().rss / 1e6)
                    if not rig.api.get(path).json()["recomputing"]:
                        break
    print(
        f"{days} days, {count:,} readings, recomputed in {looked_s - changed_s:.1f} s; the worker held {peak_mb:.0f} MB"
    )
    print(f"  no live pack's estimate was older than {max(ages_s):.1f} s meanwhile")


def chart(days=365, period_s=120):
    """One pack's chart through the API, as its page asks for it."""
    with Rig(1) as rig:
        _fill(rig, 0, days, period_s)
        _wait_for_worker(rig)
        _compress(rig)
        for span_days in (days, days / 10, 1):
            query = {"start": from_unix(time.time() - span_days * DAY_S).isoformat(), "cells": True}
            times_s = [
                rig.api.get("/devices/p0/chart", params=query).raise_for_status().elapsed.total_seconds()
                for _ in range(11)
            ]
            print(f"{span_days:g} days: median {1000 * np.median(times_s):.0f} ms, worst {1000 * max(times_s):.0f} ms")
