"""A pack that takes its current from another device."""

import random

import pytest
from sqlalchemy.orm import Session

from packwatch.server.ingest.message_queue import Message
from packwatch.server.learning import job
from packwatch.server.registry.models import find_device
from packwatch.server.worker import batch
from tests.support.bench import START, START_S, reading


def shunt_reading(at_s, current_a):
    return {"ts": START_S + at_s, "pack_v": 13.1 + at_s % 7 / 1000, "current_a": current_a}


def install(bench, pack="shed", shunt="shunt", **settings):
    bench.enrol(shunt)
    bench.enrol(pack, current_from=shunt, **settings)


def currents(bench, device="shed", **query):
    return [each["current_a"] for each in bench.items(f"/devices/{device}/readings", **query)]


def live(bench, count, shunt_a, **fields):
    for _ in range(count):
        if shunt_a is not None:
            bench.deliver(shunt_reading(bench.now_s - START_S, shunt_a), device="shunt")
        bench.play(fields, step_s=10)


def test_a_reading_takes_the_newest_current_that_is_neither_later_nor_too_old(bench):
    install(bench, current_hold_s=30, current_sign=-1)
    bench.api.patch("/devices/shunt", json={"current_scale": 2})
    bench.wait(600)
    bench.deliver([shunt_reading(*each) for each in ((10, -10), (20, -15), (25, None), (100, 4))], device="shunt")
    bench.deliver([reading(at_s, current_a=1.5) for at_s in (9, 10, 19, 30, 50, 51, 101)])
    bench.work()
    joined = [-1.5, -20, -20, -30, -30, -1.5, 8]
    assert currents(bench) == joined
    assert currents(bench, raw=True) == [1.5] * 7
    assert [each["flags"] for each in bench.items("/devices/shed/readings")].count(["no_shunt"]) == 2
    assert bench.get("/devices/shed")["latest"]["current_a"] == 8
    chart = bench.get("/devices/shed/chart", start=START.isoformat(), points=5000)["channels"]["current_a"]
    assert [amps for amps in chart["mean"] if amps is not None] == joined
    assert bench.get("/devices/shed/chart", points=2)["channels"]["current_a"]["low"][0] == -30  # from the rollups
    assert ",-30.0," in bench.api.get("/devices/shed/readings.csv").text
    with Session(bench.engine) as session:
        device = find_device(session, "shed")
        assert job._history(session, device, device.pack(), START, bench.now).current_a.tolist() == joined


def test_the_results_are_the_same_in_any_order_and_batching(bench, monkeypatch):
    monkeypatch.setattr(batch, "MOST_JOINED_ROWS", 200)
    chance = random.Random(14)
    packs = [reading(at_s, current_a=0.0) for at_s in range(0, 7000, 10)]
    shunts = [shunt_reading(at_s, chance.uniform(-30, -10)) for at_s in range(3, 7000, 7) if not 2000 < at_s < 2500]
    bench.wait(86_400)

    def results(name, order):
        install(bench, name, f"{name}-shunt")
        for is_shunt, rows in order:
            bench.deliver(rows, device=name + "-shunt" * is_shunt)
            if chance.random() < 0.1:
                bench.restart()
            bench.work()
        day = bench.get(f"/devices/{name}/chart", points=10)["channels"]
        return bench.items(f"/devices/{name}/estimates"), day, bench.get(f"/devices/{name}")["report"]["usage"]

    pieces = [(False, packs[at : at + 90]) for at in range(0, len(packs), 90)]
    pieces += [(True, shunts[at : at + 110]) for at in range(0, len(shunts), 110)]
    chance.shuffle(pieces)
    first = results("a", [(True, shunts), (False, packs)])
    assert results("b", [(False, packs), (True, shunts)]) == first
    assert results("c", pieces) == first
    assert first[2]["discharged_ah"] == pytest.approx(20 * 6600 / 3600, rel=0.03)


def test_a_late_current_reaches_a_pack_that_the_worker_does_not_have_in_memory(bench):
    install(bench, initial_soc_pct=80)
    bench.wait(4000)
    bench.deliver([reading(at_s, current_a=None) for at_s in range(0, 3601, 60)])
    bench.work()
    bench.restart()
    bench.deliver([shunt_reading(at_s, -20) for at_s in range(0, 3601, 30)], device="shunt")
    bench.work()
    assert bench.get("/devices/shed")["cc_soc_pct"] == pytest.approx(60, abs=0.1)


