import html
import json
import re
import shlex

import pytest

from tests.support.bench import reading
from tests.web.visitors import report, text_of

TABS = ("", "/health", "/connection", "/settings")


@pytest.mark.parametrize(
    "fields",
    [None, {"cells_v": None, "pack_v": 13.1, "current_a": None, "temps_c": None}, {"cells_v": [3.3, None, 3.3, None]}],
    ids=["no reading", "voltage only", "missing cells"],
)
def test_every_tab_copes_with_sparse_readings(bench, visit, fields):
    bench.enrol()
    if fields:
        report(bench, **fields)
    viewer = visit("viewer")
    for tab in TABS:
        assert not re.search(r"\bnan\b|\bNone\b(?! yet| refused)", viewer.read(f"/devices/shed{tab}"))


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
