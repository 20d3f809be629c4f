"""A small installation of simulated packs, with something of each kind that a user can store."""

import json
from dataclasses import replace

from msgspec import structs

from packwatch.devices.profile import dump_profile
from packwatch.devices.simulator import PackSpec, SimulatedPack, Vehicle, simulate
from packwatch.server.estimation.classic.pulse_test import fit_one_rc
from packwatch.server.estimation.fitting.profiles import fit_profile
from packwatch.server.estimation.methods import DEFAULT_METHOD, METHODS
from packwatch.server.estimation.voltage.fitting import compensate, fit_reference
from packwatch.server.ingest.directory import space_of
from packwatch.server.ingest.message_queue import Message
from packwatch.server.learning.job import fit_due_devices
from tests.support import cells
from tests.support.bench import cell
from tests.support.firmware import sensors
from tests.support.wear import DAY_S, DEEP

PASSWORD = "only-for-this-test"
CLOSED = {"relays": {"charge": True, "discharge": True}}


def full_profile():
    """With every optional section. They are fitted to different cells, since only their form matters here."""
    history = simulate(PackSpec(chemistry="nmc", cells=4, period_s=10, load=Vehicle()), 3).series
    discharge = cells.driven([(3500, -1)], 99, step_s=10)
    pulse_test = cells.driven([(600, 0), (360, -1)] * 8 + [(600, 0)], 90)
    curve = compensate([discharge], fit_reference([discharge], cells.ideal(), 1.0, 1), 1).profile.voltage_curve
    network = cells.flat_with_network().pulse_network
    profile = structs.replace(
        fit_profile([history], "nmc", 100, 4),
        one_rc=fit_one_rc([pulse_test], cells.ideal(), 1.0, 1),
        voltage_curve=curve,
        pulse_network=structs.replace(network, members=network.members[:1]),
    )
    assert None not in structs.astuple(profile)
    return dump_profile(profile)


def fill(bench, profile):
    """Returns the keys of the devices that have a login."""
    post(bench, "/users", name="viewer", role="viewer", password=PASSWORD)
    post(bench, "/channels", name="hook", url="json://127.0.0.1:9/", enabled=False)
    bench.api.put("/alarm-rules/over_temperature?site=Depot", json={"warning": 15}).raise_for_status()
    devices = [house(bench), cart(bench, profile), *rack(bench), *van(bench), shed(bench)]
    bench.wait(3600)
    bench.work()
    return {device["id"]: device["api_key"] for device in devices if device["api_key"]}


def post(bench, path, **body):
    response = bench.api.post(path, json=body)
    assert response.is_success, response.text


def hear(bench, messages):
    bench.ingest.store(bench.db, [Message(topic, payload, bench.now_s) for topic, payload in messages], bench.now)
    bench.wait(8)
    bench.ingest.store(bench.db, [], bench.now)
    bench.work()


def house(bench):
    """A worn pack with events, an applied fit, measurements, a finished capacity test and one that is under way."""
    device = bench.enrol(
        "house", chemistry="nmc", condition="used", empty_v=3.0, full_v=4.2, site="Home", simulated=True
    )
    pack = SimulatedPack(replace(DEEP, chemistry="nmc", start_s=bench.now_s, period_s=300, health_pct=80))
    bench.simulate(pack, 0.1 * DAY_S, "house")
    post(bench, "/devices/house/events", kind="pack_replaced", capacity_ah=105, condition="used")
    bench.simulate(pack, 0.1 * DAY_S, "house")
    post(bench, "/devices/house/events", kind="cell_replaced", cell=2)
    post(bench, "/devices/house/events", kind="sensor_changed")
    bench.simulate(pack, 0.1 * DAY_S, "house")
    post(bench, "/devices/house/capacity-tests")
    bench.simulate(pack, 4 * DAY_S, "house")
    bench.wait(60)
    fit_due_devices(bench.engine, lambda: bench.now)
    post(bench, "/devices/house/events", kind="capacity_measured", capacity_ah=79, capacity_sigma_ah=2)
    post(bench, "/devices/house/events", kind="note", note="Terminals tightened at 8 °C")
    post(bench, "/devices/house/capacity-tests")
    bench.simulate(pack, 0.5 * DAY_S, "house")
    fits, tests = (bench.items(f"/devices/house/{name}") for name in ("fits", "capacity-tests"))
    assert [fit["state"] for fit in fits] == ["applied"], bench.get("/devices/house/learning")
    assert [test["ended_at"] is None for test in tests] == [True, False] and tests[1]["step"] == "done", tests
    return device


