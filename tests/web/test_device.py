import html
import json
import re
import shlex
from dataclasses import replace

from packwatch.firmware_bridge.formats import FORMATS
from packwatch.server.broker.joined import JoinedBroker
from packwatch.server.discovery.models import SeenPack
from packwatch.server.estimation.methods import METHODS
from packwatch.server.learning.models import Fit
from tests.support.bench import reading
from tests.web.visitors import report, text_of

TABS = ("", "/health", "/energy", "/events", "/report", "/alarms", "/control", "/data", "/connection", "/settings")


def test_every_tab_copes_with_sparse_readings(bench, visit):
    for device in ("no-reading", "voltage-only", "missing-cells"):
        bench.enrol(device, method="voltage" if device == "voltage-only" else "aekf")
    report(bench, "voltage-only", cells_v=None, pack_v=13.1, current_a=None, temps_c=None)
    report(bench, "missing-cells", cells_v=[3.3, None, 3.3, None])
    viewer = visit("viewer")
    for device in bench.items("/devices"):
        for path in (f"/devices/{device['id']}{tab}" for tab in TABS):
            assert not re.search(r"\bnan\b|\bNone\b(?! yet| refused| so far| has been)", viewer.read(path)), path
    assert "Compensators Not fitted yet" in viewer.read("/devices/voltage-only")


def test_a_large_pack_names_the_cells_that_stand_out(bench, visit):
    bench.enrol(cells=256)
    report(bench, cells_v=[3.3] * 200 + [3.25, None] + [3.3] * 53 + [3.34], balancing=[7, 256])
    page = visit("viewer").read("/devices/shed")
    assert "Lowest cell 201, 3.250 V Highest cell 256, 3.340 V" in page and "Balancing cells 7, 256" in page


def test_the_newest_reading_is_put_into_words(bench, visit):
    bench.enrol()
    report(bench)
    report(bench, cells_v=[3.3, None, 3.3, 3.3], current_a=0.02)
    page = visit("viewer").read("/devices/shed")
    assert "Doubts about the newest reading: a cell is missing." in page and "0.0 A At rest" in page


def test_old_figures_are_labelled(bench, visit):
    bench.enrol(simulated=True)
    report(bench)
    viewer = visit("viewer")
    assert "Online simulated" in viewer.read("/devices/shed")
    bench.wait(3600)
    assert "These figures are not live" in viewer.read("/devices/shed")


def test_the_shell_snippet_sends_a_reading_that_is_accepted(bench, visit):
    page = visit("operator").submit("/enrol", id="shed", chemistry="nmc", cells=3, capacity_ah=5, name="")
    words = shlex.split(html.unescape(re.search(r">(mosquitto_pub[^<]*)", page.text)[1]).replace("\\\n", ""))
    options = dict(zip(words[1::2], words[2::2], strict=True))
    assert (options["-u"], options["-t"], options["-p"]) == ("shed", "bms/shed/telemetry", str(bench.broker.port))
    bench.deliver(options["-m"])
    device = bench.get("/devices/shed")
    assert (len(device["latest"]["cells_v"]), device["refused_messages"]) == (3, 0)


def test_a_key_is_shown_once_and_can_be_revoked(bench, visit):
    old_key, operator = bench.enrol()["api_key"], visit("operator")
    key = re.search(r'aria-label="the key">([^<]+)', operator.submit("/devices/shed/key").text)[1]
    assert key != old_key and key not in operator.read("/devices/shed/connection")
    assert "The key is revoked" in text_of(operator.submit("/devices/shed/key/revoke"))
    assert not bench.get("/devices/shed")["has_key"]


def test_a_finding_is_mended_with_its_button(bench, visit):
    bench.enrol()
    bench.wait(400)
    bench.deliver([reading(10 * n, current_a=20 * (n % 2), cells_v=[3.3 - 0.02 * (n % 2)] * 4) for n in range(40)])
    bench.work()
    operator = visit("operator")
    assert "Limited by The current's sign seems to be reversed" in operator.read("/devices/shed")
    form = re.search(r'id="remedy-reversed_current".*?</form>', operator.get("/devices/shed").text, re.DOTALL)[0]
    operator.submit("/devices/shed/change", **dict(re.findall(r'name="(current_\w+)" value="([^"]*)"', form)))
    bench.work()
    assert bench.get("/devices/shed")["current_sign"] == -1
    assert "seems to be reversed" not in operator.read("/devices/shed")