def test_the_shunts_calibration_and_its_removal_mend_the_packs_history(bench):
    install(bench, initial_soc_pct=80)
    bench.wait(4000)
    bench.deliver([shunt_reading(at_s, 10) for at_s in range(0, 3601, 30)], device="shunt")
    bench.deliver([reading(at_s, current_a=-5) for at_s in range(0, 3601, 60)])

    def counted_after(method, path, **body):
        bench.api.request(method, path, json=body).raise_for_status()
        bench.work()
        return bench.get("/devices/shed")["cc_soc_pct"]

    assert counted_after("PATCH", "/devices/shunt", current_sign=-1) == pytest.approx(70, abs=0.1)
    counted_after("POST", "/devices/shunt/events", kind="sensor_changed", at="2026-06-01T00:30:00Z")
    assert counted_after("PATCH", "/devices/shunt", current_scale=3) == pytest.approx(60, abs=0.1)
    assert bench.api.delete("/devices/shunt").status_code == 409
    assert counted_after("PATCH", "/devices/shed", current_from=None) == pytest.approx(75, abs=0.1)
    assert bench.api.delete("/devices/shunt").status_code == 204


def test_alarms_act_on_the_shunts_current_and_tell_of_its_silence(bench):
    install(bench, current_hold_s=30)
    live(bench, 4, -150, current_a=0.0)
    assert bench.alarms("kind", device="shed") == [("discharge_over_current",)]
    live(bench, 4, -5, current_a=-4.0)
    live(bench, 3, None, current_a=-4.0)
    assert bench.alarms(device="shed", state="active") == []
    bench.restart()
    live(bench, 2, None, current_a=-4.0)
    ((message,),) = bench.alarms("message", device="shed", state="active")
    assert "The shunt gives no current" in message
    assert bench.get("/devices/shed")["latest"]["current_a"] == -4
    bench.restart()
    live(bench, 1, None, current_a=-4.0)
    assert len(bench.alarms(device="shed", state="active")) == 1
    live(bench, 2, -5, current_a=-4.0)
    assert bench.alarms(device="shed", state="active") == []


def test_an_overload_that_the_shunt_reports_late_is_recorded_and_a_backlog_is_no_silence(bench):
    install(bench)
    bench.wait(600)
    bench.deliver([reading(at_s, current_a=0.0) for at_s in range(0, 200, 10)])
    bench.work()
    bench.deliver([reading(at_s, current_a=0.0) for at_s in range(200, 400, 10)])
    bench.work()
    bench.deliver([shunt_reading(at_s, -150 if 100 < at_s < 200 else -5) for at_s in range(0, 400, 5)], device="shunt")
    bench.work()
    assert bench.alarms("kind", "value", device="shed") == [("discharge_over_current", 150)]


def test_a_shunt_may_give_nothing_but_a_current_and_is_not_counted_twice(bench):
    options = {"fields": {"current_a": {"topic": "amps"}}, "current_only": True}
    bench.enrol("clamp", format="mapped", format_options=options)
    install(bench)
    bench.enrol("barn", current_from="clamp")
    for step in range(12):
        bench.ingest.store(bench.db, [Message("clamp/amps", b"-%d" % (20 + step), bench.now_s)], bench.now)
        bench.play({}, device="barn")
        live(bench, 1, -10)
    assert bench.get("/devices/barn")["latest"]["current_a"] == -31
    assert bench.alarms() == []
    fleet = bench.get("/fleet")
    assert fleet["totals"]["discharging_w"] == pytest.approx(13.12 * 41, rel=0.01)
    assert {pack["id"] for pack in fleet["packs"] if pack["is_shunt"]} == {"clamp", "shunt"}


@pytest.mark.parametrize(
    ("device", "source", "status", "cause"),
    [
        ("barn", "nobody", 422, "no device with the id nobody"),
        ("barn", "barn", 422, "own current"),
        ("barn", "shed", 422, "itself takes its current from shunt"),
        ("barn", "shunt", 409, "already measures the pack shed"),
        ("shunt", "barn", 409, "is the shunt of the pack shed"),
    ],
)
def test_a_shunt_measures_one_pack_and_has_none_itself(bench, device, source, status, cause):
    install(bench)
    bench.enrol("barn")
    response = bench.api.patch(f"/devices/{device}", json={"current_from": source})
    assert (response.status_code, cause in response.json()["detail"]) == (status, True)
    assert bench.get(f"/devices/{device}")["current_from"] is None
