"""Chromium on a real server, with real MQTT."""

import json
import re

import pytest
from paho.mqtt.publish import single
from playwright.sync_api import expect

from tests.web.visitors import log_in, watch

MARKUP = '<img src=x onerror="alert(1)">'

expect.set_options(timeout=20_000)


@pytest.fixture
def page(chromium, server):
    with chromium.new_context(base_url=server.url, timezone_id="Asia/Tokyo", locale="en-GB") as context:
        page = context.new_page()
        errors = watch(page)
        yield page
        assert not errors


def publish(server, device_id, key, payload):
    login = {"username": device_id, "password": key}
    single(
        f"bms/{device_id}/telemetry", json.dumps(payload), 1, hostname="127.0.0.1", port=server.node_port, auth=login
    )


def test_a_first_start_leads_to_a_pack_that_updates(server, page, wait_for):
    page.goto(wait_for(lambda: re.search(r"http\S+setup=\S+", server.output))[0])
    log_in(page, "ada")
    page.get_by_role("link", name="Enrol the first pack").click()
    for label, text in {"Id": "shed", "Name": MARKUP, "Cells in series": "4", "Rated capacity": "100"}.items():
        page.get_by_label(re.compile(f"^{label}")).fill(text)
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
