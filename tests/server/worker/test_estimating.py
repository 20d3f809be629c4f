import json

import numpy as np
import pytest

from packwatch.devices.presets import preset
from packwatch.devices.series import Series
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pipeline import estimate_series
from packwatch.server.store import work
from packwatch.server.worker import batch, checkpoints, housekeeping
from packwatch.server.worker.worker import Worker
from tests.support.bench import START_S, reading

ROWS = 1200
PARTS = ("north", "east", "south", "west")  # a pack in each


def discharge(rows=ROWS, sign=1):
    """Made-up, but different in every row, so that any row missed or taken twice shows."""
    rng = np.random.default_rng(1)
    current_a = rng.uniform(-40, 10, rows).round(2)
    cells_v = (3.33 - np.arange(rows) * 1e-4 + current_a * 5e-4)[:, None] + rng.normal(0, 0.002, (rows, 4))
    return [
        reading(10 * i, cells_v=cells_v[i].round(3).tolist(), current_a=sign * current_a[i].item()) for i in range(rows)
    ]


def offline(readings, method="aekf", capacity_ah=100):
    columns = {name: [r[name] for r in readings] for name in ("current_a", "cells_v")}
    series = Series.of([r["ts"] - START_S for r in readings], temperature_c=[20] * len(readings), **columns)
    return estimate_series(series, Pack(preset("lfp"), capacity_ah, 4), method)


def assert_live_equals_offline(bench, readings, device="shed", method="aekf", **settings):
    items = bench.items(f"/devices/{device}/estimates", limit=10_000)
    names = ("soc_pct", "soc_sigma_pct", "capacity_ah", "capacity_sigma_ah", "cc_soc_pct")
    live = [[item[name] for name in names] for item in items]
    expected = np.column_stack((offline(readings, method, **settings), offline(readings, "cc", **settings)[:, 0]))
    np.testing.assert_array_equal(np.float32(live), np.float32(expected))
    assert bench.get(f"/devices/{device}")["soc_pct"] == items[-1]["soc_pct"]


@pytest.fixture
def shed(bench):
    bench.enrol()
    bench.wait(10 * ROWS)
    return bench


@pytest.mark.parametrize("seed", range(3))
def test_any_order_batching_and_restarts_give_the_offline_estimates(shed, seed, monkeypatch):
    monkeypatch.setattr(batch, "BUDGET_CELL_READINGS", 16 * 150)
    rng = np.random.default_rng(seed)
    readings = discharge()
    batches = np.split(np.arange(ROWS), np.sort(rng.choice(np.arange(1, ROWS), 25, replace=False)))
    for index in np.argsort(np.arange(len(batches)) + rng.exponential(3, len(batches))):
        shed.deliver([readings[row] for row in batches[index]])
        shed.work(passes=1)
        if rng.random() < 0.3:
            shed.kill_worker()
    shed.work()
    assert_live_equals_offline(shed, readings)
    week = shed.get("/devices/shed/chart", start="2026-05-30T00:00:00Z", points=100)
    assert min(week["channels"]["current_a"]["low"]) == min(r["current_a"] for r in readings)
    counted = shed.db.execute("SELECT sum(readings) FROM rollups GROUP BY width_s").fetchall()
    assert counted == [(ROWS,), (ROWS,)]


def test_a_restart_resumes_from_its_checkpoint_without_the_older_readings(shed):
    readings = discharge()
    shed.deliver(readings[:700])
    shed.work()
    shed.kill_worker()
    shed.db.execute("DELETE FROM readings")
    shed.deliver(readings[700:])
    shed.work()
    assert_live_equals_offline(shed, readings)


def test_a_checkpoint_of_another_release_is_passed_over(shed, monkeypatch):
    readings = discharge()
    shed.deliver(readings[:700])
    shed.work()
    shed.kill_worker()
    shed.db.execute("UPDATE readings SET current_a = -current_a")
    monkeypatch.setattr(checkpoints, "STATE_VERSION", checkpoints.STATE_VERSION + 1)
    shed.deliver(readings[700:])
    shed.work()
    replayed = discharge(sign=-1)[:700] + readings[700:]
    assert shed.get("/devices/shed")["cc_soc_pct"] == pytest.approx(offline(replayed, "cc")[-1, 0])


