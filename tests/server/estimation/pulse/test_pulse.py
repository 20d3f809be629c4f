import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from packwatch.devices.errors import PackwatchError
from packwatch.devices.profile import dump_profile, parse_profile
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pulse.pulses import find_pulses, usual_duration_s
from packwatch.server.estimation.pulse.training import train_network
from tests.support.cells import FLAT, PULSE, flat_with_network, pulsed, run

PACK = Pack(FLAT, 1.0, 1)


def test_pulses_are_found_after_rests_and_long_loads_are_left_out():
    log = pulsed(80, [*PULSE, (400, 0), (1080, -1), *PULSE, (400, 0)])
    assert usual_duration_s([log], 1.0) == 180
    assert [pulse.soc_pct for pulse in find_pulses(log, PACK, 180)] == pytest.approx([80, 50])


@pytest.mark.parametrize("soc_pct", [23, 52, 77])
def test_a_pulse_reanchors_the_count_where_the_rested_voltage_says_nothing(soc_pct, monkeypatch):
    profile = parse_profile(dump_profile(flat_with_network()))
    monkeypatch.setitem(sys.modules, "sklearn", None)
    method, estimates_pct, _ = run("pulse", pulsed(soc_pct), profile, initial_soc_pct=5)
    assert estimates_pct[-2] < 6
    assert estimates_pct[-1] == pytest.approx(soc_pct, abs=1)
    assert (method.report().pulses_matched, method.report().last_match_s) == (1, 580)


def with_hole(log):
    return replace(log, pack_v=np.where(log.time_s == 500, np.nan, log.pack_v))


@pytest.mark.parametrize(
    "log",
    [
        pulsed(50, [(400, 0), (60, -1), (60, 0), (60, 1)]),
        pulsed(50, [(100, 0), *PULSE[1:]]),
        pulsed(50, step_s=20),
        with_hole(pulsed(50)),
        replace(pulsed(50), temperature_c=np.full(291, -10.0)),
    ],
    ids=["another shape", "no rest", "coarse readings", "a hole", "an untrained temperature"],
)
def test_an_unfamiliar_pulse_leaves_the_count_alone(log):
    method, soc_pct, _ = run("pulse", log, flat_with_network(), initial_soc_pct=20)
    assert method.report().pulses_matched == 0
    np.testing.assert_array_equal(soc_pct, run("cc", log, FLAT, initial_soc_pct=20)[1])


def test_a_profile_without_a_network_is_refused():
    with pytest.raises(PackwatchError, match="train-pulse"):
        run("pulse", pulsed(50), FLAT)


def test_a_network_whose_layers_do_not_fit_is_refused():
    fields = json.loads(dump_profile(flat_with_network()))
    fields["pulse_network"]["members"][1]["second"][0].pop()
    with pytest.raises(PackwatchError, match="layers that fit together"):
        parse_profile(fields)


def test_training_says_what_it_lacks(monkeypatch):
    pulses = [find_pulses(pulsed(soc_pct), PACK, 180)[0] for soc_pct in range(10, 91, 10)]
    with pytest.raises(PackwatchError, match="have 3 at 3 steps"):
        train_network(pulses[:3], FLAT.ocv, 180)
    monkeypatch.setitem(sys.modules, "sklearn.neural_network", None)
    with pytest.raises(PackwatchError, match="`train` extra"):
        train_network(pulses, FLAT.ocv, 180)
