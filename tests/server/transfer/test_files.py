import csv
import gzip
import io

import pytest

from packwatch.devices.logs import read_log
from packwatch.server.errors import Invalid
from packwatch.server.transfer import history
from packwatch.server.transfer.device_list import read_device_list
from packwatch.server.transfer.job import import_uploads
from tests.support.bench import reading

LOG = "Zeit;Spannung (V);Strom (A)\n" + "".join(f"24.05.2026 10:{m:02}:00;13,{30 - m // 10};-5,5\n" for m in range(60))
BERLIN = {"time_zone": "Europe/Berlin"}


def upload(bench, content, device="shed", **options):
    response = bench.api.post(f"/devices/{device}/imports", content=content, params=options)
    assert (response.status_code, response.json()["state"]) == (202, "waiting")
    import_uploads(bench.engine, lambda: bench.now)
    bench.work()
    return bench.get(f"/devices/{device}/imports/{response.json()['id']}")


def table(response):
    assert response.headers["content-type"].startswith("text/csv")
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"))))


@pytest.fixture
def shed(bench):
    bench.enrol()
    return bench


def test_a_log_is_imported_and_estimated_and_a_second_time_adds_nothing(shed, monkeypatch):
    monkeypatch.setattr(history, "CHUNK_CELL_READINGS", 16 * 25)
    first, second = upload(shed, LOG, **BERLIN), upload(shed, gzip.compress(LOG.encode("utf-16")), **BERLIN)
    counts = [(job["state"], job["rows"], job["done_rows"], job["added_rows"]) for job in (first, second)]
    assert counts == [("done", 60, 60, 60), ("done", 60, 60, 0)]
    readings = shed.items("/devices/shed/readings")
    assert [readings[0][key] for key in ("ts", "pack_v", "current_a", "flags")] == [
        "2026-05-24T08:00:00Z",
        13.3,
        -5.5,
        [],
    ]
    assert len(shed.items("/devices/shed/estimates")) == 60
    assert not shed.get("/devices/shed")["online"]


def test_rows_that_share_a_time_are_all_kept_and_relative_times_take_a_start(shed):
    job = upload(shed, "time_s,voltage_v\n0,13.1\n0,13.2\n5,13.3\n", start="2015-01-01T00:00:00Z")
    assert (job["added_rows"], shed.items("/devices/shed/readings")[-1]["ts"]) == (3, "2015-01-01T00:00:05Z")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time_s,voltage_v\n0,13.1\n", "say when that was"),
        ("ts,voltage_v\n2027-01-01T00:00:00Z,13.1\n", "ends in the future"),
        ("ts,voltage_v\n2026-01-01T00:00:00Z,52\n", "13.00 V a cell"),
        ("ts,cell_1_v\n2026-01-01T00:00:00Z,3.3\n", "has 1 cells, but shed has 4"),
        ("ts,voltage_v\n2026-01-01T00:00:00Z,13.1\n2026-01-01T00:01:00Z,oops\n", "line 3"),
    ],
)
def test_a_log_that_does_not_fit_fails_with_its_cause_and_stores_nothing(shed, content, cause):
    job = upload(shed, content)
    assert (job["state"], cause in job["error"], shed.items("/devices/shed/readings")) == ("failed", True, []), job


def test_uploads_are_for_operators_and_may_be_larger_than_other_requests(shed):
    assert shed.client("viewer").post("/devices/shed/imports", content=LOG).status_code == 403
    assert shed.api.post("/devices/shed/imports", files={"file": b" " * 5_000_000}).status_code == 202
    too_large = {"content-length": str(65 * 2**20)}
    assert shed.api.post("/devices/shed/imports", content=b"x", headers=too_large).status_code == 413


def test_exported_readings_import_as_the_same_history(shed):
    shed.wait(3000)
    shed.deliver(*([reading(second + 0.123, boot=1, seq=second, pack_v=13.12)] for second in range(2500)))
    shed.work()
    exported = shed.api.get("/devices/shed/readings.csv")
    assert upload(shed, exported.content)["added_rows"] == 0
    shed.enrol("twin")
    assert upload(shed, exported.content, "twin")["added_rows"] == 2500
    estimates = [table(shed.api.get(f"/devices/{device}/estimates.csv")) for device in ("shed", "twin")]
    assert estimates[0] == estimates[1]
    assert float(estimates[0][-1]["soc_pct"]) == shed.get("/devices/shed")["soc_pct"]


def test_text_in_an_export_is_never_a_formula_but_numbers_stay_numbers(bench):
    bench.enrol(name="=1+1", site="a;@SUM(A1)")
    bench.play({"faults": ["-2+3"]})
    (alarm,) = table(bench.api.get("/alarms.csv"))
    (row,) = table(bench.api.get("/devices/shed/readings.csv"))
    assert (alarm["device_name"], alarm["site"], alarm["subject"]) == ("'=1+1", "a;'@SUM(A1)", "'-2+3")
    assert (row["faults"], row["current_a"], row["cell_4_v"]) == ("'-2+3", "-5.0", "3.28")
    assert bench.api.get("/devices/nobody/estimates.csv").status_code == 404


