"""From MQTT publish to stored estimate."""

import random
import time
from contextlib import closing

import numpy as np

from benchmarks.scale.baselines import baseline
from benchmarks.scale.load import EsphomeFleet, Generator, NativeFleet, saturate
from benchmarks.scale.rig import Rig
from tests.support.tools import wait_for

OURS = ("serve", "ingest", "worker", "web")


def _saturated(rig, generator, done, backlog, seconds):
    """The rate, with a line on where the processor time went."""
    start = {}
    rate = saturate(generator, done, backlog, 15, seconds, lambda: start.update(cpu_s=rig.usage()[0], count=done()))
    count, (cpu_s, memory_mb) = done() - start["count"], rig.usage()
    costs = ", ".join(
        f"{kind} {1e6 * (cpu_s[kind] - start['cpu_s'][kind]) / count:.0f}"
        for kind in ("broker", "ingest", "database", "worker")
    )
    return rate, f"  µs of CPU each: {costs}; our processes hold {sum(memory_mb[kind] for kind in OURS):.0f} MB"


def _settle(rig, fleet):
    wait_for(lambda: time.sleep(0.2) or rig.total("worker", "readings") >= fleet.count, 300)
    counts = [rig.db.execute(f"SELECT count(*) FROM {table}").fetchone()[0] for table in ("readings", "estimates")]
    assert counts == [fleet.count] * 2, (counts, fleet.count)


def native(devices=10_000, seconds=60, baselines=1):
    """The most that is estimated a second with a bounded backlog, beside the baselines."""
    with Rig(devices) as rig:
        if baselines:
            usual = baseline(rig, NativeFleet(devices), "bms/+/telemetry", 15, commit=True)
            ceiling = baseline(rig, NativeFleet(devices), "bms/+/telemetry", 15, commit=False)
            print(f"Acknowledging only: {ceiling:,.0f}/s. Committing each message: {usual:,.0f}/s.")
        with closing(Generator(rig.endpoints.broker.account, NativeFleet(devices))) as generator:
            rate, costs = _saturated(rig, generator, lambda: rig.total("worker", "readings"), 50_000, seconds)
            _settle(rig, generator.fleet)
        ratios = f", {rate / ceiling:.2f} of the ceiling and {rate / usual:.1f} times the script" if baselines else ""
        print(
            f"{devices:,} devices: {rate:,.0f} readings/s{ratios}; all {generator.fleet.count:,} stored once\n{costs}"
        )
        return rate


def esphome(devices=10_000, seconds=30):
    """One-value messages at QoS 0, as the firmware sends them."""
    with Rig(devices, "esphome") as rig:
        ceiling = baseline(rig, EsphomeFleet(devices, 0), "+/+/+/state", 15, commit=False)
        with closing(Generator(rig.endpoints.broker.account, EsphomeFleet(devices, 0))) as generator:
            rate, costs = _saturated(rig, generator, lambda: rig.total("ingest", "messages"), 150_000, seconds)
            rounds = generator.fleet.count // len(EsphomeFleet.NAMES)
            wait_for(lambda: time.sleep(0.2) or rig.total("worker", "readings") >= rounds, 120)
        print(f"ESPHome: {rate:,.0f} messages/s, {rate / ceiling:.2f} of the ceiling of {ceiling:,.0f}/s")
        print(f"  {rounds:,} rounds gave {rig.total('ingest', 'readings'):,.0f} readings\n{costs}")


def steady(rate=6000, minutes=20, devices=10_000):
    """At a fixed rate: the time from a reading to its alarm, the backlog, memory, and the fleet page."""
    chance, delays_s, samples, newest = random.Random(0), [], [], 0
    with (
        Rig(devices) as rig,
        closing(Generator(rig.endpoints.broker.account, fleet := NativeFleet(devices))) as generator,
    ):
        started_s = looked_s = time.monotonic()
        faults = 0
        while (elapsed_s := time.monotonic() - started_s) < 60 * minutes:
            generator.send_up_to(rate * elapsed_s)
            if 20 < elapsed_s < 60 * minutes - 30 and faults < min(2 * (elapsed_s - 20), devices / 2):
                fleet.faulty[chance.choice([d for d in chance.sample(range(devices), 50) if d not in fleet.faulty])] = (
                    3 + int(4 * rate / devices)
                )
                faults += 1
            if time.monotonic() - looked_s > 0.1:
                looked_s = time.monotonic()
                statement = (
                    "SELECT id, date_part('epoch', raised_at) FROM alarms WHERE id > %s AND kind = 'cell_over_voltage'"
                )
                for alarm, raised_s in rig.db.execute(statement, (newest,)).fetchall():
                    newest = max(newest, alarm)
                    delays_s.append(time.time() - raised_s)
            if elapsed_s >= (len(samples) + 1) * 60 * minutes / 10 - 1:
                backlog = rate * elapsed_s - rig.total("worker", "readings")
                samples.append((backlog / rate, rig.usage()[1]))
        page_s = [rig.api.get(rig.server.url).raise_for_status().elapsed.total_seconds() for _ in range(21)]
        _settle(rig, fleet)
    print(f"{rate:,} readings/s for {minutes} min; all {fleet.count:,} stored once")
    p50, p99 = np.percentile(delays_s, [50, 99])
    print(f"  reading to alarm, {len(delays_s)} of {faults}: median {p50:.2f} s, 99th percentile {p99:.2f} s")
    print("  at each tenth, backlog in s:", *(f"{backlog_s:.1f}" for backlog_s, _ in samples))
    print("  our processes in MB:", *(f"{sum(memory[kind] for kind in OURS):.0f}" for _, memory in samples))
    print("  with database and broker:", *(f"{sum(memory.values()):.0f}" for _, memory in samples))
    print(f"  fleet page afterwards: median {1000 * np.median(page_s):.0f} ms")
