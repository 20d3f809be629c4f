"""What a release had learned of a pack carries over, even from another filter, and what was under way goes on."""

import gzip
from datetime import datetime

import psycopg
import pytest

from packwatch.server.backup.restoring import restore_backup
from packwatch.server.store.migrate import migrate
from tests.promises import samples
from tests.promises.store import RELEASES, STORED, expected_of
from tests.support.bench import Bench, cell


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
@pytest.mark.parametrize("readings_kept", [True, False])
def test_the_learned_capacity_and_soc_carry_over_with_or_without_the_readings_behind_them(
    release, readings_kept, empty_database_url, shared_broker
):
    expected = expected_of(release)
    with psycopg.connect(empty_database_url) as connection:
        connection.execute(gzip.decompress((release / "database.sql.gz").read_bytes()))
        if not readings_kept:  # as retention leaves it
            newest = "(SELECT max(ts) FROM public.checkpoints WHERE device = old.device)"
            connection.execute(f"DELETE FROM public.checkpoints old WHERE ts < {newest}")
            connection.execute("UPDATE public.checkpoints SET is_base = true")
            connection.execute(f"DELETE FROM public.readings old WHERE ts <= {newest}")
    migrate(empty_database_url)
    last, reading = (expected["lists"][f"/devices/cart/{name}"][-1] for name in ("estimates", "readings"))
    with Bench(empty_database_url, shared_broker) as bench:
        bench.now = datetime.fromisoformat(expected["now"])
        bench.api = bench.client("admin")
        time_s = datetime.fromisoformat(reading["ts"]).timestamp() + 300
        bench.deliver(
            {"ts": time_s, "current_a": reading["current_a"], "cells_v": [None] * 4, "pack_v": 0.3}, device="cart"
        )
        bench.work()
        new = bench.items("/devices/cart/estimates")[-1]
    assert new["ts"] > last["ts"]
    assert new["soc_pct"] == pytest.approx(last["soc_pct"], abs=1.5)
    assert new["capacity_ah"] == pytest.approx(last["capacity_ah"], rel=0.01)
    assert new["soc_sigma_pct"] < 35


def test_the_resistance_that_the_first_release_learned_carries_over(bench):
    release = STORED / "0.1.0"
    with bench.call() as call:
        restore_backup(call.session, release / "backup.zip", print, replace=False)
    with Bench(bench.database_url, bench.broker) as restored:
        restored.now = datetime.fromisoformat(expected_of(release)["now"])
        ((stored,),) = restored.db.execute("SELECT report FROM device_reports")
        # Without this, the readings after the checkpoint would teach the resistance again.
        restored.db.execute("DELETE FROM readings WHERE ts > (SELECT max(ts) FROM checkpoints)")
        restored.db.execute("UPDATE device_status SET reading_ts = (SELECT max(ts) FROM checkpoints)")
        restored.work()
        ((report,),) = restored.db.execute("SELECT report FROM device_reports WHERE reading_ts IS NOT NULL")
    assert report["resistance_ohm"] == pytest.approx(stored["resistance_ohm"], rel=0.02)


@pytest.fixture
def second_release(bench):
    release = STORED / "0.2.0"
    with bench.call() as call:
        restore_backup(call.session, release / "backup.zip", print, replace=False)
    with Bench(bench.database_url, bench.broker) as restored:
        restored.now = datetime.fromisoformat(expected_of(release)["now"])
        restored.api = restored.client("admin")
        yield restored


def test_a_capacity_test_goes_on_with_the_fit_and_health_that_were_learned(second_release):
    bench = second_release
    last, reading = (bench.items(f"/devices/house/{name}", limit=10_000)[-1] for name in ("estimates", "readings"))
    test = bench.items("/devices/house/capacity-tests")[0]
    time_s = datetime.fromisoformat(reading["ts"]).timestamp() + 300
    bench.deliver({"ts": time_s, "current_a": -12, "cells_v": reading["cells_v"]}, device="house")
    bench.work()
    house, now = bench.get("/devices/house"), bench.items("/devices/house/capacity-tests")[0]
    assert (now["step"], now["drawn_ah"]) == ("discharge", pytest.approx(test["drawn_ah"] + 1, abs=0.5))
    assert house["soc_pct"] == pytest.approx(last["soc_pct"], abs=3)
    assert house["soh_pct"] == pytest.approx(100 * 79 / 105, abs=4)
    assert bench.get("/devices/house/profile")["name"] == "nmc learned"


def test_a_node_with_two_packs_a_mapping_and_a_shunt_are_read_as_before(second_release):
    bench = second_release
    for step in range(5, 8):
        samples.report_rack(bench, step)
        samples.report_van(bench, step)
    rack, van = (bench.items(f"/devices/{device}/readings")[-1] for device in ("rack-2", "van"))
    assert rack["cells_v"] == [3.293, 3.29]
    assert (van["pack_v"], van["cell_min_v"], van["current_a"]) == pytest.approx((13.03, 3.26, -5), abs=0.001)
    assert bench.get("/banks/rack")["current_a"] == -8


def test_a_flapping_alarm_and_a_control_plan_go_on(second_release):
    bench = second_release
    assert bench.get("/devices/shed/relays")["charge"]["wanted"] is False
    bench.play((4, samples.CLOSED), (4, samples.CLOSED | cell(1, 3.66)))
    alarms = bench.alarms("kind", "returns", device="shed")
    assert [returns for kind, returns in alarms if kind == "cell_over_voltage"] == [4]