def test_changed_settings_recompute_history(shed):
    shed.deliver(discharge(sign=-1)[:600])
    shed.work()
    changed = shed.api.patch("/devices/shed", json={"current_sign": -1, "capacity_ah": 120, "method": "cc"}).json()
    assert changed["recomputing"]
    shed.work()
    assert_live_equals_offline(shed, discharge()[:600], method="cc", capacity_ah=120)
    device = shed.get("/devices/shed")
    assert not device["recomputing"]
    assert device["latest"]["current_a"] == discharge()[599]["current_a"]
    assert (
        shed.get("/devices/shed/readings", raw=True, limit=1)["items"][0]["current_a"] == -discharge()[0]["current_a"]
    )


def test_a_changed_cell_count_starts_afresh(shed):
    shed.deliver(discharge(400))
    shed.work()
    shed.api.patch("/devices/shed", json={"cells": 3})
    shed.work()
    assert len(shed.get("/devices/shed")["report"]["cells"]) == 3


def test_a_long_recomputation_holds_up_neither_other_packs_nor_its_own_new_readings(shed, monkeypatch):
    readings = discharge()
    shed.enrol("van")
    shed.deliver(readings[:1000])
    shed.work()
    soc_pct = shed.get("/devices/shed")["soc_pct"]
    monkeypatch.setattr(batch, "BUDGET_CELL_READINGS", 16 * 100)
    shed.api.patch("/devices/shed", json={"capacity_ah": 120})
    shed.deliver(readings[:10], device="van")
    shed.deliver(readings[1000])
    shed.work(passes=2)
    assert_live_equals_offline(shed, readings[:10], device="van")
    device = shed.get("/devices/shed")
    assert (device["recomputing"], device["soc_pct"]) == (True, soc_pct)
    assert device["estimated_at"] == device["latest"]["ts"]
    shed.work()
    assert_live_equals_offline(shed, readings[:1001], capacity_ah=120)


def test_one_broken_device_is_reported_and_stalls_no_other(shed):
    shed.enrol("van")
    shed.db.execute("UPDATE devices SET profile = '{\"name\": 1}' WHERE id = 'shed'")
    for device in ("shed", "van"):
        shed.deliver(discharge(10), device=device)
    shed.work()
    assert_live_equals_offline(shed, discharge(10), device="van")
    assert "profile is not valid" in shed.get("/devices/shed")["estimation_error"]
    shed.db.execute("UPDATE devices SET profile = NULL")
    shed.wait(60)
    shed.work()
    assert_live_equals_offline(shed, discharge(10))
    assert shed.get("/devices/shed")["estimation_error"] is None


def test_a_wild_reading_is_kept_and_flagged_but_reaches_no_count_or_chart(shed):
    readings = [reading(10 * i) for i in range(100)]
    calm = offline(readings, "cc")[-1, 0]
    readings[50] |= {"current_a": 6000, "cells_v": [4.41, 3.281, 3.279, 3.28]}
    shed.deliver(readings)
    shed.work()
    wild = shed.items("/devices/shed/readings")[50]
    assert (wild["current_a"], wild["flags"]) == (6000, ["wild"])
    assert shed.get("/devices/shed")["cc_soc_pct"] == pytest.approx(calm, abs=1e-3)
    for start in ("2026-06-01T00:00:00Z", "2025-06-01T00:00:00Z"):
        channels = shed.get("/devices/shed/chart", start=start)["channels"]
        assert max(filter(None, channels["cell_max_v"]["high"])) < 3.3
        assert max(filter(None, channels["current_a"]["high"])) == -5


def test_a_chart_keeps_spikes_and_shows_gaps(shed):
    readings = [reading(i) for i in (*range(3000), *range(9000, 12000))]
    readings[1234]["current_a"] = -90
    for start in range(0, len(readings), 1000):
        shed.deliver(readings[start : start + 1000])
    shed.work()
    chart = shed.get("/devices/shed/chart", start="2026-06-01T00:00:00Z", points=50, cells=True)
    low = chart["channels"]["current_a"]["low"]
    assert len(low) < 30
    assert (low.count(-90), low.count(None)) == (1, 1)
    assert 3000 < chart["time_s"][low.index(None)] - START_S < 9000
    assert [cell[0] for cell in chart["cells_v"][1:]] == [3.281, 3.279, 3.28]


