import json

import pytest

from tests.support.bench import cell, reading


def relays(charge=True, discharge=True):
    return {"relays": {"charge": charge, "discharge": discharge}}


def sent(bench):
    """The commands published since the last call."""
    published, bench.published = bench.published, []
    return [(command["relay"], command["closed"]) for _, payload in published for command in [json.loads(payload)]]


def command(bench, relay, closed, **more):
    return bench.api.post("/devices/shed/commands", json={"relay": relay, "closed": closed} | more)


def state(bench, response):
    return bench.get(f"/commands/{response.json()['id']}")["state"]


def nmc(volts, **relay_states):
    return {"cells_v": [volts] * 4, "current_a": 0} | relays(**relay_states)


@pytest.fixture
def manual(bench):
    bench.enrol(control="manual")
    bench.play((3, relays()))
    return bench


@pytest.fixture
def automatic(bench):
    bench.enrol(control="automatic", chemistry="nmc")
    bench.play((3, nmc(3.8)))
    return bench


def test_control_is_off_by_default_and_a_viewer_cannot_command(bench):
    bench.enrol()
    bench.play((3, cell(1, 3.9) | relays()))
    response = command(bench, "charge", False)
    assert (response.status_code, "control is off" in response.json()["detail"], sent(bench)) == (409, True, [])
    assert (
        bench.client("viewer").post("/devices/shed/commands", json={"relay": "charge", "closed": False}).status_code
        == 403
    )


def test_a_command_is_confirmed_only_by_the_node_s_report_and_audited(manual):
    response = command(manual, "charge", False, reason="Cable work")
    assert (response.status_code, state(manual, response)) == (202, "pending")
    manual.work()
    ((topic, payload),) = manual.published
    expected = {"id": response.json()["id"], "relay": "charge", "closed": False, "expires": manual.now_s + 30}
    assert (topic, json.loads(payload)) == ("bms/shed/down/command", expected)
    manual.play(relays())
    charge = manual.get("/devices/shed/relays")["charge"]
    assert (state(manual, response), charge["reported"], charge["wanted"]) == ("sent", True, False)
    manual.play(relays(charge=False))
    assert state(manual, response) == "confirmed"
    (entry,) = manual.items("/audit", action="relay.")
    assert (entry["actor"], entry["detail"]["reason"]) == ("token:admin", "Cable work")


def test_a_backlog_of_old_readings_confirms_nothing(manual):
    manual.wait(3600)
    response = command(manual, "charge", False)
    manual.work()
    manual.wait(1)
    manual.deliver(reading(100, **relays(charge=False)))
    manual.work()
    assert state(manual, response) == "sent"


def test_a_newer_command_supersedes_and_an_unsent_one_expires_unsent(manual):
    first, second = command(manual, "charge", False), command(manual, "charge", True)
    manual.worker.run_pass(manual.now, can_send=False)
    manual.wait(30)
    manual.work()
    assert (state(manual, first), state(manual, second), sent(manual)) == ("superseded", "expired", [])
    assert manual.alarms(kind="relay_not_obeying") == []


def test_a_relay_that_does_not_obey_is_an_alarm_until_it_does(manual):
    response = command(manual, "discharge", False)
    manual.play((7, relays()))
    assert (state(manual, response), set(sent(manual))) == ("expired", {("discharge", False)})
    assert manual.alarms("kind", "subject", "severity", state="active") == [
        ("relay_not_obeying", "discharge", "critical")
    ]
    manual.play(relays(discharge=False) | {"current_a": 0})
    assert manual.alarms(state="active") == []


def test_a_protection_forbids_closing_its_relay_even_when_shelved(manual):
    manual.play((3, {"cells_v": [3.9] * 4} | relays(charge=False)))
    ((alarm,),) = manual.alarms("id")
    manual.api.post(f"/alarms/{alarm}/shelve", json={"duration_s": 600})
    refusal = command(manual, "charge", True)
    assert (refusal.status_code, "3.900 V" in refusal.json()["detail"], sent(manual)) == (409, True, [])
    assert command(manual, "charge", False).status_code == command(manual, "discharge", True).status_code == 202


@pytest.mark.parametrize(
    ("fields", "opened"),
    [
        ({"cells_v": [3.8, 3.8, 3.8, 4.4]}, {"charge"}),
        ({"cells_v": [3.8, 3.8, 3.8, 2.5]}, {"discharge"}),
        ({"current_a": 250, "cells_v": [3.95] * 4}, {"charge"}),
        ({"temps_c": [65]}, {"charge", "discharge"}),
    ],
)
def test_automatic_control_opens_the_right_relay_on_a_critical_alarm(automatic, fields, opened):
    automatic.play((4, nmc(3.8) | fields))
    assert set(sent(automatic)) == {(relay, False) for relay in opened}
    assert {entry["actor"] for entry in automatic.items("/audit", action="relay.")} == {"system:automatic-control"}


def test_a_value_that_hovers_at_a_critical_limit_causes_no_chatter(automatic):
    closed = True
    for volts in (4.279, 4.281) * 10:
        automatic.play(nmc(3.8, charge=closed) | {"cells_v": [3.8, 3.8, 3.8, volts]}, step_s=60)
        closed = closed and not automatic.published
    assert sent(automatic) == [("charge", False)]


def test_a_manual_command_overrides_automatic_control_for_its_time(automatic):
    command(automatic, "discharge", False, override_s=600)
    automatic.work()
    automatic.play((9, nmc(3.8, discharge=False)), step_s=60)
    assert sent(automatic) == [("discharge", False)]
    assert automatic.get("/devices/shed/relays")["discharge"]["override_until"]
    automatic.play(nmc(3.8, discharge=False), step_s=60)
    assert sent(automatic) == [("discharge", True)]


def test_on_stale_data_automatic_control_sends_nothing_and_says_so(automatic):
    automatic.wait(3600)
    automatic.deliver([reading(second, **nmc(4.4)) for second in range(100, 200)])
    automatic.listen()
    automatic.work()
    assert sent(automatic) == []
    assert {"stale_data", "cell_over_voltage"} <= {kind for (kind,) in automatic.alarms("kind", state="active")}
    automatic.play(nmc(4.4))
    assert sent(automatic) == [("charge", False)]
    assert automatic.alarms(kind="stale_data", state="active") == []


def test_a_recomputation_moves_no_relay(automatic):
    automatic.api.patch("/devices/shed", json={"voltage_scale": 1.1})
    automatic.work()
    assert automatic.get("/devices/shed")["soc_pct"] > 95
    assert sent(automatic) == []
