import re

import pytest

from tests.web.visitors import MARKUP, report


@pytest.fixture
def fleet(bench):
    """One pack each that is well, silent, refused and new."""
    for device, site in (("well", "Farm"), ("silent", "Farm"), ("refused", "Quay"), ("new", "100%")):
        bench.enrol(device, site=site, initial_soc_pct=45 if device == "well" else 85)
    report(bench, "silent", minutes=2)
    bench.wait(3600)
    report(bench, "well", minutes=2)
    bench.deliver(b"not json", device="refused")
    return lambda **query: bench.get("/fleet", **query)


def ids(overview):
    return [pack["id"] for pack in overview["packs"]]


def test_the_worst_come_first_each_with_its_reason(fleet):
    packs = fleet()["packs"]
    assert [(pack["id"], pack["state"]) for pack in packs] == [
        ("refused", "warning"),
        ("silent", "offline"),
        ("new", "waiting"),
        ("well", "ok"),
    ]
    assert "JSON" in packs[0]["reason"]
    assert [bool(pack["reason"]) for pack in packs] == [True, True, True, False]


def test_power_and_energy_count_only_packs_that_are_online(fleet):
    totals = fleet()["totals"]
    assert (totals["packs"], totals["online"]) == (4, 1)
    assert (totals["charging_w"], totals["discharging_w"]) == (0, pytest.approx(5 * 13.12, rel=0.001))
    assert totals["stored_wh"] == pytest.approx(0.45 * 100 * 4 * 3.27, rel=0.03)
    assert totals["soc"]["packs"] == [0, 0, 0, 0, 1, 0, 0, 0, 1, 0]


def test_search_filters_sorting_and_paging(fleet):
    assert ids(fleet(q="FAR")) == ["silent", "well"]
    assert ids(fleet(q="%")) == ["new"]
    assert ids(fleet(q="w_ll")) == ids(fleet(q="/")) == ids(fleet(q="\\")) == []
    assert ids(fleet(site="Farm", state="attention")) == ["silent"]
    assert ids(fleet(sort="soc"))[:2] == ["well", "silent"]
    assert ids(fleet(sort="soc", descending=True))[:2] == ["silent", "well"]
    assert ids(fleet(sort="age"))[:2] == ["well", "silent"]
    beyond = fleet(sort="name", per_page=3, page=9)
    assert (ids(beyond), beyond["page"], beyond["pages"]) == (["well"], 2, 2)


def test_a_sparkline_has_gaps_where_there_were_no_readings(fleet):
    trend_pct = fleet(q="silent")["packs"][0]["soc_trend_pct"]
    assert trend_pct[-4:] == [None, pytest.approx(85, abs=1), None, None]


def test_health_has_the_error_bar_of_the_packs_own_page(bench, fleet, visit):
    measured = {"kind": "capacity_measured", "capacity_ah": 90, "at": "2026-06-01T00:00:00Z"}
    bench.api.post("/devices/well/events", json=measured).raise_for_status()
    bench.work()
    sigmas_pct = {pack["id"]: pack["soh_sigma_pct"] for pack in fleet()["packs"]}
    sigma_ah = bench.get("/devices/well")["report"]["capacity_sigma_ah"]  # of 100 Ah
    assert (sigmas_pct["well"], sigmas_pct["silent"]) == (pytest.approx(sigma_ah), None)
    assert f" % ±{2 * sigma_ah:.0f} " in visit("viewer").read("/", q="well")


def test_a_sensor_fault_is_named_before_what_was_estimated_from_that_sensor(bench):
    bench.enrol(initial_soc_pct=10)
    report(bench, minutes=2, cells_v=[3.15] * 4)
    report(bench, minutes=2, cells_v=[3.15, 0.0, 3.15, 3.15], pack_v=12.6)
    assert bench.alarms("kind", state="active") == [("low_soc",), ("sensor_fault",)]
    assert "sense wire" in bench.get("/fleet")["packs"][0]["reason"]


def test_links_keep_the_filters(fleet, visit):
    page = visit("viewer").get("/?site=Farm&state=&per_page=1").text
    assert 'href="/?site=Farm&amp;per_page=1&amp;page=2"' in page
    assert 'href="/?site=Farm&amp;per_page=1&amp;sort=soc"' in page


def test_a_name_with_markup_stays_text(bench, visit):
    bench.enrol(name=MARKUP, site=MARKUP)
    viewer = visit("viewer")
    assert MARKUP in viewer.read("/")
    assert "<img src=x" not in viewer.get("/", params={"q": MARKUP, "site": MARKUP}).text


def test_the_owner_of_one_pack_is_spared_filters_and_distributions(bench, visit):
    bench.enrol()
    viewer = visit("viewer")
    assert not re.search("Search|Packs by charge", viewer.read("/"))
    assert "Search" in viewer.read("/", q="shed")
    bench.enrol("van")
    page = viewer.read("/")
    assert "Search" in page and "Packs by charge" in page and "All sites" not in page
