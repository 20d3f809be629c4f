"""From a node's log, through a real server, to the REST API."""

import re
import subprocess

import numpy as np
import pytest

from packwatch.devices.simulator import PackSpec, Vehicle, simulate
from tests.support.server import PACKWATCH, clean_environment
from tests.support.tools import shared_data, wait_for


def packwatch(*arguments):
    done = subprocess.run([*PACKWATCH, *map(str, arguments)], env=clean_environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def column(api, path, name):
    return np.array([item[name] for item in api.items(path)])


def check_replay(server, log, capacity_ah, cells, folder):
    rows = np.genfromtxt(log, delimiter=",", names=True)
    with server.api() as api:
        new = {"id": "pack", "chemistry": "nmc", "cells": cells, "capacity_ah": capacity_ah}
        key = api.post("/devices", json=new).raise_for_status().json()["api_key"]
        packwatch("replay", log, "--device", "pack", "--key", key, "--mqtt-url", server.mqtt_url)
        assert column(api, "/devices/pack/readings", "seq").tolist() == list(range(len(rows)))
        wait_for(lambda: (device := api.get("/devices/pack").json())["estimated_at"] == device["latest"]["ts"])
        live = {name: column(api, "/devices/pack/estimates", name) for name in ("soc_pct", "soc_sigma_pct")}
    assert np.sqrt(np.nanmean((live["soc_pct"] - 100 * rows["soc_ref"]) ** 2)) < 2
    packwatch("estimate", log, "--profile", "nmc", "--capacity-ah", capacity_ah, "--out-dir", folder / "out")
    offline = np.genfromtxt(next((folder / "out").iterdir()), delimiter=",", names=True)
    for name, values in live.items():
        assert values == pytest.approx(offline[name], abs=1e-3)


def test_a_measured_log_is_stored_once_and_estimated_as_offline(make_server, tmp_path):
    log = shared_data("lg-18650hg2/us06_25C.csv.gz")
    check_replay(make_server().start(), log, 2.7807, 1, tmp_path)


def test_a_simulated_log_is_stored_once_and_estimated_as_offline_on_mosquitto(make_server, mosquitto_process, tmp_path):
    spec = PackSpec(chemistry="nmc", cells=4, capacity_ah=60, period_s=5, initial_soc_pct=100, load=Vehicle())
    series = simulate(spec, 0.75).series
    names = ["time_s", "current_a", "temperature_c", "soc_ref"]
    table = np.column_stack([*(getattr(series, name) for name in names), series.cells_v])
    header = ",".join([*names, *(f"cell_{cell}_v" for cell in (1, 2, 3, 4))])
    np.savetxt(tmp_path / "drive.csv", table, "%.12g", ",", header=header, comments="")
    check_replay(make_server(mosquitto_process.environment).start(), tmp_path / "drive.csv", 60, 4, tmp_path)


def test_the_demo_prints_a_login_and_shows_a_live_simulated_fleet_with_history(make_server):
    demo = make_server(command="demo").start()
    assert re.search(r"user: +demo\n +password: \w{12}\n", demo.output)
    with demo.api() as api:

        def estimated_fleet():
            devices = api.get("/devices").json()["items"]
            latest = [device["estimated_at"] or "" for device in devices]
            return min(latest) > devices[0]["created_at"] and devices

        devices = wait_for(estimated_fleet, 180)
        assert all(device["simulated"] and 0 <= device["soc_pct"] <= 100 for device in devices)
        times_s = api.get("/devices/house/chart", params={"start": "2020-01-01T00:00:00Z", "points": 5000}).json()[
            "time_s"
        ]
        assert times_s[-1] - times_s[0] > 5 * 86400
