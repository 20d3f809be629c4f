"""The pages in Chromium: first on a real server with real MQTT, then on the bench."""

import json
import re
from collections import Counter
from urllib.parse import urlencode

from axe_playwright_python.sync_playwright import Axe
from paho.mqtt.publish import single
from playwright.sync_api import expect

from packwatch.server.api.limits import MAX_BODY_BYTES
from packwatch.server.transfer.job import import_uploads
from tests.web.visitors import MARKUP, OVERCHARGED, log_in, refresh, report


def publish(server, device_id, key, payload):
    login = {"username": device_id, "password": key}
    single(
        f"bms/{device_id}/telemetry", json.dumps(payload), 1, hostname="127.0.0.1", port=server.node_port, auth=login
    )


def test_a_first_start_leads_to_a_pack_that_updates(server, open_page, wait_for):
    page = open_page(server.url)
    page.goto(wait_for(lambda: re.search(r"http\S+setup=\S+", server.output))[0])
    log_in(page, "ada")
    page.get_by_role("link", name="Enrol the first pack").click()
    page.wait_for_url("**/enrol")
    assert page.locator("#one :is(input, select):visible").count() == 6
    for label, text in {"Name": MARKUP, "Nominal voltage": "12.8", "Rated capacity": "100"}.items():
        page.get_by_label(re.compile(f"^{label}")).fill(text)
    expect(page.locator("#cell-count")).to_have_text("12.8 V of LFP is 4 cells in series.")
    page.get_by_text("More settings").click()
    page.get_by_label(re.compile("^Id")).fill("shed")
    page.get_by_role("button", name="Enrol", exact=True).click()
    key = page.locator("#key pre").inner_text()
    expect(page.locator("#arrival")).to_contain_text("Waiting for the first reading")

    publish(server, "shed", key, {"volts": 13})
    expect(page.locator("#arrival")).to_contain_text("its messages are refused")
    publish(server, "shed", key, {"cells_v": [3.28] * 4, "current_a": -5})
    expect(page.locator("#arrival")).to_contain_text("Readings are arriving")
    expect(page.locator("#key pre")).to_have_text(key)

    page.get_by_role("link", name="See the pack").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(page.locator("#messages")).to_contain_text("1 refused")
    publish(server, "shed", key, {"cells_v": [3.29] * 4, "current_a": 7.5})
    expect(page.locator("#now")).to_contain_text("+7.5 A")
    expect(page.locator(".plot canvas").first).to_be_visible()

    page.goto("/docs")
    expect(page.locator("#reference")).to_contain_text("Enrol Device")


def test_a_refresh_keeps_focus_text_and_scroll_and_filters_go_into_the_address(bench, browse):
    for number in range(30):
        bench.enrol(f"pack-{number}")
    page = browse()
    page.goto("/")
    search = page.get_by_label("Search")
    search.fill("pack")
    page.wait_for_url(re.compile("q=pack&"))
    search.evaluate("input => { input.value = 'pack-2'; scrollTo(0, 300); }")  # typed, and not yet sent
    bench.enrol("pack-30")
    page.evaluate("htmx.trigger('#page', 'refresh'); htmx.trigger('#page', 'refresh')")  # these two overlap
    refresh(page)
    expect(page.locator(".packs tbody tr")).to_have_count(31)
    expect(search).to_be_focused()
    expect(search).to_have_value("pack-2")
    assert page.evaluate("scrollY") == 300
    search.press("End")
    search.press("9")
    expect(page.locator(".packs tbody tr")).to_have_count(1)
    page.reload()
    expect(page.locator(".packs tbody tr")).to_have_count(1)


def test_a_zoom_fetches_the_detail_and_outlasts_a_refresh(bench, browse):
    bench.enrol()
    report(bench, minutes=60)
    page = browse()
    page.goto("/devices/shed")
    page.get_by_role("button", name="1 h", exact=True).click()
    caption = page.locator("[data-caption]")
    expect(caption).to_have_text("1 Jun 2026, 09:00:00 to 1 Jun 2026, 10:00:00")  # the viewer is in Tokyo
    plot = page.locator(".u-over").first
    width = plot.bounding_box()["width"]
    plot.drag_to(plot, source_position={"x": width * 0.26, "y": 40}, target_position={"x": width * 0.51, "y": 40})
    page.mouse.move(0, 0)
    zoomed = re.compile(r"09:15:\d\d to .* 09:30:\d\d")
    expect(caption).to_have_text(zoomed)
    report(bench, current_a=-7)
    refresh(page)
    expect(page.locator("#now")).to_contain_text("7.0 A")
    expect(caption).to_have_text(zoomed)
    page.reload()
    expect(caption).to_have_text(zoomed)