def test_emptied_fields_and_unticked_boxes_are_saved(bench, visit):
    bench.enrol(site="Farm", initial_soc_pct=50, compare=["ocv"])
    assert visit("operator").submit("/devices/shed/settings", site="", initial_soc_pct="").status_code == 204
    device = bench.get("/devices/shed")
    assert [device[name] for name in ("site", "initial_soc_pct", "compare", "learn")] == ["", None, [], False]


def test_a_downloaded_preset_can_be_uploaded_as_a_profile(bench, visit):
    bench.enrol()
    admin = visit()
    content = json.dumps(bench.get("/presets/lfp") | {"name": "Measured"}).encode("utf-16")
    assert "not a JSON file" in admin.submit("/devices/shed/profile", files={"file": ("p", b"\xff")}).json()["detail"]
    assert admin.submit("/admin/profiles", device="shed", files={"file": ("p.json", content)}).status_code == 204
    assert "shed Measured" in admin.read("/admin/profiles")
    admin.submit("/devices/shed/profile/remove")
    assert bench.items("/profiles") == []


def test_every_firmware_can_be_enrolled_with_its_default_options(bench, visit):
    operator = visit("operator")
    for name in FORMATS:
        form = operator.get("/enrol", params={"format": name}).text
        typed = re.findall(r'name="(option\.\w+)" type="\w+" value="([^"]*)"', form)
        chosen = re.findall(r'<select name="(option\.\w+)".*?value="(\w+)" selected', form, re.DOTALL)
        pack = {"id": f"van-{name}", "chemistry": "lfp", "cells": 4, "capacity_ah": 5, "format": name}
        page = operator.submit("/enrol", **pack, **dict(typed + chosen)).text
        assert page.count(re.search(r'aria-label="the key">([^<]+)', page)[1]) > 1, name
        assert bench.get(f"/devices/van-{name}")["format_options"] == {}


def test_a_list_enrols_all_its_packs_or_none(bench, visit):
    operator, listed = visit("operator"), "id;chemistry;cells;capacity_ah\na;LFP;4;100\nb;nmc;{};2,5\n"
    assert "line 3" in operator.submit("/enrol/file", files={"file": ("a.csv", listed.format(0))}).json()["detail"]
    limits = "id;chemistry;cells;capacity_ah;Condition;Full (V)\na;lfp;4;9;Used;3,6\nb;lfp;4;9;;14,4\n"
    assert "b: 14.4 V cannot" in operator.submit("/enrol/file", files={"file": ("a.csv", limits)}).json()["detail"]
    assert bench.items("/devices") == []
    page = text_of(operator.submit("/enrol/file", files={"file": ("a.csv", listed.format(3))}))
    assert re.search(r"Enrolled 2 packs.* a,\w{20,},bms/a b,\w{20,},bms/b", page)


def test_a_pack_seen_on_a_joined_broker_is_enrolled_in_one_step_and_gets_no_key(bench, visit):
    joined = JoinedBroker(bench.broker.account, "broker.local", 1883)
    bench.app.state.services = replace(bench.app.state.services, broker=joined)
    with bench.call() as call:
        call.session.add(
            SeenPack(topic_prefix="jk-bms", format="esphome", pack="", broker="", cells=16, found_at=bench.now)
        )
    operator = visit("operator")
    assert "jk-bms ESPHome" in operator.read("/enrol")
    operator.submit("/enrol/discovered", topic_prefix="jk-bms", format="esphome", chemistry="lfp", capacity_ah=280)
    assert "No pack is waiting" in operator.read("/enrol")
    page = operator.read("/devices/jk-bms/connection")
    assert "16 LFP cells" in page and "own rules decide who may publish" in page and "Issue a new key" not in page
    headers = {"X-CSRF-Token": operator.csrf_token("/enrol")}
    listed = operator.post("/enrol/file", files={"file": "id,chemistry,cells,capacity_ah\na,lfp,4,1"}, headers=headers)
    assert "need no key" in listed.text and "api_key" not in listed.text


