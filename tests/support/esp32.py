"""A simulated ESP32 and its circuit, on which the node's exported files run unchanged."""

import importlib
import json
import math
import socket
import struct
import sys
import threading
import time
from contextlib import contextmanager
from types import SimpleNamespace

from packwatch.firmware_bridge.esp32.export import export

TICKS_PERIOD = 2**30
CEILING_V, FLOOR_V = 3.3, 0.075  # the calibrated reading does not go down to zero
RELAY_PINS = {"charge": 26, "discharge": 27}


def single_precision(text):
    return struct.unpack("f", struct.pack("f", float(text)))[0]


class Rig:
    """The paper's circuit. Time passes only in `run` and `sleep_ms`, and the ticks wrap soon after the start."""

    def __init__(self, folder, monkeypatch, **settings):
        self.cells_v, self.temperature_c, self.current_a = [3.7, 3.8, 3.9], 25.0, 0.0
        self.forced_v = {}  # by channel
        self.levels, self.level_history = {}, []
        self.wifi_up, self.wifi_asked = True, lambda: None
        self.now_ms = self.feeds = 0
        self.watchdog_ms = None
        self._closed_level = settings.get("relay_closed_level", 1)
        # Never the default time server, which is on the internet.
        export(folder, {"time_host": "127.0.0.1", "broker_host": "127.0.0.1", "current_channel": 14} | settings)
        monkeypatch.chdir(folder)
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setitem(sys.modules, "machine", self._machine())
        monkeypatch.setitem(sys.modules, "network", SimpleNamespace(STA_IF=0, WLAN=self._wlan))
        half = TICKS_PERIOD // 2
        for name, function in {
            "sleep_ms": self.sleep_ms,
            "ticks_ms": lambda: (self.now_ms - 2500) % TICKS_PERIOD,
            "ticks_diff": lambda new, old: (new - old + half) % TICKS_PERIOD - half,
        }.items():
            monkeypatch.setattr(time, name, function, raising=False)
        self.start = importlib.import_module("bms.start")
        self.modules = {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "bms"}
        self.modules["bms.node"].json = SimpleNamespace(loads=lambda s: json.loads(s, parse_float=single_precision))
        self.power_on()

    def power_on(self):
        settings = self.start.Settings()
        board = self.start.Board(settings)
        self.node = self.start.Node(board, settings)
        self.uplink = self.start.Uplink(self.node, board, settings)

    def sleep_ms(self, duration_ms):
        self.now_ms += duration_ms

    def run(self, seconds):
        """Run the protection loop alone. Returns the relays that are then closed."""
        until_ms = self.now_ms + 1000 * seconds
        while self.now_ms < until_ms:
            self.node.step()
            self.sleep_ms(self.start.STEP_MS)
        return self.closed

    @property
    def closed(self):
        return {relay for relay, pin in RELAY_PINS.items() if self.levels[pin] == self._closed_level}

    @property
    def waiting(self):
        backlog, encode = self.node.backlog, self.modules["bms.backlog"].encode
        records = {seq: record for seq in backlog.span() if (record := backlog.get(seq))}
        return [json.loads(encode(record, 1, seq, 0)) for seq, record in records.items()]

    def _volts(self):
        channel = sum(self.levels[pin] << bit for bit, pin in enumerate((16, 17, 18, 19)))
        if channel in self.forced_v:
            return self.forced_v[channel]
        if channel == 15:
            # The beta model of a 10 kohm thermistor, so as to share no equation with the node.
            ohm = 10_000 * math.exp(3900 * (1 / (self.temperature_c + 273.15) - 1 / 298.15))
            return 3.3 * ohm / (ohm + 10_000)
        return 1.65 + 0.1 * self.current_a if channel == 14 else sum(self.cells_v[: channel + 1]) * 36 / 136

    def _count(self):
        volts = self._volts()
        return 0 if volts <= FLOOR_V else min(4095, round(volts / CEILING_V * 4095))

    def _wlan(self, _interface):
        self.wifi_asked()
        idle = dict.fromkeys(("active", "connect", "disconnect"), lambda *_: None)
        return SimpleNamespace(isconnected=lambda: self.wifi_up, **idle)

    def _machine(self):
        rig = self

        class Pin:
            OUT = 3

            def __init__(self, number, mode=None, *, value=None):
                self.number = number
                if mode == self.OUT:
                    self.value(value)

            def value(self, level):
                if self.number in RELAY_PINS.values() and rig.levels.get(self.number) != level:
                    rig.level_history.append((self.number, level))
                rig.levels[self.number] = level

        class ADC:
            ATTN_11DB = 3

            def __init__(self, _pin, *, atten):
                self.read_u16 = lambda: rig._count() << 4 | rig._count() >> 8
                self.read_uv = lambda: round(1e6 * max(FLOOR_V, rig._count() / 4095 * CEILING_V))

        class WDT:
            def __init__(self, *, timeout):
                rig.watchdog_ms = timeout

            def feed(self):
                rig.feeds += 1

        return SimpleNamespace(Pin=Pin, ADC=ADC, WDT=WDT)


@contextmanager
def time_server(clock=time.time):
    """Answers SNTP on loopback. At stratum 0 it says that it does not know the time."""
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        server = SimpleNamespace(port=link.getsockname()[1], stratum=2)

        def serve():
            while (asked := link.recvfrom(48))[0]:
                stamp = struct.pack("!Q", int((clock() + 2_208_988_800) * 2**32) % 2**64)
                link.sendto(bytes([0x24, server.stratum, *bytes(22)]) + asked[0][40:] + stamp * 2, asked[1])

        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield server
        finally:
            link.sendto(b"", link.getsockname())
            thread.join()