def test_a_lost_connection_and_an_expired_login_are_obvious(bench, browse):
    page = browse()
    page.goto("/alarms")
    banner = page.locator("#stale")
    page.context.set_offline(True)
    refresh(page)
    expect(banner).to_contain_text("No connection to the server")
    expect(page.get_by_text("Not live")).to_be_visible()
    page.context.set_offline(False)
    expect(banner).to_be_hidden()  # by the page's own next try
    bench.wait(15 * 86_400)
    refresh(page)
    expect(banner).to_contain_text("Your login has expired")
    banner.get_by_role("link").click()
    log_in(page, "admin")
    page.errors[:] = [
        error for error in page.errors if not error.startswith(("htmx:", "Failed to load", "Response Status"))
    ]


def test_a_refusal_shows_in_its_form_and_keeps_what_was_typed(bench, browse):
    bench.enrol()
    page = browse("operator")
    page.goto("/devices/shed/settings")
    page.get_by_label("Site").fill("Hill farm")
    for title, label, wrong, right, refusal in (
        ("Sensor calibration", "Current scale", "0", "2", "Current scale: Input should be greater"),
        ("Probes, heater", "Probes to leave out", "1, x", "1", "Probes to leave out: Input should be"),
        ("Probes, heater", "The heater draws", "3", "", "“The heater draws (A)” needs “The charger feeds a heater"),
        ("Empty and full", "Cell voltage at 100%", "14.4", "", "14.4 V cannot"),  # which names no field
        ("Separate shunt", "Use its last current", "0", "90", ""),  # which the browser itself refuses
    ):
        summary, field = page.locator("summary", has_text=title), page.get_by_label(label)
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = false)")
        summary.click()
        field.fill(wrong)
        summary.click()
        expect(field).to_be_hidden()
        page.get_by_role("button", name="Save").click()
        expect(page.locator(".form-error").first).to_contain_text(refusal)
        expect(field).to_be_visible()
        field.fill(right)
    page.errors[:] = [error for error in page.errors if "422" not in error]
    page.get_by_role("button", name="Save").click()
    expect(page.locator(".heading")).to_contain_text("Hill farm")
    expect(page.locator("#toast")).to_have_text("Saved.")
    assert bench.get("/devices/shed")["current_scale"] == 2


EXPERT = {
    "empty_v": 1.8,
    "full_v": 2.35,
    "equalise_v": 2.5,
    "initial_soc_pct": 40,
    "sleep_s": 600,
    "cells_per_block": 2,
    "format": "esphome",
    "topic_prefix": "jk-bms",
    "format_options": {"entities": {"amps": "current"}, "make": "jk"},
    "probe_names": ["Top, left", "", "Side"],
    "ignored_probes": [2],
    "ignored_faults": ["Wire resistance"],
    "has_heater": True,
    "heater_a": 4.5,
    "current_from": "meter",
    "current_hold_s": 30,
    "current_sign": -1,
    "current_scale": 1.02,
    "current_offset_a": -0.1,
    "current_wrap_a": 655.36,
    "current_wrap_above_a": 200,
    "voltage_scale": 0.99,
    "voltage_offset_v": 0.002,
    "method": "cc",
    "compare": ["ekf", "ocv"],
    "learn": False,
}


def test_saving_with_the_expert_settings_closed_keeps_them_however_long_the_answer_takes(bench, browse):
    bench.enrol("meter")
    bench.enrol(chemistry="lead-acid", **EXPERT)
    before = bench.get("/devices/shed")
    page = browse("operator")
    page.goto("/devices/shed/settings#estimation")
    expect(page.get_by_role("radio", name="Counting charge")).to_be_checked()
    page.get_by_text("Estimation method").click()
    assert page.locator("main :is(input, select, textarea):visible").count() == 7
    assert page.locator("#expert summary .tag").count() == page.locator("#expert summary").count()
    page.get_by_role("textbox", name="Name", exact=True).fill("Shed")
    page.evaluate("addEventListener('htmx:beforeSend', ({detail: d}) => self[d.requestConfig.verb] = d.xhr.timeout)")
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#toast")).to_have_text("Saved.")
    assert page.evaluate("window.post") == 0
    assert bench.get("/devices/shed") == before | {"name": "Shed"}