def test_a_list_of_devices_is_enrolled_as_a_spreadsheet_saves_it(bench):
    content = "Our packs\r\n\r\nID;Name;Chemistry;Cells;Capacity (Ah);\r\n"
    content += "Shed;Hütte;LFP;4;100,5;\r\n;;;;\r\nvan;;nmc;14;60\r\n"
    response = bench.api.post("/enrolments", content=content.encode("utf-8-sig"))
    enrolled = [
        (each["id"], each["name"], each["capacity_ah"], bool(each["api_key"])) for each in response.json()["items"]
    ]
    assert enrolled == [("Shed", "Hütte", 100.5, True), ("van", "van", 60, True)]


def test_a_list_with_a_mistake_enrols_nothing_and_names_the_line(bench):
    bench.enrol("taken")
    header = "id,chemistry,cells,capacity_ah\na,lfp,4,100\n"
    for content, cause in [
        (header + "b,lfp,four,100\n", "line 3: cells"),
        (header + "a,lfp,4,100\n", "line 3: the id a"),
        (header + 'b,lfp,4,"1,000"\n', "thousands or a fraction"),
        (header + "b,lfp,4,100,5\n", "line 3: '5' stands under no heading"),
        (header + "taken,lfp,4,100\n", "already enrolled"),
        ("id,chemistry,cells,capacity_ah,colour\n", "'colour' is no setting"),
        ("id,name,chemistry,cells,capacity_ah\na,H\xfctte,lfp,4,1\n", "not UTF-8"),
        ("a,b\n", "no header"),
    ]:
        assert cause in bench.api.post("/enrolments", content=content.encode("latin-1")).json()["detail"]
    assert len(bench.items("/devices")) == 1


@pytest.mark.parametrize(("raw", "twin_is_calibrated"), [(False, True), (False, False), (True, True)])
def test_an_export_returns_with_its_states_and_is_calibrated_once(bench, raw, twin_is_calibrated):
    calibration = {"current_sign": -1, "current_scale": 1.1, "current_offset_a": -0.87, "voltage_scale": 1.01}
    bench.enrol(**calibration)
    bench.enrol("twin", **(calibration if twin_is_calibrated else {}))
    bench.play(
        {"relays": {"charge": False, "discharge": True}, "balancing": [3], "faults": ["-2;=3", "too hot, 2"]},
        {"relays": {"charge": True}, "balancing": [1, 4], "pack_v": 13.12},
        {"current_a": 2.5},
    )
    job = upload(bench, bench.api.get("/devices/shed/readings.csv", params={"raw": raw}).content, "twin")
    assert job["added_rows"] == 3, job
    for ours, theirs in zip(*(bench.items(f"/devices/{each}/readings") for each in ("shed", "twin")), strict=True):
        for key in ("ts", "relays", "balancing", "faults"):
            assert ours[key] == theirs[key]
        for key in ("current_a", "pack_v", "cells_v"):
            assert theirs[key] == pytest.approx(ours[key], abs=1e-5 if twin_is_calibrated else 5e-4)


@pytest.mark.parametrize("raw", [False, True])
def test_a_replayed_export_is_calibrated_once_by_the_sensor_of_its_time(bench, raw):
    for device in ("shed", "twin"):
        bench.enrol(device, current_sign=-1, current_scale=1.1, current_offset_a=-0.87, voltage_offset_v=0.01)
    bench.play({"pack_v": 13.12})
    bench.wait(1)
    for device in ("shed", "twin"):
        bench.api.post(f"/devices/{device}/events", json={"kind": "sensor_changed"}).raise_for_status()
        bench.api.patch(f"/devices/{device}", json={"current_sign": 1, "current_scale": 0.9}).raise_for_status()
    bench.play({"pack_v": 13.2, "current_a": 2.5})
    export = bench.api.get("/devices/shed/readings.csv", params={"raw": raw}).content
    bench.deliver(list(read_log(io.BytesIO(export)).readings()), device="twin")
    ours, theirs = (bench.items(f"/devices/{each}/readings") for each in ("shed", "twin"))
    assert [each["current_a"] for each in theirs] == pytest.approx([4.63, 2.25], abs=1e-5)
    for key in ("pack_v", "cells_v"):
        assert [each[key] for each in theirs] == [pytest.approx(each[key], abs=1e-5) for each in ours]


def test_a_list_of_devices_may_have_units_totals_and_grouped_digits():
    content = "id;chemistry;cells;capacity_ah\n;;[-];[Ah]\ntotal;lfp;4;1.200,5\nb;lfp;4;2.400\nc;nmc;1;3000 mAh\n"
    devices = read_device_list(f"{content}Total;;9;3.603,5\n".encode())
    assert [(device.id, device.capacity_ah) for device in devices] == [("total", 1200.5), ("b", 2400), ("c", 3)]
    with pytest.raises(Invalid, match="line 3: capacity_ah: it cannot be given in 'kwh'"):
        read_device_list(content.replace("Ah]", "kWh]").encode())


def test_the_lowest_and_highest_cell_return_from_an_export(bench):
    for device in ("shed", "twin"):
        bench.enrol(device, voltage_scale=1.01)
    bench.play({"cells_v": None, "pack_v": None, "cell_min_v": 3.2, "cell_max_v": 3.3})
    assert upload(bench, bench.api.get("/devices/shed/readings.csv").content, "twin")["added_rows"] == 1
    (twin,) = bench.items("/devices/twin/readings")
    assert (twin["cell_min_v"], twin["cell_max_v"]) == pytest.approx((3.232, 3.333))
