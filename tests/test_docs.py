"""The docs' examples run as they are printed, and what they link to, name or quote exists."""

import ast
import json
import re
import shlex
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from packwatch.devices.presets import load_profile
from packwatch.devices.simulator import PackSpec, simulate
from packwatch.server.cli.main import app
from tests.promises import surface
from tests.support.tools import CHECKOUT, require_program, wait_for

PAGES = sorted([*CHECKOUT.glob("*.md"), *CHECKOUT.glob("docs/*.md")])
SOURCE_FOLDERS = ("devices", "firmware_bridge", "server", "web")
MAX_PICTURE_BYTES = 80_000
LOG = "ts,voltage_v,current_a\n" + "".join(f"2026-06-01T00:{minute:02}:00Z,{{0}},-5\n" for minute in range(60))


def example(page, holding, language="sh"):
    blocks = re.findall(rf"```{language}\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)
    (block,) = [block for block in blocks if holding in block]
    return block


def run_example(server, page, holding, folder):
    """The page's shell example that holds these words, on the test's server."""
    require_program("curl")
    script = example(page, holding)
    script = script.replace(":8000", f":{server.http_port}").replace("-p 1883", f"-p {server.mqtt_port}")
    path = f"{Path(sys.executable).parent}:{server.environment['PATH']}"
    environment = server.environment | {"PACKWATCH_DATA_DIR": str(server.data_dir), "PATH": path}
    done = subprocess.run(["bash", "-euc", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_readme_leads_to_a_first_estimate(server, tmp_path):
    require_program("mosquitto-clients", "mosquitto_pub")
    assert json.loads(run_example(server, "README.md", "mosquitto_pub", tmp_path))["id"] == "shed"
    with server.api() as api:
        assert 0 < wait_for(lambda: api.get("/devices/shed").json()["soc_pct"]) < 100
        api.delete("/devices/shed")
    (tmp_path / "log.csv").write_text(LOG.format(13.1))
    run_example(server, "README.md", "packwatch estimate", tmp_path)
    assert sorted(file.name for file in (tmp_path / "results").iterdir()) == ["log.csv", "log.png"]


def test_the_api_page_enrols_imports_and_exports(server, tmp_path):
    (tmp_path / "log.csv").write_text(LOG.format(52.4))
    run_example(server, "docs/api.md", "api /devices", tmp_path)
    assert "soc_sigma_pct" in (tmp_path / "estimates.csv").read_text()
    with server.api() as api:
        wait_for(lambda: len(api.items("/devices/shed/estimates")) == 60, 60)
        api.delete("/devices/shed")


@pytest.fixture
def run_commands(server, tmp_path, monkeypatch):
    """Runs an example's `packwatch` lines in this process, which saves a start each. Gives what the last printed."""
    monkeypatch.chdir(tmp_path)
    environment = server.environment | {"PACKWATCH_DATA_DIR": str(server.data_dir)}

    def run(script, key=""):
        script = script.replace("\\\n", "").replace("127.0.0.1:1883", f"127.0.0.1:{server.node_port}")
        for line in re.findall(r"^ *packwatch (.*)", script.replace("$KEY", key), re.MULTILINE):
            result = CliRunner().invoke(app, shlex.split(line, comments=True), env=environment | {"PACKWATCH_KEY": key})
            assert result.exit_code == 0, (line, result.output, result.exception)
        return result.stdout.strip()

    return run


def test_the_logs_page_estimates_fits_imports_and_replays(server, run_commands, tmp_path):
    series = simulate(PackSpec(cells=4, capacity_ah=280), days=1).series
    rows = np.column_stack([series.time_s - series.time_s[0] + 1.7e9, series.pack_v, series.current_a, series.soc_ref])[
        ::4
    ]
    for name, part in {"week1": rows[:300], "week2": rows[300:600], "shed": rows[600:]}.items():
        np.savetxt(tmp_path / f"{name}.csv", part, delimiter=",", header="ts,voltage_v,current_a,soc_ref", comments="")
    key = run_commands("packwatch device add shed --chemistry lfp --cells 4 --capacity-ah 280")
    run_commands(example("docs/logs.md", "packwatch fit"), key)
    assert load_profile("shed.json").capacity_ah == 280
    with server.api() as api:
        assert len(api.items("/devices/shed/readings")) == len(rows) - 300
        api.delete("/devices/shed")


def test_the_pages_on_nodes_enrol_them_and_the_alarms_page_changes_rules(server, run_commands, tmp_path):
    key = run_commands(example("docs/nodes.md", "device add"))
    run_commands(example("docs/own-nodes.md", "packwatch esp32"), key)
    assert key in (tmp_path / "shed-node/bms/settings.py").read_text()
    (tmp_path / "packs.csv").write_text(example("docs/nodes.md", "capacity_ah", "csv"))
    run_commands("packwatch device add-all packs.csv")
    with server.api() as api:
        for line in example("docs/alarms.md", "alarm-rules", "text").splitlines():
            method, path, *body = line.split(maxsplit=2)
            api.request(method, server.url + path, json=json.loads(*body) if body else None).raise_for_status()
        for device in ("shed", "barn", "cart"):
            api.delete(f"/devices/{device}").raise_for_status()


def test_the_pages_on_shunts_and_banks_make_them(server, run_commands):
    run_commands(example("docs/sources.md", "--current-from"))
    for rack in ("rack-1", "rack-2"):
        run_commands(f"packwatch device add {rack} --chemistry lfp --cells 16 --capacity-ah 280")
    assert run_commands(example("docs/banks.md", "bank add")) == "house\t-\track-1,rack-2\tpack_silent"
    run_commands("packwatch bank remove house")
    with server.api() as api:
        assert (api.get("/devices/van").json()["current_from"], api.items("/banks")) == ("van-shunt", [])
        for device in ("van", "van-shunt", "rack-1", "rack-2"):
            api.delete(f"/devices/{device}").raise_for_status()


def test_the_operations_page_backs_up_and_restores(run_commands):
    assert run_commands(example("docs/operations.md", "--replace")).startswith("Restored")


def test_the_simulator_page_runs():
    names = {}
    exec(example("docs/simulator.md", "simulate", "python").replace("days=60", "days=1"), names)
    assert names["readings"]


each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def links(page):
    """The file and the anchor of each link or picture that stays within the project."""
    found = (link.partition("#") for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()))
    return [((page.parent / file).resolve() if file else page, anchor) for file, _, anchor in found]


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@each_page
def test_links_and_pictures_lead_somewhere(page):
    assert [file for file, _ in links(page) if not file.exists()] == []
    assert [(file.name, anchor) for file, anchor in links(page) if anchor and anchor not in anchors(file)] == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES) - {file for file, _ in links(CHECKOUT / "README.md")} == {CHECKOUT / "README.md"}


def test_every_picture_is_shown_and_small():
    pictures = set(CHECKOUT.glob("docs/images/*"))
    assert pictures - {file for page in PAGES for file, _ in links(page)} == set()
    assert [picture.name for picture in pictures if picture.stat().st_size >= MAX_PICTURE_BYTES] == []


@each_page
def test_commands_and_their_options_exist(page):
    text, offered = page.read_text().replace("\\\n", ""), surface.PROMISED.read_text().splitlines()
    for word, rest in re.findall(r"(?:^ *|[`(]|web )packwatch ([a-z][\w-]*)([^\n`)#|]*)", text, re.MULTILINE):
        subcommand = f"packwatch {word} {(rest.split() or '?')[0]}"
        command = subcommand if subcommand in offered and "--" not in subcommand else f"packwatch {word}"
        assert command in offered
        for option in re.findall(r" (--[\w-]+)", rest):
            assert f"{command} {option}" in offered


@each_page
def test_options_and_settings_that_are_named_alone_exist(page):
    text, offered = page.read_text(), {"--help", *surface.PROMISED.read_text().split()}
    named = {*re.findall(r"`(--[a-z][\w-]*)", text), *re.findall(r"PACKWATCH_(?!TEST_)[A-Z_]*[A-Z]", text)}
    assert named - offered == set()


@each_page
def test_source_files_that_are_named_exist(page):
    folders = "|".join((*SOURCE_FOLDERS, "benchmarks", "deploy", "tests"))
    paths = re.findall(rf"[` ]((?:{folders})/[\w/.-]*[\w/])", page.read_text())
    assert [path for path in paths if not (CHECKOUT / path).exists()] == []


def simplified(text):
    return " ".join(text.lower().split())


@cache
def product_text():
    """Every template, and every string in the source."""
    texts = [file.read_text() for file in CHECKOUT.glob("web/templates/**/*.html")]
    for file in (file for folder in SOURCE_FOLDERS for file in (CHECKOUT / folder).rglob("*.py")):
        nodes = ast.walk(ast.parse(file.read_text()))
        texts += [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    return simplified("\0".join(texts))


@pytest.mark.parametrize("name", ["troubleshooting.md", "first-alarm.md"])
def test_quoted_messages_are_the_products_own(name):
    """These pages put messages and labels in curly quotes, with an ellipsis for what varies."""
    quotes = re.findall(r"“(.*?)”", (CHECKOUT / "docs" / name).read_text(), re.DOTALL)
    parts = [simplified(part).strip(".,; ") for quote in quotes for part in quote.split("…")]
    assert parts
    assert [part for part in parts if part not in product_text()] == []
