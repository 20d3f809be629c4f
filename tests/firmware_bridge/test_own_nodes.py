"""The ESP32 node and the serial bridge against one real server."""

import socket
import sqlite3
import time
from contextlib import closing
from datetime import datetime

import httpx
import pytest

from tests.support.esp32 import Rig, time_server
from tests.support.serial_board import SerialBoard, running_bridge
from tests.support.tools import wait_for


@pytest.fixture(scope="module")
def api(server):
    headers = {"Authorization": "Bearer " + server.run("token", "create", "nodes", "--role", "admin")}
    with httpx.Client(base_url=f"{server.url}/api/v1", headers=headers, timeout=60) as client:
        yield client


def enrol(api, device):
    new = {"id": device, "chemistry": "nmc", "cells": 3, "capacity_ah": 2, "control": "manual"}
    return api.post("/devices", json=new).raise_for_status().json()["api_key"]


def stored(api, device):
    return api.get(f"/devices/{device}/readings", params={"limit": 1000}).raise_for_status().json()["items"]


def open_charge_relay(api, device):
    """Returns a function that tells whether the command is confirmed."""
    sent = api.post(f"/devices/{device}/commands", json={"relay": "charge", "closed": False}).raise_for_status().json()
    return lambda: api.get(f"/commands/{sent['id']}").json()["state"] == "confirmed"


def unix_s(reading):
    return datetime.fromisoformat(reading["ts"]).timestamp()


def test_the_esp32_stores_each_reading_once_across_outages_and_obeys_a_command(server, api, tmp_path, monkeypatch):
    with time_server() as ntp:
        login = {"device_id": "esp", "key": enrol(api, "esp"), "broker_port": server.node_port}
        rig = Rig(tmp_path, monkeypatch, time_port=ntp.port, **login)
        rig.wifi_up = False
        assert not rig.uplink.step()
        rig.run(300)
        rig.wifi_up = True
        set_at_s = time.time()
        assert rig.uplink.step()
        wait_for(lambda: stored(api, "esp"))
        rig.uplink.disconnect()  # with the receipt unread, so those readings go twice
        assert len(rig.waiting) == 31
        wait_for(lambda: rig.uplink.step() and not rig.waiting)
        readings = stored(api, "esp")
        assert [reading["seq"] for reading in readings] == list(range(31))
        assert set_at_s - unix_s(readings[0]) == pytest.approx(300, abs=3)
        assert readings[-1]["cells_v"] == pytest.approx([3.7, 3.8, 3.9], abs=0.004)

        confirmed = open_charge_relay(api, "esp")
        wait_for(lambda: rig.uplink.step() and (rig.node.step() or confirmed()))
        assert rig.closed == {"discharge"}

        rig.uplink.disconnect()
        rig.power_on()
        rig.run(2)
        wait_for(lambda: rig.uplink.step() and len({reading["boot"] for reading in stored(api, "esp")}) == 2)
        rig.uplink.disconnect()


def test_the_bridge_loses_nothing_to_an_outage_a_kill_or_a_pulled_plug(server, api, tmp_path):
    key, board = enrol(api, "avr"), SerialBoard(tmp_path / "tty")

    def rows(numbers, charge=1):
        return b"".join(b"%d,3800,3900,-1500,%d\r\n" % (3700 + number, charge) for number in numbers)

    began_s = time.time()
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with running_bridge(board, "avr", key, f"mqtt://127.0.0.1:{deaf.getsockname()[1]}") as bridge:
            wait_for(lambda: f"waiting for {board.path}" in bridge.log())
            board.plug_in()
            wait_for(lambda: "9600 baud" in bridge.log())
            board.print(b"00,-1500,1\r\n\xff\0BMS 1.2\r\n" + rows([99]))
            header = b"cell_1_mv,cell_2_mv,cell_3_mv,current_ma,charge\r\n"
            board.print(header + rows(range(20)))
            wait_for(lambda: "the header is" in bridge.log())
            board.print(header.replace(b"current", b"Current"))  # a sign that it has got this far
            wait_for(lambda: "Current_ma" in bridge.log())
    killed_s = time.time()

    with running_bridge(board, "avr", key, server.mqtt_url) as bridge:
        wait_for(lambda: len(stored(api, "avr")) == 20)
        board.print(b"\n" + rows([20]) + b"37")
        wait_for(lambda: len(stored(api, "avr")) == 21)
    # Receipts are seconds apart, so that kill leaves a stored reading in the buffer, to be sent again.

    with running_bridge(board, "avr", key, server.mqtt_url) as bridge:
        wait_for(lambda: "connected to the broker" in bridge.log())
        board.unplug()
        wait_for(lambda: f"waiting for {board.path}" in bridge.log())
        board.plug_in()
        wait_for(lambda: bridge.log().count("9600 baud") == 2)
        confirmed = open_charge_relay(api, "avr")
        assert wait_for(lambda: board.heard) == b"charge=0\n"
        board.print(b"\n" + rows([21], charge=0))
        wait_for(confirmed)
        bridge.terminate()
        assert bridge.wait(30) == 0
    board.unplug()

    readings = stored(api, "avr")
    assert [(r["seq"], round(r["cells_v"][0] * 1000)) for r in readings] == [(n, 3700 + n) for n in range(22)]
    assert {reading["current_a"] for reading in readings} == {-1.5}
    assert began_s < unix_s(readings[0]) < unix_s(readings[19]) < killed_s
    with closing(sqlite3.connect(tmp_path / "buffer.sqlite")) as buffer:
        assert buffer.execute("SELECT count(*) FROM waiting WHERE seq < 20").fetchone() == (0,)
