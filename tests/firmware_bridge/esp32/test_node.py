"""The node on simulated pins, with no server."""

import _thread
import json
import runpy
import subprocess
import sys
import threading
import time

import pytest
from typer.testing import CliRunner

from packwatch.devices.errors import PackwatchError
from packwatch.server.cli.main import app
from tests.support.esp32 import Rig, time_server
from tests.support.receiver import DEVICE, receiving

BOTH = {"charge", "discharge"}
NOW_S = 1_797_750_020  # single precision rounds the next minute's times down to before this


@pytest.fixture
def make_rig(tmp_path, monkeypatch):
    return lambda **settings: Rig(tmp_path, monkeypatch, **settings)


@pytest.fixture
def rig(make_rig):
    rig = make_rig()
    assert rig.run(2) == BOTH
    return rig


def command(rig, name, closed, expires_s=NOW_S + 30):
    rig.node.offer(json.dumps({"id": name, "relay": "charge", "closed": closed, "expires": expires_s + 0.5}).encode())
    return "charge" in rig.run(0.1)


def test_it_measures_cells_temperature_and_current(rig):
    rig.temperature_c, rig.current_a = 35, -1.5
    rig.run(11)
    reading = rig.waiting[-1]
    assert reading["cells_v"] == pytest.approx([3.7, 3.8, 3.9], abs=0.004)
    assert (reading["pack_v"], reading["current_a"]) == pytest.approx((11.4, -1.5), abs=0.01)
    assert reading["temps_c"] == pytest.approx([35], abs=0.3)
    assert reading["faults"] == []


@pytest.mark.parametrize(
    ("name", "value", "fault", "still_closed"),
    [
        ("cells_v", [3.7, 4.23, 3.9], "cell_over_voltage", {"discharge"}),
        ("cells_v", [3.7, 3.8, 2.7], "cell_under_voltage", {"charge"}),
        ("cells_v", [4.18, 4.18, 4.18], "tap_saturated", {"discharge"}),
        ("temperature_c", 47, "charge_over_temperature", {"discharge"}),
        ("temperature_c", -3, "charge_under_temperature", {"discharge"}),
        ("temperature_c", 63, "discharge_over_temperature", set()),
        ("temperature_c", -24, "discharge_under_temperature", set()),
        ("current_a", 2.5, "charge_over_current", {"discharge"}),
        ("current_a", -6, "discharge_over_current", {"charge"}),
        ("current_a", -30, "current_out_of_range", set()),
        ("forced_v", {15: 3.3}, "ntc_open", set()),
        ("forced_v", {15: 0}, "ntc_short", set()),
        ("forced_v", {1: 0}, "cell_unreadable", set()),
        ("forced_v", {1: 3.3}, "cell_unreadable", set()),
    ],
)
def test_a_fault_opens_its_relays_with_no_network_until_it_has_passed(rig, name, value, fault, still_closed):
    healthy = getattr(rig, name)
    setattr(rig, name, value)
    assert rig.run(1.25) == still_closed
    assert fault in rig.waiting[-1]["faults"]
    setattr(rig, name, healthy)
    assert rig.run(8) == still_closed
    assert rig.run(55) == BOTH


def test_a_saturated_tap_gives_no_false_voltage_and_no_chatter(rig):
    rig.cells_v = [4.1, 4.1, 4.6]
    rig.run(2)
    assert (rig.waiting[-1]["cells_v"][2], rig.waiting[-1]["pack_v"]) == (None, None)
    rig.cells_v = [4.1, 4.1, 4.15]
    assert rig.run(30) == {"discharge"}


def test_one_wild_sample_moves_nothing_and_a_hovering_cell_opens_the_relay_once(rig):
    rig.level_history.clear()
    rig.cells_v[0] = 4.41
    rig.run(0.1)
    rig.cells_v[0] = 4.19
    assert rig.run(2) == BOTH
    for cell_v in [4.21, 4.19] * 100:
        rig.cells_v[0] = cell_v
        rig.run(0.1)
    assert rig.level_history == [(26, 0)]


@pytest.mark.parametrize("closed_level", [0, 1])
def test_a_relay_never_closes_on_a_pack_that_is_bad_from_the_start(make_rig, closed_level):
    rig = make_rig(relay_closed_level=closed_level)
    rig.cells_v[0] = 4.3
    assert rig.run(0.1) == set()
    assert rig.run(20) == {"discharge"}
    assert (26, closed_level) not in rig.level_history


def test_a_hung_network_delays_no_protection_and_a_crash_opens_both_relays(rig, monkeypatch):
    hung, released, seen = threading.Event(), threading.Event(), {}

    def hang():
        hung.set()
        released.wait()
        raise SystemExit

    def feed(_watchdog):
        assert hung.wait(20)
        seen[len(seen)] = rig.closed
        if len(seen) == 8:
            rig.cells_v[0] = 4.3
        if len(seen) == 13:
            rig.cells_v = None  # which the converter fails on

    rig.wifi_asked = hang
    monkeypatch.setattr(sys.modules["machine"].WDT, "feed", feed)
    monkeypatch.setitem(sys.modules, "bms.start", rig.start)
    monkeypatch.setattr(_thread, "stack_size", lambda _size: None)  # too small for CPython
    try:
        with pytest.raises(TypeError):
            runpy.run_path("main.py")
    finally:
        released.set()
    assert (seen[0], seen[7], seen[12], rig.closed) == (set(), BOTH, {"discharge"}, set())
    assert rig.watchdog_ms == 5000


