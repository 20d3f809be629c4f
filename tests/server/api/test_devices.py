import json

import pytest

from packwatch.devices.presets import preset
from packwatch.devices.profile import dump_profile
from tests.support.bench import reading
from tests.support.mqtt import can_connect, new_login

SHED = {"id": "shed", "chemistry": "lfp", "cells": 4, "capacity_ah": 100}
NMC = json.loads(dump_profile(preset("nmc")))


def test_a_key_works_until_it_is_rotated_or_revoked_and_is_never_stored(bench):
    def works(key):
        return can_connect(bench.broker, new_login("shed"), key)

    first = bench.enrol()["api_key"]
    assert len(first) <= 32
    assert works(first)
    second = bench.api.post("/devices/shed/key").json()["api_key"]
    assert (works(first), works(second)) == (False, True)
    everything = str([bench.db.execute(f"SELECT * FROM {table}").fetchall() for table in ("devices", "audit_log")])
    assert second not in everything + bench.api.get("/devices/shed").text
    assert bench.api.delete("/devices/shed/key").status_code == 204
    assert (works(second), bench.get("/devices/shed")["has_key"]) == (False, False)


def test_a_new_device_claims_nothing(bench):
    bench.enrol(name="<b>Shed</b>'; --", site="Hill")
    (device,) = bench.items("/devices", site="Hill")
    assert (device["name"], device["online"], device["control"]) == ("<b>Shed</b>'; --", False, "off")
    assert [device[key] for key in ("soc_pct", "soc_sigma_pct", "soh_pct", "latest")] == [None] * 4
    assert bench.get("/devices/shed/chart")["time_s"] == []


@pytest.mark.parametrize("profile", [NMC, json.dumps(NMC)], ids=["object", "text"])
def test_a_profile_is_taken_as_an_object_or_as_text(bench, profile):
    assert bench.enrol(chemistry="nmc", profile=profile)["has_profile"]


def test_bad_enrolments_are_refused_with_their_cause(bench):
    bench.enrol("taken")
    for change, status, cause in [
        ({"id": "a/b"}, 422, "id: must be 1 to 64 letters"),
        ({"id": "a\n"}, 422, "id: must be"),
        ({"id": "taken"}, 409, "already enrolled"),
        ({"chemistry": "coal"}, 422, "'lfp'"),
        ({"cells": 513}, 422, "cells: Input should be less than or equal to 512"),
        ({"capacity_ah": 0}, 422, "capacity_ah"),
        ({"name": "a\0b"}, 422, "name: must not hold control characters"),
        ({"capacity": 5}, 422, "'capacity' is not a known field"),
        ({"profile": {"name": "x"}}, 422, "profile is not valid"),
        ({"profile": NMC}, 422, "the profile is for nmc cells"),
    ]:
        response = bench.api.post("/devices", json=SHED | change)
        assert response.headers["content-type"] == "application/problem+json"
        assert (response.status_code, response.json()["status"]) == (status, status)
        assert cause in response.json()["detail"]
    assert [device["id"] for device in bench.items("/devices")] == ["taken"]


def test_bad_requests_get_problem_documents(bench):
    bench.enrol()
    for response, status, cause in [
        (bench.api.get("/devices/nobody"), 404, "nobody"),
        (bench.api.get("/devices/a%00b/readings"), 404, "not a device id"),
        (bench.api.get("/nothing"), 404, "Not Found"),
        (bench.api.get("/devices", params={"limit": 10_001}), 422, "10000"),
        (bench.api.get("/devices/shed/readings", params={"cursor": "x"}), 422, "cursor"),
        (bench.api.get("/devices/shed/readings", params={"start": "2026-01-01T00:00"}), 422, "timezone"),
        (bench.api.patch("/devices/shed", json={"cells": None}), 422, "cells cannot be null"),
        (bench.api.post("/devices", content="{", headers={"content-type": "application/json"}), 422, "not JSON"),
        (bench.api.post("/devices", data=SHED), 422, "Content-Type: application/json"),
        (bench.api.post("/devices", json={"name": "x" * 5_000_000}), 413, "4 MiB"),
    ]:
        assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
        assert cause in response.json()["detail"]


def test_lists_are_paged_and_bounded_in_time(bench):
    for name in "cab":
        bench.enrol(name)
    assert [device["id"] for device in bench.items("/devices", limit=2)] == ["a", "b", "c"]
    bench.deliver([reading(second) for second in range(10)], device="a")
    bench.work()
    span = {"start": "2026-06-01T02:00:03+02:00", "end": "2026-06-01T00:00:07Z", "limit": 2}
    for path in ("readings", "estimates"):
        assert [item["ts"][-2] for item in bench.items(f"/devices/a/{path}", **span)] == list("34567")
    assert len(bench.api.get("/devices/a/readings?start=2026-06-01T02:00:07.5+02:00").json()["items"]) == 2


def test_every_change_is_audited(bench):
    bench.enrol()
    bench.client("operator").patch("/devices/shed", json={"cells": 8, "name": "shed"})
    bench.api.post("/devices/shed/key")
    bench.api.delete("/devices/shed/key")
    bench.api.delete("/devices/shed")
    entries = bench.items("/audit", target="shed", limit=2)[::-1]
    actions = [entry["action"].removeprefix("device.") for entry in entries]
    assert actions == ["enrol", "change", "key.rotate", "key.revoke", "remove"]
    assert (entries[1]["actor"], entries[1]["detail"]) == (
        "token:operator",
        {"before": {"cells": 4}, "after": {"cells": 8}},
    )