def test_an_operator_acknowledges_an_alarm_which_a_viewer_can_only_see(bench, browse):
    bench.enrol()
    report(bench, temps_c=[52.0])
    page = browse("operator")
    page.goto("/alarms")
    page.get_by_label("Too hot on shed").check()
    page.get_by_label("Comment").fill("Fan ordered")
    report(bench, temps_c=[52.0], **OVERCHARGED)  # more alarms arrive meanwhile, above this one
    refresh(page)
    page.get_by_role("button", name="Acknowledge").click()
    expect(page.get_by_role("row", name="Too hot")).to_contain_text("Acknowledged by operator")
    handled = bench.items("/alarms", state="acknowledged")
    assert [(alarm["kind"], alarm["comment"]) for alarm in handled] == [("over_temperature", "Fan ordered")]

    viewer = browse("viewer")
    viewer.goto("/devices/shed")
    expect(viewer.locator("#notices")).to_contain_text("Cell 3 reached 3.750 V")
    expect(viewer.get_by_role("button", name="Acknowledge")).to_have_count(0)
    expect(viewer.get_by_role("link", name="Admin")).to_have_count(0)
    viewer.get_by_role("link", name="Control", exact=True).click()
    expect(viewer.get_by_label("Lowest charge")).to_be_disabled()


def test_a_relay_is_switched_after_a_confirmation_and_counts_once_the_node_reports(bench, browse):
    bench.enrol()
    report(bench, relays={"charge": True, "discharge": True})
    page = browse("operator")
    page.goto("/devices/shed/control")
    page.get_by_role("combobox", name="Control").select_option("manual")
    page.get_by_role("button", name="Save").click()
    relay = page.locator("#relay-charge")
    relay.get_by_role("button", name="Open…").click()
    page.get_by_role("dialog").get_by_label("Reason").fill("Service")
    refresh(page)
    assert bench.items("/devices/shed/commands") == []
    page.get_by_role("button", name="Open the relay").click()
    expect(relay).to_contain_text(re.compile(r"Reported\s+closed\s+Wanted\s+open.*Waiting for the node", re.DOTALL))
    expect(page.get_by_role("dialog")).to_have_count(0)
    bench.work()
    report(bench, relays={"charge": False, "discharge": True}, minutes=0.5)
    refresh(page)
    expect(page.locator("#commands")).to_contain_text(re.compile(r"Open charge\s*Confirmed\s*user:operator\s*Service"))


