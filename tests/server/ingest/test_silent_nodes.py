from types import SimpleNamespace

from packwatch.server.ingest.silent_nodes import explain
from tests.support.bench import Bench, reading
from tests.support.mqtt import node


def test_a_node_that_logs_in_and_gives_no_reading_is_told_why(database_url, broker, wait_for):
    with Bench(database_url, broker) as bench:

        def log_in(name, client_id=None):
            login = SimpleNamespace(device_id=name, key=bench.enrol(name)["api_key"])
            return bench.enter_context(node(broker, login, client_id=client_id or f"x{name}"))

        def reasons(name):
            return [problem["reason"] for problem in bench.get(f"/devices/{name}")["problems"]]

        bench.enrol("absent")
        log_in("mute")
        assert not log_in("twin", "xmute").accepted
        assert not log_in("namesake", "absent").accepted
        astray = log_in("astray")
        for topic in ("homeassistant/sensor/x/config", "site.1/astray/telemetry"):
            astray.client.publish(topic, "hunter2")
        wait_for(lambda: broker.state_of("astray").refused_topics)
        present = explain(bench.db, broker, set(), bench.now)
        assert reasons("mute") == []
        explain(bench.db, broker, present, bench.now)
        assert reasons("absent") == []
        assert "is logged in, but has published no reading on bms/mute/telemetry" in reasons("mute")[0]
        assert "is refused, since its client id xmute belongs to mute" in reasons("twin")[0]
        assert "its client id absent belongs to absent" in reasons("namesake")[0]
        assert "publishes on site.1/astray/telemetry, but may use only bms/astray/telemetry" in reasons("astray")[0]

        bench.deliver(reading(0), device="mute")
        explain(bench.db, broker, present, bench.now)
        assert reasons("mute") == []
