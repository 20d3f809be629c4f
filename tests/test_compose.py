"""What can be checked of the compose file without Docker."""

import re

import yaml
from typer.main import get_command

from packwatch.server.broker.base import MAX_MESSAGE_BYTES
from packwatch.server.broker.client import IN_FLIGHT_MESSAGES, account_from_url
from packwatch.server.cli.main import app
from packwatch.server.settings import ENV_PREFIX, Settings
from tests.support.tools import CHECKOUT

TEXT = (CHECKOUT / "docker-compose.yml").read_text()
SERVICES = yaml.safe_load(TEXT)["services"]


def test_every_image_is_pinned_to_a_release():
    images = [service["image"] for service in SERVICES.values() if "build" not in service]
    images += re.findall(r"^FROM (\S+)", (CHECKOUT / "Dockerfile").read_text(), re.MULTILINE)
    assert [image for image in images if not re.search(r":\d+\.\d+\.\d+", image)] == []


def test_no_password_has_a_default_and_only_the_pages_and_the_nodes_listener_are_published():
    assert set(re.findall(r"\$\{\w+_PASSWORD(..)", TEXT)) == {":?"}
    published = {port.rpartition(":")[2] for service in SERVICES.values() for port in service.get("ports", [])}
    assert published == {"8000", "1883"}


def test_our_services_use_commands_and_settings_that_exist_and_the_servers_listener(monkeypatch):
    configuration = (CHECKOUT / "deploy" / "mosquitto.conf").read_text().splitlines()
    assert {f"max_inflight_messages {IN_FLIGHT_MESSAGES}", f"max_packet_size {MAX_MESSAGE_BYTES}"} <= set(configuration)
    for service in (service for service in SERVICES.values() if "build" in service):
        name, *arguments = service["command"]
        get_command(app).commands[name].make_context(name, arguments)
        for variable, value in service["environment"].items():
            assert variable.removeprefix(ENV_PREFIX).lower() in Settings.model_fields
            monkeypatch.setenv(
                variable, re.sub(r"\$\{\w+:(?:-(.*?)|\?.*?)\}", lambda m: "secret" if m[1] is None else m[1], value)
            )
        assert account_from_url(Settings().mqtt_url).port == 1884
        assert "listener 1884" in configuration