def test_history_is_imported_and_exported_in_the_viewers_zone(bench, browse):
    bench.enrol()
    rows = [f"31.05.2026 10:{minute:02};13,1{minute % 3};-5000" for minute in range(60)]
    # The blank lines take it past the limit on ordinary requests.
    content = "\n".join(["Date;Voltage (V);Current (mA)", *rows]) + (" " * 999 + "\n") * (MAX_BODY_BYTES // 999)
    page = browse("operator")
    page.goto("/devices/shed/data")
    page.get_by_label("Log file").set_input_files(
        {"name": "may.csv", "mimeType": "text/csv", "buffer": content.encode()}
    )
    preview = page.locator("#import-preview")
    expect(preview.get_by_role("img", name="Current from -5 to -5 A")).to_be_visible(timeout=30_000)
    refresh(page)
    preview.get_by_role("combobox", name=re.compile("^Current")).select_option(label="None")
    expect(preview.get_by_role("img", name="Current from")).to_have_count(0, timeout=30_000)
    preview.get_by_role("combobox", name=re.compile("^Current")).select_option(label="Current (mA)")
    expect(preview.get_by_role("img", name="Current from")).to_be_visible(timeout=30_000)
    page.get_by_role("button", name="Import").click()
    expect(page.locator("#imports").get_by_role("progressbar")).to_be_visible()
    import_uploads(bench.engine, lambda: bench.now)
    bench.work()
    refresh(page)
    expect(page.locator("#imports")).to_contain_text("60 of 60 rows read, 60 of them new")

    page.locator("#export").get_by_label("From").fill("2026-05-31T10:58")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download").click()
    lines = download.value.path().read_text().splitlines()
    assert [line.split(",")[:3] for line in lines[1:]] == [
        ["2026-05-31T01:58:00Z", "13.11", "-5.0"],
        ["2026-05-31T01:59:00Z", "13.12", "-5.0"],
    ]


def test_choosing_a_firmware_keeps_the_form_and_gives_its_settings(bench, browse):
    page = browse("operator")
    page.goto("/enrol")
    for label, text in {"Name": "Van", "Cells in series": "4", "Rated capacity": "100"}.items():
        page.get_by_label(re.compile(f"^{label}")).fill(text)
    page.get_by_label("Firmware").select_option("esphome")
    page.get_by_text("More settings").click()
    page.get_by_label("Topic prefix").fill("jk-bms")
    page.get_by_label(re.compile("^Entities")).fill('{"amps": "current"}')
    page.get_by_role("button", name="Enrol", exact=True).click()
    expect(page.locator("#settings")).to_contain_text(re.compile(r"topic_prefix: .?jk-bms"))
    page.get_by_role("link", name="Settings").click()
    page.wait_for_url("**/settings")
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#toast")).to_have_text("Saved.")
    device = bench.get("/devices/van")
    assert (device["topic_prefix"], device["format_options"]) == ("jk-bms", {"entities": {"amps": "current"}})

    page.goto("/enrol?format=esphome&node=van")
    for label, text in {"Name": "Van", "Nominal voltage": "12", "Rated capacity": "100"}.items():
        page.get_by_label(re.compile(f"^{label}")).fill(text)
    page.get_by_label(re.compile("^Entities")).fill('{"amps": "current"}')
    page.get_by_role("button", name="Enrol", exact=True).click()
    expect(page.locator("#one .form-error")).to_contain_text("tell them apart by “Entity prefix”")
    page.errors[:] = [error for error in page.errors if "409" not in error]


TOPS = "selector => [...document.querySelectorAll(selector)].map(each => each.getBoundingClientRect().top)"


def test_cells_lie_in_even_rows_at_every_width(bench, browse):
    page, rows = browse(), {}
    for cells in (4, 7, 8, 13, 16, 24, 96):
        bench.enrol(f"of-{cells}", cells=cells)
        report(bench, f"of-{cells}", minutes=0.2, cells_v=[3.3] * cells, balancing=[2])
        page.goto(f"/devices/of-{cells}")
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        for width in (320, 390, 600, 900, 1100, 1400, 1900):
            page.set_viewport_size({"width": width, "height": 800})
            rows[cells, width] = list(Counter(page.evaluate(TOPS, ".cells li")).values())
    assert {case: lengths for case, lengths in rows.items() if max(lengths) - min(lengths) > 1} == {}
    assert [rows[case] for case in ((16, 1400), (16, 390), (24, 1400), (7, 390))] == [[16], [4] * 4, [12] * 2, [4, 3]]


PAGES = (
    *("/", "/enrol", "/account", "/login", "/alarms", "/alarms/history", "/alarms/rules?place=site:"),
    *("/banks", "/banks/house", "/sites", f"/sites?{urlencode({'site': MARKUP})}"),
    *(f"/devices/shed{tab}" for tab in ("", "/health", "/alarms", "/control", "/data", "/connection", "/settings")),
    *(f"/admin{tab}" for tab in ("", "/users", "/tokens", "/notifications", "/home-assistant", "/profiles", "/audit")),
)


def test_every_page_passes_axe_and_fits_a_phone(bench, browse):
    bench.enrol(name=MARKUP, site=MARKUP, simulated=True, control="manual")
    bench.api.post("/banks", json={"id": "house", "name": MARKUP, "devices": ["shed"]})
    bench.deliver(b"not json")
    report(bench, minutes=5, relays={"charge": False, "discharge": True}, balancing=[3], **OVERCHARGED)
    page, axe, findings = browse(), Axe(), []
    page.set_viewport_size({"width": 390, "height": 800})
    for number, path in enumerate(PAGES):
        page.emulate_media(color_scheme=("light", "dark")[number % 2])
        assert page.goto(path).ok
        assert len(set(page.evaluate(TOPS, ".top nav a"))) <= 1, path
        assert len(set(page.evaluate(TOPS, ".tabs a"))) <= 2, path
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") == 390, path
        assert not page.locator("main img").count(), path
        findings += [
            (path, violation["id"], violation["nodes"][0]["html"])
            for violation in axe.run(page).response["violations"]
            if violation["impact"] in ("serious", "critical")
        ]
    assert findings == []
