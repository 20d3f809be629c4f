"""The docs' examples run as they are printed, and their links lead somewhere."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.promises import surface
from tests.support.tools import CHECKOUT, require_program, wait_for

PAGES = sorted([*CHECKOUT.glob("*.md"), *CHECKOUT.glob("docs/*.md")])
LOG = "ts,voltage_v,current_a\n" + "".join(f"2026-06-01T00:{minute:02}:00Z,{{0}},-5\n" for minute in range(60))


def run_example(server, page, holding, folder):
    """The page's shell example that holds these words, on the test's server."""
    require_program("curl")
    (script,) = [b for b in re.findall(r"```sh\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL) if holding in b]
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_commands_and_options_exist(page):
    text, offered = page.read_text(), surface.PROMISED.read_text().splitlines()
    for file, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!https?:)([^)]+)\)", text)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
    for word, rest in re.findall(
        r"(?:^ *|[`(]|web )packwatch ([a-z][\w-]*)([^\n`)#|]*)", text.replace("\\\n", ""), re.MULTILINE
    ):
        subcommand = f"packwatch {word} {(rest.split() or '?')[0]}"
        command = subcommand if subcommand in offered and "--" not in subcommand else f"packwatch {word}"
        assert command in offered
        for option in re.findall(r" (--[\w-]+)", rest):
            assert f"{command} {option}" in offered
