import pytest

from packwatch.devices.errors import PackwatchError
from packwatch.server.broker.base import BrokerError
from packwatch.server.runtime.endpoints import addresses_of
from packwatch.server.runtime.outside_broker import outside_broker
from packwatch.server.settings import Settings


@pytest.fixture
def find(database_url):
    def find(url, ca_file=None, mode=None):
        settings = Settings(mqtt_url=url, mqtt_ca_file=ca_file, mqtt_mode=mode)
        return outside_broker(settings.mqtt_url, addresses_of(settings, database_url))

    return find


def test_a_plain_mosquitto_is_joined_with_any_login_or_none(find, users_mosquitto):
    theirs = users_mosquitto
    brokers = [find(theirs.url(user), theirs.ca_file) for user in ("packwatch", "_packwatch")]
    brokers.append(find(f"mqtt://127.0.0.1:{theirs.open_port}"))
    assert [(broker.kind, broker.tls) for broker in brokers] == [("joined", True), ("joined", True), ("joined", False)]
    for broker in brokers:
        broker.check()


def test_an_outage_is_never_taken_for_a_plain_broker_and_a_setting_forces_either_mode(find, mosquitto_process):
    url = mosquitto_process.url
    mosquitto_process.stop()
    with pytest.raises(BrokerError, match="cannot reach"):
        find(url)
    assert [find(url, mode=mode).kind for mode in ("managed", "joined")] == ["mosquitto", "joined"]
    mosquitto_process.start()
    assert {find(url).kind for _ in range(10)} == {"mosquitto"}
    mosquitto_process.stop()
    assert find(url).kind == "mosquitto"


def test_each_mistake_in_joining_is_named(find, users_mosquitto):
    url, ca_file = users_mosquitto.url(), users_mosquitto.ca_file
    mistakes = [
        ("not trusted .*PACKWATCH_MQTT_CA_FILE", url, None),
        ("not trusted .*mismatch", url.replace("localhost", "127.0.0.1"), ca_file),
        ("refused the login", users_mosquitto.url("stranger"), ca_file),
        ("whether it is mqtt:// or mqtts://", url.replace("mqtts", "mqtt"), None),
        ("whether it is mqtt:// or mqtts://", f"mqtts://localhost:{users_mosquitto.open_port}", ca_file),
        ("starts with mqtts://", url.replace("mqtts", "mqtt"), ca_file),
        ("No such file", url, ca_file.with_name("absent")),
        ("holds no certificate", url, ca_file.with_name("passwords")),
    ]
    for cause, *arguments in mistakes:
        with pytest.raises(PackwatchError, match=cause):
            find(*arguments).check()
