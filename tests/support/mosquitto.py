"""The system's Mosquitto, configured as compose does it, or as a user would."""

import getpass
import subprocess
from urllib.parse import quote

from packwatch.server.broker.client import SERVER_USER, account_from_url
from packwatch.server.broker.dynsec import security_file
from packwatch.server.broker.keys import new_key
from packwatch.server.broker.mosquitto import MosquittoBroker
from tests.support import mqtt
from tests.support.certificates import Authority
from tests.support.tools import CHECKOUT, accepts_connections, free_port, require_program, wait_for


class _Process:
    def __init__(self, folder):
        self._program = require_program("mosquitto")
        self.folder = folder
        self.process = None
        self.port = free_port()  # where the server connects

    def configure(self, configuration):
        # Started as root it would become another user, who cannot enter the test's folder.
        (self.folder / "mosquitto.conf").write_text(f"{configuration}user {getpass.getuser()}\n")

    def start(self):
        log = self.folder / "mosquitto.log"
        with log.open("a") as output:
            self.process = subprocess.Popen([self._program, "-c", "mosquitto.conf"], cwd=self.folder, stderr=output)
        wait_for(lambda: self.process.poll() is not None or accepts_connections(self.port))
        assert self.process.poll() is None, log.read_text()

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()


class MosquittoProcess(_Process):
    def __init__(self, folder):
        super().__init__(folder)
        node_port, server_port = free_port(), self.port
        self.url = f"mqtt://{SERVER_USER}:{new_key()}@127.0.0.1:{server_port}"
        self.broker = MosquittoBroker(account_from_url(self.url), "127.0.0.1", node_port)
        # What makes `packwatch serve` use this broker.
        self.environment = {"PACKWATCH_MQTT_URL": self.url, "PACKWATCH_NODE_MQTT_PORT": str(node_port)}
        configuration = (CHECKOUT / "deploy" / "mosquitto.conf").read_text()
        for deployed, port in ((1883, node_port), (1884, server_port)):
            configuration = configuration.replace(f"listener {deployed}\n", f"listener {port} 127.0.0.1\n")
        self.configure(configuration)
        self.write_security_file()

    def write_security_file(self, logins=()):
        (self.folder / "dynamic-security.json").write_text(security_file(self.broker.account, logins))


class UsersMosquitto(_Process):
    """Stock limits and no plugin. `port` has TLS and a password file, and `open_port` takes anyone."""

    USERS = ("packwatch", "_packwatch", "node")
    PASSWORD = "p@ss word"

    def __init__(self, folder):
        super().__init__(folder)
        self.host, self.open_port = "localhost", free_port()
        authority = Authority(folder)
        self.ca_file = authority.file
        cert, key = authority.issue(self.host)
        (folder / "passwords").write_text("".join(f"{user}:{self.PASSWORD}\n" for user in self.USERS))
        subprocess.run([require_program("mosquitto", "mosquitto_passwd"), "-U", folder / "passwords"], check=True)
        self.configure(
            f"per_listener_settings true\nlistener {self.open_port} 127.0.0.1\nallow_anonymous true\n"
            f"listener {self.port} 127.0.0.1\ncertfile {cert}\nkeyfile {key}\npassword_file passwords\n"
        )

    def url(self, user="packwatch"):
        return f"mqtts://{user}:{quote(self.PASSWORD)}@{self.host}:{self.port}"

    def node(self):
        return mqtt.node(self, mqtt.new_login("node"), key=self.PASSWORD, ca_file=self.ca_file)
