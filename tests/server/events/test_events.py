import pytest

from packwatch.devices.simulator import Fault, FaultKind
from packwatch.server.learning.models import Fit
from packwatch.server.registry.events import fits_count_from
from packwatch.server.worker.housekeeping import tidy
from tests.support.wear import DAY_S, live

EVENTS = "/devices/shed/events"


def add(bench, kind, **fields):
    response = bench.api.post(EVENTS, json={"kind": kind} | fields)
    assert response.status_code == 201, response.text
    bench.work()
    return response.json()


def estimates(bench, device="shed", **span):
    return bench.items(f"/devices/{device}/estimates", limit=10_000, **span)


def recompute(bench):
    bench.kill_worker()
    assert bench.api.patch("/devices/shed", json={"compare": ["ocv"]}).is_success
    bench.work()


def test_a_new_pack_is_estimated_like_a_new_device_and_the_old_one_keeps_its_history(bench):
    bench.enrol(learn=False, condition="used")
    live(bench, 3, health_pct=70)
    at, old = bench.now.isoformat(), estimates(bench)
    old_measurements = bench.items("/devices/shed/capacity-measurements")
    bench.enrol("twin", capacity_ah=200, learn=False)
    started = bench.now
    for device in ("shed", "twin"):
        bench.now = started
        live(bench, 3, device=device, capacity_ah=200, seed=1)
    event = add(bench, "pack_replaced", at=at, capacity_ah=200)

    def check():
        assert estimates(bench) == old + estimates(bench, "twin")
        new_measurements = bench.items("/devices/twin/capacity-measurements")
        assert bench.items("/devices/shed/capacity-measurements") == old_measurements + new_measurements
        shed, twin = bench.get("/devices/shed"), bench.get("/devices/twin")
        assert (shed["capacity_ah"], shed["condition"], shed["soh_pct"]) == (200, None, twin["soh_pct"])
        assert shed["report"]["usage"]["equivalent_cycles"] == twin["report"]["usage"]["equivalent_cycles"]

    check()
    recompute(bench)
    check()
    assert {each["rated_ah"] for each in old_measurements} == {100}
    bench.api.patch("/devices/shed", json={"capacity_ah": 210, "chemistry": "nmc"})
    recompute(bench)
    assert estimates(bench, end=at) == old

    assert bench.api.delete(f"{EVENTS}/{event['id']}").status_code == 204
    device = bench.get("/devices/shed")
    assert (device["capacity_ah"], device["chemistry"], device["condition"]) == (100, "lfp", "used")
    assert [entry["action"] for entry in bench.items("/audit", action="event.")] == ["event.remove", "event.add"]


def test_the_old_packs_health_and_its_alarm_end_with_it_even_before_another_reading(bench):
    bench.enrol(learn=False)
    pack = live(bench, 4, health_pct=65)
    bench.simulate(pack, 3600)
    assert ("low_health",) in bench.alarms("kind", state="active")
    bench.wait(60)
    add(bench, "pack_replaced")
    assert bench.get("/devices/shed")["soh_pct"] is None
    assert bench.get("/devices/shed/health")["measurements"] == 0
    live(bench, 0.1)
    assert ("low_health",) not in bench.alarms("kind", state="active")


def test_replacements_may_be_recorded_and_removed_in_any_order(bench):
    bench.enrol()
    live(bench, 0.5)

    def ratings_ah():
        bench.work()
        firsts = [estimates(bench, start=f"2026-06-01T{hour}:01:00Z")[0] for hour in ("00", "04", "08")]
        return [round(first["capacity_ah"], -2) for first in firsts]

    add(bench, "pack_replaced", at="2026-06-01T08:00:00Z", capacity_ah=300)
    middle = add(bench, "pack_replaced", at="2026-06-01T04:00:00Z", capacity_ah=200)
    assert ratings_ah() == [100, 200, 300]
    bench.api.delete(f"{EVENTS}/{middle['id']}")
    assert ratings_ah() == [100, 100, 300]


def test_a_new_sensor_gets_its_own_calibration(bench):
    bench.enrol(current_offset_a=0.25)
    live(bench, 0.1)
    span = {"start": "2026-06-01T00:00:00Z", "end": bench.now.isoformat()}

    def history():
        return bench.items("/devices/shed/readings", **span), bench.get("/devices/shed/chart", **span)["channels"]

    before = history()
    add(bench, "sensor_changed")
    live(bench, 0.1, faults=(Fault(FaultKind.REVERSED_CURRENT),))
    device = bench.api.patch("/devices/shed", json={"current_sign": -1}).json()
    recompute(bench)
    assert (history(), device["current_offset_a"]) == (before, 0)
    assert bench.items("/devices/shed/readings")[-1]["current_a"] < 0


