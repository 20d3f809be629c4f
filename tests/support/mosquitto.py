"""The system's Mosquitto, run with the configuration file that compose uses."""

import getpass
import subprocess

from packwatch.server.broker.base import SERVER_USER
from packwatch.server.broker.client import account_from_url
from packwatch.server.broker.dynsec import security_file
from packwatch.server.broker.keys import new_key
from packwatch.server.broker.mosquitto import MosquittoBroker
from tests.support.tools import CHECKOUT, accepts_connections, free_port, require_program, wait_for


class MosquittoProcess:
    def __init__(self, folder):
        self._program = require_program("mosquitto")
        self.folder = folder
        self.process = None
        node_port, server_port = free_port(), free_port()
        self.url = f"mqtt://{SERVER_USER}:{new_key()}@127.0.0.1:{server_port}"
        self.broker = MosquittoBroker(account_from_url(self.url), "127.0.0.1", node_port)
        # What makes `packwatch serve` use this broker.
        self.environment = {"PACKWATCH_MQTT_URL": self.url, "PACKWATCH_NODE_MQTT_PORT": str(node_port)}
        configuration = (CHECKOUT / "deploy" / "mosquitto.conf").read_text()
        for deployed, port in ((1883, node_port), (1884, server_port)):
            configuration = configuration.replace(f"listener {deployed}\n", f"listener {port} 127.0.0.1\n")
        # Started as root it would become another user, who cannot enter the test's folder.
        (folder / "mosquitto.conf").write_text(f"{configuration}user {getpass.getuser()}\n")
        self.write_security_file()

    def write_security_file(self, logins=()):
        (self.folder / "dynamic-security.json").write_text(security_file(self.broker.account, logins))

    def start(self):
        log = self.folder / "mosquitto.log"
        with log.open("a") as output:
            self.process = subprocess.Popen([self._program, "-c", "mosquitto.conf"], cwd=self.folder, stderr=output)
        wait_for(lambda: self.process.poll() is not None or accepts_connections(self.broker.account.port))
        assert self.process.poll() is None, log.read_text()

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()
