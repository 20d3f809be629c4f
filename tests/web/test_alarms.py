import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from packwatch.server.fleet import chart_annotations
from tests.web.visitors import OVERCHARGED, report

HOT = {"temps_c": [52.0]}


def test_the_fleet_names_the_worst_alarm_and_puts_handled_packs_after_new_ones(bench, visit):
    for device, fields in (("a-hot", HOT), ("b-hot", HOT), ("c-both", HOT | OVERCHARGED)):
        bench.enrol(device)
        report(bench, device, **fields)
    operator = visit("operator")
    operator.submit("/alarms", ids=[alarm["id"] for alarm in bench.items("/alarms", device="a-hot")])
    packs = bench.get("/fleet")["packs"]
    assert [(pack["id"], pack["state"], pack["handled"]) for pack in packs] == [
        ("c-both", "critical", False),
        ("b-hot", "warning", False),
        ("a-hot", "warning", True),
    ]
    assert packs[0]["reason"].startswith("Cell 3 reached 3.750 V") and packs[0]["alarms"] > 1
    assert f"Alarms {packs[0]['alarms'] + 1} new" in operator.read("/")


def test_shelving_holds_an_alarm_back_until_it_is_undone(bench, visit):
    bench.enrol()
    report(bench, **HOT)
    operator, ids = visit("operator"), [alarm["id"] for alarm in bench.items("/alarms")]
    assert operator.submit("/alarms", do="shelve", duration_s=3600).json()["detail"] == "tick the alarms first"
    operator.submit("/alarms", ids=ids, do="shelve", duration_s=3600, comment="fan ordered")
    assert "“fan ordered”" in operator.read("/alarms", state="shelved")
    operator.submit("/alarms", ids=ids, do="shelve", duration_s=0)
    assert "No active alarm matches" in operator.read("/alarms", state="shelved")
    report(bench, temps_c=[45.0])
    assert "cleared after" in operator.read("/alarms/history")
    assert "cleared after" in operator.read("/devices/shed/alarms")


def test_a_rule_is_changed_for_a_site_and_for_a_pack_and_reset(bench, visit):
    bench.enrol()
    operator, url = visit("operator"), "/alarms/rules/over_temperature"
    operator.submit(f"{url}?site=&chemistry=lfp", enabled="true", warning=40, critical="", hold_s=9)
    assert "Too hot ≥ 40 °C clears at 37 Off 9 s The site" in operator.read("/alarms/rules", place="site:")
    assert "Too hot ≥ 50 °C" in operator.read("/alarms/rules", chemistry="any")
    operator.submit(f"{url}?device=shed", warning=40, hold_s=9)
    assert "Too hot Off" in operator.read("/devices/shed/alarms")
    operator.submit(f"{url}/reset?device=shed")
    assert "Too hot ≥ 40 °C" in operator.read("/devices/shed/alarms")


def test_charts_mark_alarms_and_reported_relay_changes(bench, monkeypatch):
    bench.enrol()
    report(bench, relays={"charge": True, "discharge": True}, **HOT)
    report(bench, **HOT)  # the relays go unreported for a while
    report(bench, relays={"charge": False, "discharge": True}, **HOT)
    found = bench.get("/devices/shed/marks")
    assert sorted(mark["kind"] for mark in found["marks"]) == ["relay", "warning"] and found["complete"]
    assert {"time_s": bench.now_s - 50, "kind": "relay", "text": "The charge relay opened"} in found["marks"]
    monkeypatch.setattr(chart_annotations, "MAX_READINGS", 3)
    assert not bench.get("/devices/shed/marks")["complete"]


def test_a_channel_is_added_and_tested_and_shows_its_failure(bench, visit):
    titles = []

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            titles.append(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["title"])
            self.send_response(200)
            self.end_headers()

    admin = visit()
    with HTTPServer(("127.0.0.1", 0), Webhook) as server:
        admin.submit("/admin/notifications", name="Hook", url=f"json://me:secret@127.0.0.1:{server.server_port}/")
        url = f"/admin/notifications/{bench.items('/channels')[0]['id']}"
        threading.Thread(target=server.handle_request, daemon=True).start()
        admin.submit(f"{url}/test")
    page = admin.read("/admin/notifications")
    assert titles == ["Packwatch test"] and "Hook Works" in page and "secret" not in page
    admin.submit(f"{url}/test")
    assert "Hook Failing" in admin.read("/admin/notifications")
    admin.submit(url, name="Hook", url="")
    assert "Hook Off" in admin.read("/admin/notifications")
    admin.submit(f"{url}/remove")
    assert bench.items("/channels") == []