def cart(bench, profile):
    """A pack with a profile of its own, the states of all methods, and a command."""
    others = sorted({*METHODS} - {DEFAULT_METHOD})
    device = bench.enrol(
        "cart",
        chemistry="nmc",
        site="Depot",
        control="manual",
        profile=profile.decode(),
        compare=others,
        simulated=True,
    )
    spec = PackSpec(chemistry="nmc", cells=4, start_s=bench.now_s, period_s=300, load=Vehicle())
    bench.simulate(SimulatedPack(spec), 12 * 3600, "cart")
    post(bench, "/devices/cart/commands", relay="charge", closed=False)
    return device


def rack(bench):
    """A bank of two packs on one ESPHome node."""
    first = bench.enrol("rack-1", cells=2, format="esphome", format_options={"entity_prefix": "bms1"})
    second = bench.enrol("rack-2", cells=2, node="rack-1", format_options={"entity_prefix": "bms2"})
    post(bench, "/banks", id="rack", name="Rack", devices=["rack-1", "rack-2"])
    for step in range(5):
        report_rack(bench, step)
    return first, second


def report_rack(bench, step):
    values = {"cell_voltage_1": 3.3 - step / 1000, "cell_voltage_2": 3.29, "current": -4}
    messages = [*sensors("bms1_", **values), *sensors("bms2_", **values)]
    hear(bench, [(f"rack-1/{topic.partition('/')[2]}", payload) for topic, payload in messages])


def van(bench):
    """A mapped pack on another broker, which gives only its extreme cells and takes its current from a shunt."""
    post(bench, "/brokers", id="gx", host="127.0.0.1", port=9, username="reader", password=PASSWORD)
    shunt = bench.enrol("van-shunt", current_wrap_a=655.36)
    fields = {name: {"topic": "tele", "path": f"bms.{name}"} for name in ("pack_v", "cell_min_v", "cell_max_v")}
    device = bench.enrol("van", format="mapped", format_options={"fields": fields}, topic_prefix="van", broker="gx")
    bench.api.patch("/devices/van", json={"current_from": "van-shunt"}).raise_for_status()
    for step in range(5):
        report_van(bench, step)
    assert bench.items("/devices/van/readings")[-1]["current_a"] < -4.9
    return shunt, device


def report_van(bench, step):
    bench.play({"cells_v": None, "pack_v": 13.1, "current_a": 650.36}, device="van-shunt")
    values = {"pack_v": 13.1 - step / 100, "cell_min_v": 3.26, "cell_max_v": 3.28}
    hear(bench, [(space_of("gx") + "van/tele", json.dumps({"bms": values}).encode())])


def shed(bench):
    """A described installation under automatic control, with a flapping alarm."""
    described = {"probe_names": ["Cells", "Case"], "ignored_probes": [2], "ignored_faults": ["Balancing"]}
    described |= {"has_heater": True, "heater_a": 4, "sleep_s": 7200}
    device = bench.enrol("shed", control="automatic", initial_soc_pct=93, **described)
    for _ in range(3):
        bench.play((4, CLOSED | cell(1, 3.66)), (4, CLOSED))
    bench.play((4, CLOSED | cell(1, 3.66)))
    assert ("cell_over_voltage", 3) in bench.alarms("kind", "returns", device="shed", state="active")
    return device