def test_commands_need_the_time_expire_to_the_second_and_act_once(rig):
    assert command(rig, "no clock", False)
    rig.node.clock.set(NOW_S * 1000)
    assert command(rig, "late", False, NOW_S - 1)
    assert not command(rig, "open", False, NOW_S + 2)
    assert command(rig, "close", True)
    assert command(rig, "open", False)
    rig.sleep_ms(4 * 86_400_000)
    assert command(rig, "stale clock", False, 2 * NOW_S)


def test_a_command_cannot_close_against_a_protection_and_an_opening_outlasts_a_restart(rig):
    rig.node.clock.set(NOW_S * 1000)
    assert not command(rig, "open", False)
    rig.temperature_c = 50
    rig.run(2)
    assert not command(rig, "close", True)
    rig.temperature_c = 25
    assert rig.run(20) == {"discharge"}
    rig.power_on()
    assert rig.run(5) == {"discharge"}


@pytest.mark.parametrize(
    "payload", [b"", b"\xff", b"[]", b"[" * 4000, b'{"id": 1, "relay": "charge", "closed": 0, "expires": 9999999999}']
)
def test_a_malformed_command_does_nothing(rig, payload):
    rig.node.clock.set(NOW_S * 1000)
    rig.node.offer(payload)
    assert rig.run(1) == BOTH


def test_a_full_buffer_drops_the_oldest_and_says_how_many(make_rig):
    rig = make_rig(buffer_readings=5)
    rig.run(85)
    assert [reading["seq"] for reading in rig.waiting] == [4, 5, 6, 7, 8]
    rig.node.backlog.confirm(0, 6)
    rig.run(20)
    assert [reading["faults"] for reading in rig.waiting] == [[], [], ["buffer full: 4 readings dropped"], []]


def test_the_time_is_right_after_the_wrap_of_2036(rig):
    with time_server(lambda: 2_200_000_000.25) as server:
        assert rig.modules["bms.clock"].ask_time_ms("127.0.0.1", server.port) == 2_200_000_000_250


def test_readings_are_sent_until_their_receipt_and_old_ones_wait_for_a_date(make_rig, any_broker, wait_for):
    with receiving(any_broker) as server, time_server() as ntp:
        ntp.stratum = 0
        rig = make_rig(device_id=DEVICE, key=server.key, broker_port=any_broker.port, time_port=ntp.port)
        retained = json.dumps({"id": "old", "relay": "charge", "closed": False, "expires": time.time() + 600})
        server.publish(f"bms/{DEVICE}/down/command", retained, retain=True)
        rig.run(22)
        (fresh,) = wait_for(lambda: rig.uplink.step() and server.readings)
        assert (fresh["seq"], fresh["faults"], "ts" in fresh) == (2, ["clock_not_set"], False)
        ntp.stratum = 2
        rig.sleep_ms(30_000)
        wait_for(lambda: rig.uplink.step() and len(server.readings) == 4)
        assert all("ts" in reading for reading in server.readings[1:])
        server.tell("stored", boot=fresh["boot"] + 1, ranges=[[0, 2]])
        server.tell("stored", padding="x" * 10_000)
        server.tell("stored", boot=fresh["boot"], ranges=[[0, 0], [2, 2]])
        wait_for(lambda: rig.uplink.step() and len(rig.waiting) == 1)
        for _ in range(2):
            rig.sleep_ms(20_000)
            assert rig.uplink.step()
        assert wait_for(lambda: server.readings[4:])[0]["seq"] == 1
        assert rig.run(1) == BOTH  # the retained command was not taken
        rig.uplink.disconnect()
        wait_for(lambda: server.statuses == [b"online", b"offline"])


def test_the_command_writes_files_that_compile_and_hold_the_settings(tmp_path):
    password = 'it\'s \\1 "é"  # not a comment\n'
    options = "--device shed --key k3y --mqtt-url mqtt://127.0.0.1:1884 --chemistry lfp --cells 4 --divider-kohm 100 36"
    arguments = ["esp32", str(tmp_path), *options.split(), "--wifi-name", "barn", "--wifi-password", password]
    result = CliRunner().invoke(app, arguments)
    assert "a full pack puts 3.86 V" in result.stderr
    settings = runpy.run_path(tmp_path / "bms/settings.py")["Settings"]
    assert (settings.wifi_password, settings.key, settings.broker_port) == (password, "k3y", 1884)
    assert (settings.cell_over_v[0], settings.dividers_kohm) == (3.65, ((100, 36),) * 4)
    files = list(tmp_path.rglob("*.py"))
    assert {"main.py", "start.py"} < {path.name for path in files}
    for path in files:
        subprocess.run([sys.executable, "-m", "mpy_cross", path], check=True)
        assert path.with_suffix(".mpy").exists()
    with pytest.raises(PackwatchError, match="is not empty"):
        CliRunner().invoke(app, arguments, catch_exceptions=False)