def test_the_estimate_goes_to_the_node_if_asked_for_and_fresh(shed):
    shed.enrol("van", publish_estimate=True)
    shed.deliver(reading(0), device="van")
    shed.work()
    for device in ("shed", "van"):
        shed.deliver(reading(10 * ROWS), device=device)
    shed.work()
    ((topic, payload),) = shed.published
    assert topic == "bms/van/down/estimate"
    assert json.loads(payload)["soc_pct"] == round(shed.get("/devices/van")["soc_pct"], 2)


def test_two_workers_share_the_devices_and_one_takes_over_from_the_other(shed):
    def settle(*workers):
        for _ in range(3):
            shed.wait(2)
            for worker in workers:
                worker.run_pass(shed.now)

    shed.db.execute(f"ALTER TABLE devices ALTER pk RESTART {work.SHARDS - 1}")
    shed.enrol("van")
    shed.work()
    readings = discharge(20)
    with shed.engine.connect() as connection:
        second = Worker(connection)
        settle(second, shed.worker)
        for device in ("shed", "van"):
            shed.deliver(readings[:10], device=device)
        settle(second, shed.worker)
        assert (second.totals["readings"], shed.worker.totals["readings"]) == (10, 10)
        shed.kill_worker()
        for device in ("shed", "van"):
            shed.deliver(readings[10:], device=device)
        settle(second)
    for device in ("shed", "van"):
        assert_live_equals_offline(shed, readings, device=device)


def test_housekeeping_thins_checkpoints_and_erases_removed_devices(shed, monkeypatch):
    monkeypatch.setattr(checkpoints, "EVERY_ROWS", 1)
    shed.enrol("van")
    shed.wait(3 * 86400)
    for hour in range(0, 72, 6):
        for device in ("shed", "van"):
            shed.deliver(reading(3600 * hour), device=device)
        shed.work()
    shed.api.delete("/devices/van")
    shed.wait(61)
    housekeeping.tidy(shed.db, shed.now)
    kept = shed.db.execute("SELECT (date_part('epoch', ts) - %s) / 3600 FROM checkpoints ORDER BY ts", (START_S,))
    assert [hour for (hour,) in kept] == [0, 24, 48, 54, 60, 66]
    with_device = (
        "SELECT table_name FROM information_schema.columns WHERE column_name = 'device' AND table_schema = 'public'"
    )
    for (table,) in shed.db.execute(with_device).fetchall():
        assert table in housekeeping.PER_DEVICE
        assert not shed.db.execute(f"SELECT FROM {table} WHERE device = 2").rowcount


@pytest.fixture
def four_parts(bench, monkeypatch):
    monkeypatch.setattr("packwatch.server.worker.worker.PACKS_PER_PART", 1)
    bench.wait(100)
    for number, pack in enumerate(PARTS):
        bench.db.execute("SELECT setval('devices_pk_seq', %s)", (1 + number * work.SHARDS // len(PARTS),))
        bench.enrol(pack)
        bench.deliver(discharge(30)[:10], device=pack)
    bench.work()
    return bench


def test_a_large_fleet_is_taken_in_parts_and_no_pack_is_left_out(four_parts):
    bench, readings = four_parts, discharge(30)
    bench.wait(200)
    for pack in PARTS:
        bench.deliver(readings[10:], device=pack)
    for passes in range(1, 5):
        bench.work(passes=1)
        assert bench.db.execute("SELECT count(*) FROM estimates").fetchone() == (40 + 20 * passes,)
        assert bench.worker.may_rest_s == 0
    for pack in PARTS:
        assert_live_equals_offline(bench, readings, pack)


def test_a_pack_whose_readings_wait_in_another_part_is_not_taken_for_offline(four_parts):
    bench = four_parts
    for stall_s in (2000, 10_000, 50_000, 250_000):  # each longer than the nodes may be silent by then
        bench.wait(stall_s)
        bench.listen()
        for pack in PARTS[:3]:
            bench.deliver(reading(bench.now_s - START_S), device=pack)
        bench.work(passes=4)
    assert bench.alarms("device", kind="node_offline") == [(PARTS[3],)]
