"""How fast readings are stored from a Mosquitto with stock limits: python -m benchmarks.joined_broker"""

import json
import tempfile
import time
from pathlib import Path

import psycopg

from packwatch.server.runtime.endpoints import open_endpoints
from packwatch.server.settings import Settings
from tests.support.mosquitto import UsersMosquitto
from tests.support.server import Server
from tests.support.tools import wait_for

BURSTS, BURST_MESSAGES = 5, 1000  # a longer burst would overflow the broker's queue


def main(folder: Path) -> None:
    broker = UsersMosquitto(folder)
    server = Server(folder, {"PACKWATCH_MQTT_URL": broker.url(), "PACKWATCH_MQTT_CA_FILE": str(broker.ca_file)})
    broker.start()
    try:
        server.start().run("device", "add", "van", "--chemistry", "lfp", "--cells", "16", "--capacity-ah", "100")
        with (
            open_endpoints(Settings(data_dir=server.data_dir)) as endpoints,
            psycopg.connect(endpoints.database_url, autocommit=True) as database,
            broker.node() as node,
        ):
            started_s = time.monotonic()
            for end in range(BURST_MESSAGES, (BURSTS + 1) * BURST_MESSAGES, BURST_MESSAGES):
                node.publish("bms/van/telemetry", *[json.dumps({"cells_v": [3.3] * 16})] * BURST_MESSAGES)
                wait_for(lambda end=end: database.execute("SELECT count(*) FROM readings").fetchone() == (end,))
            print(f"{end / (time.monotonic() - started_s):,.0f} QoS 1 messages/s over TLS")
    finally:
        if server.process:
            server.stop()
        broker.stop()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
