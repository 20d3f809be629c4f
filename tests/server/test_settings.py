from pathlib import Path

import pytest
import typer

from packwatch.server.cli.main import app
from packwatch.server.settings import ENV_PREFIX, Settings, SettingsError
from tests.support.tools import CHECKOUT


def test_an_option_beats_the_environment_and_an_omitted_one_does_not(monkeypatch):
    monkeypatch.setenv("PACKWATCH_HTTP_PORT", "81")
    monkeypatch.setenv("PACKWATCH_MQTT_PORT", "82")
    monkeypatch.setenv("PACKWATCH_DATABASE_URL", "")
    settings = Settings(http_port=91, mqtt_port=None)
    assert (settings.http_port, settings.mqtt_port, settings.database_url) == (91, 82, None)


def test_a_child_process_gets_the_same_settings(monkeypatch):
    settings = Settings(data_dir=Path("my data"), host="::", mqtt_port=7, mqtt_url="mqtt://_a:hunter2@broker")
    for name, value in settings.as_environment().items():
        monkeypatch.setenv(name, value)
    assert Settings().model_dump() == settings.model_dump()
    assert settings.data_dir.is_absolute()
    assert "hunter2" not in repr(settings)


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("HTTP_PORT", "eighty", "integer"),
        ("MQTT_PORT", "70000", "65535"),
        ("HOST", 'a"\n', "host name"),
        ("LOG_LEVEL", "loud", "debug"),
        ("DATABASE_URL", "mysql://me:hunter2@db/x", "postgresql://"),
        ("MQTT_URL", "mqtt://me:hunter2@broker:port", "mqtt://user"),
        ("MQTT_URL", "mqtt://me:12/hunter2@broker", "percent-encoded"),
        ("TRUSTED_PROXIES", "nginx", "IP addresses"),
    ],
)
def test_a_bad_value_gets_one_line_that_names_the_setting_and_no_password(monkeypatch, name, value, advice):
    monkeypatch.setenv(ENV_PREFIX + name, value)
    with pytest.raises(SettingsError, match=rf"\APACKWATCH_{name}: .*{advice}.*\Z") as error:
        Settings()
    assert "hunter2" not in str(error.value)


def test_a_bad_option_is_named_as_it_was_typed():
    with pytest.raises(SettingsError, match=r"\A--data-dir: .*home folder.*; --host: .*host name"):
        Settings(data_dir=Path("~packwatch-data"), host="no host")


def test_every_setting_is_documented():
    page = (CHECKOUT / "docs" / "settings.md").read_text()
    names = {ENV_PREFIX + name.upper() for name in Settings.model_fields}
    for command in typer.main.get_command(app).commands.values():
        names.update(option.envvar for option in command.params if option.envvar)
    assert [name for name in names if f"`{name}`" not in page] == []