def test_a_changed_sensor_and_a_replaced_cell_are_learned_again(bench):
    bench.enrol(learn=False)
    pack = live(bench, 4, faults=(Fault(FaultKind.CURRENT_OFFSET, size=0.5),))
    before = bench.get("/devices/shed")["report"]
    add(bench, "sensor_changed")
    add(bench, "cell_replaced", cell=2)
    bench.simulate(pack, 120)
    after = bench.get("/devices/shed")["report"]
    assert after["current_offset_sigma_a"] > 1.5 * before["current_offset_sigma_a"]
    grown = [
        new["self_discharge_sigma_pct_per_day"] / old["self_discharge_sigma_pct_per_day"]
        for old, new in zip(before["cells"], after["cells"], strict=True)
    ]
    assert grown[1] > 1.2 > grown[0]
    assert after["usage"]["discharged_ah"] >= before["usage"]["discharged_ah"]


def test_a_capacity_measured_elsewhere_gives_a_health_until_it_is_removed(bench):
    bench.enrol(learn=False)
    live(bench, 0.1)
    event = add(bench, "capacity_measured", at="2026-06-01T01:00:00Z", capacity_ah=88)
    assert event["capacity_sigma_ah"] == pytest.approx(1.76)
    assert bench.get("/devices/shed")["soh_pct"] == pytest.approx(88, abs=3)
    bench.api.delete(f"{EVENTS}/{event['id']}")
    bench.work()
    assert bench.get("/devices/shed")["soh_pct"] is None


def test_only_fits_from_readings_after_a_replacement_are_withdrawn(bench):
    bench.enrol()
    with bench.call() as call:
        for _ in range(2):
            bench.wait(DAY_S)
            same = {"kind": "profile", "state": "applied", "note": "", "error_unit": "mV", "created_at": bench.now}
            errors = {"error_before": 2, "error_after": 1, "profile": bench.get("/presets/lfp")}
            call.session.add(Fit(device=1, applies_after=bench.now, **same, **errors))
    event = add(bench, "pack_replaced", at="2026-06-02T12:00:00Z")
    bench.api.patch("/devices/shed", json={"capacity_ah": 90})
    assert [fit["state"] for fit in bench.items("/devices/shed/fits")] == ["outdated", "applied"]
    with bench.call() as call:
        assert fits_count_from(call.session, 1).isoformat().replace("+00:00", "Z") == event["at"]


def test_events_are_listed_marked_and_refused_with_their_cause(bench):
    bench.enrol()
    pack = live(bench, 1)
    for kind, fields in {"note": {"note": "Moved"}, "cell_replaced": {"cell": 3}}.items():
        add(bench, kind, **fields)
    assert [event["text"] for event in bench.items(EVENTS, limit=1)] == ["Cell 3 replaced", "Note: Moved"]
    marks = bench.get("/devices/shed/marks")["marks"]
    assert {mark["text"] for mark in marks if mark["kind"] == "event"} == {"Cell 3 replaced", "Note: Moved"}
    assert bench.client("viewer").post(EVENTS, json={"kind": "pack_replaced"}).status_code == 403
    refusals = {
        "has that event at that time already": {"kind": "cell_replaced", "cell": 3},
        "cell: it is needed for cell_replaced": {"kind": "cell_replaced"},
        "has only 4 cells": {"kind": "cell_replaced", "cell": 5},
        "cell: it has no meaning for note": {"kind": "note", "note": "x", "cell": 1},
        "must be from 5 to 200": {"kind": "capacity_measured", "capacity_ah": 88_000},
        "lies in the future": {"kind": "pack_replaced", "at": "2027-01-01T00:00:00Z"},
    }
    for cause, body in refusals.items():
        assert cause in bench.api.post(EVENTS, json=body).json()["detail"]
    bench.simulate(pack, 2 * DAY_S)
    tidy(bench.db, bench.now, keep_readings_days=1)
    early = {"kind": "pack_replaced", "at": "2026-06-01T01:00:00Z"}
    assert "retention has closed the history" in bench.api.post(EVENTS, json=early).json()["detail"]