def test_a_fit_shows_its_errors_and_is_rolled_back(bench, visit):
    bench.enrol()
    report(bench)
    with bench.call() as call:
        errors = {"error_before": 16.3, "error_after": 5.6, "error_unit": "mV"}
        times = {"created_at": bench.now, "applies_after": bench.now}
        profile = bench.get("/presets/lfp")
        call.session.add(Fit(device=1, kind="profile", state="applied", profile=profile, note="", **errors, **times))
    operator = visit("operator")
    assert "Error 16.3 before, 5.6 mV after" in operator.read("/devices/shed/health")
    operator.submit("/devices/shed/fits/1/rollback")
    operator.submit("/devices/shed/fits")
    page = operator.read("/devices/shed/health")
    assert "Profile Rolled back" in page and "A fit has been asked for" in page


def test_the_installation_is_described_on_the_settings_page_and_shown_on_the_overview(bench, visit):
    bench.enrol()
    operator = visit("operator")
    fields = {"probe_names": "Top, , <b>Side", "ignored_probes": "2", "ignored_faults": "Wire resistance\r\n"}
    assert operator.submit("/devices/shed/settings", has_heater="true", sleep_s="60", **fields).status_code == 204
    device = bench.get("/devices/shed")
    assert [device[name] for name in fields] == [["Top", "", "<b>Side"], [2], ["Wire resistance"]]
    assert (device["has_heater"], device["sleep_s"]) == (True, 60)
    extremes = {"cells_v": None, "pack_v": 13.2, "cell_min_v": 3.29, "cell_max_v": 3.31}
    for _ in range(2):
        bench.wait(5)
        bench.deliver({"ts": bench.now_s - 300, "temps_c": [20, -30, 21], "faults": ["wire_resistance"]} | extremes)
    bench.work()
    page = operator.read("/devices/shed")
    assert re.search(r"clock is 5\s*min behind", page) and "Cells from 3.290 to 3.310" in page
    assert "left out <b>Side" in page and "BMS reports" not in page
    assert "ignored_probes" in operator.submit("/devices/shed/settings", ignored_probes="x").json()["detail"]


def test_every_method_is_offered_in_words(bench, visit):
    bench.enrol()
    page = visit().get("/devices/shed/settings").text
    offered = re.findall(r'name="method" value="([^"]+)".*?<b>(.+?)</b>.*?<small>(.+?)</small>', page, re.DOTALL)
    assert {code for code, title, advice in offered if " " in title and advice.endswith(".")} == set(METHODS)


def test_a_firmware_that_never_sends_a_time_is_not_doubted_for_it(bench, visit):
    bench.enrol()
    bench.deliver({"cells_v": [3.3] * 4})
    bench.work()
    viewer = visit("viewer")
    assert "it has no time" in viewer.read("/devices/shed")
    bench.api.patch("/devices/shed", json={"format": "esphome"}).raise_for_status()
    assert "Doubts" not in viewer.read("/devices/shed")


def test_the_connection_page_tells_of_a_node_that_has_lost_its_bms(bench, visit):
    bench.enrol()
    report(bench)
    report(bench, cells_v=None, current_a=None)
    page = visit("viewer").read("/devices/shed/connection")
    assert "its BMS is not answering" in page and "Readings are arriving" not in page


def test_settings_that_name_the_browser_s_loopback_address_come_with_a_warning(bench, visit):
    bench.enrol()
    viewer = visit("viewer")
    assert "start it with --host 0.0.0.0" in viewer.read("/devices/shed/connection")
    bench.app.state.services = replace(bench.app.state.services, broker=replace(bench.broker, host="0.0.0.0"))
    for host, is_warned in (("localhost", True), ("127.0.0.1", True), ("[::1]", True), ("shed-pi.local", False)):
        page = viewer.get("/devices/shed/connection", headers={"Host": host}).text
        assert ("by which you opened this page" in page) == is_warned, host
