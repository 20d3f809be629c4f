from dataclasses import replace

import msgspec
import numpy as np
import pytest

from packwatch.devices.errors import PackwatchError
from packwatch.devices.simulator import (
    PERFECT_SENSORS,
    CurrentProfile,
    Fault,
    FaultKind,
    PackSpec,
    SimulatedPack,
    Solar,
    Vehicle,
    simulate,
)

HOUR_S, DAY_S = 3600, 86400


def steady(current_a, **settings):
    return PackSpec(**{"cells": 4, "load": CurrentProfile([1], [current_a], repeat=True)} | settings)


def readings(spec, duration_s):
    return SimulatedPack(spec).advance(spec.start_s + duration_s)


@pytest.mark.parametrize("load", [Solar(), Vehicle()], ids=["solar", "vehicle"])
def test_one_spec_gives_one_history_however_it_is_stepped(load):
    faults = tuple(Fault(kind, 9 * HOUR_S + 900 * n, duration_s=600, cell=2) for n, kind in enumerate(FaultKind))
    spec = PackSpec(cells=4, seed=3, period_s=60, load=load, faults=faults)
    pack = SimulatedPack(spec)
    stepped = [r for t in np.linspace(0, 1.5 * DAY_S, 700) for r in pack.advance(spec.start_s + t)]
    assert msgspec.json.encode(stepped) == msgspec.json.encode(readings(spec, 1.5 * DAY_S))
    assert readings(replace(spec, seed=4), 600) != readings(spec, 600)


def test_the_true_soc_is_what_the_limiting_cells_allow():
    spec = steady(-20, capacity_spread_pct=5, imbalance_pct=2, health_pct=85, self_discharge_pct_per_month=0)
    pack = SimulatedPack(spec)
    run = pack.run(spec.start_s + HOUR_S)
    held_ah = run.true_cells_soc * pack.true_cells_capacity_ah
    out_ah, in_ah = held_ah.min(axis=1), (pack.true_cells_capacity_ah - held_ah).min(axis=1)
    np.testing.assert_allclose(run.series.soc_ref, out_ah / (out_ah + in_ah))
    assert pack.true_cells_capacity_ah.mean() == pytest.approx(85)
    assert pack.true_soc_pct == pytest.approx(60 - 100 * 20 / run.true_capacity_ah[-1])


@pytest.mark.parametrize(("chemistry", "under_v", "over_v"), [("lfp", 2.5, 3.65), ("nmc", 2.8, 4.25)])
def test_the_bms_stops_a_forced_current_at_the_first_cell_s_limit(chemistry, under_v, over_v):
    down, up = (simulate(steady(current_a, chemistry=chemistry, period_s=1), 0.2) for current_a in (-30, 30))
    assert down.true_cells_v.min() == pytest.approx(under_v, abs=0.02)
    assert up.true_cells_v.max() == pytest.approx(over_v, abs=0.01)
    assert (down.relays_closed[-1].tolist(), up.relays_closed[-1].tolist()) == ([True, False], [False, True])
    assert down.series.soc_ref[-1] < 0.03 < 0.96 < up.series.soc_ref[-1]
    assert readings(steady(30, chemistry=chemistry), 4 * HOUR_S)[-1].faults == ["cell_over_voltage"]


def test_cold_and_age_deepen_the_sag_and_current_warms_the_pack():
    new, cold, old = (simulate(steady(-100, **s), 0.01) for s in ({}, {"ambient_c": 0}, {"health_pct": 80}))
    assert cold.true_cells_v[0].mean() < old.true_cells_v[0].mean() - 0.02 < new.true_cells_v[0].mean() - 0.04
    assert new.true_temperature_c[-1] > new.true_temperature_c[0] + 2


def test_lfp_rests_higher_after_a_charge_than_after_a_discharge():
    runs = [
        simulate(PackSpec(cells=1, initial_soc_pct=50 - amps, load=CurrentProfile([HOUR_S], [amps])), 0.3)
        for amps in (20, -20)
    ]
    assert 0.02 < runs[0].true_cells_v[-1, 0] - runs[1].true_cells_v[-1, 0] < 0.05


def test_a_charger_tails_off_at_full_only_on_the_planned_days():
    run = simulate(PackSpec(load=Solar(full_every_days=7)), 15)
    peaks = run.series.soc_ref.reshape(15, -1).max(axis=1)
    assert np.flatnonzero(peaks > 0.99).tolist() == [0, 7, 14]
    assert peaks[[4, 5, 6, 11, 12, 13]].max() < 0.851
    held = abs(run.true_cells_v.mean(axis=1) - 3.5) < 0.001
    assert run.true_current_a[held].min() < 2 < run.true_current_a[held].max()
    assert not run.trips.any()


def test_balancing_wins_back_usable_capacity_and_cycling_costs_some():
    spec = PackSpec(imbalance_pct=1, load=Solar(cloudiness=0))
    balanced, left = (simulate(replace(spec, balance_c=rate_c), 20) for rate_c in (0.003, 0))
    assert balanced.true_capacity_ah[-1] > left.true_capacity_ah[-1] + 0.5
    faded = simulate(replace(spec, balance_c=0, fade_pct_per_cycle=0.5), 20)
    assert faded.true_capacity_ah[-1] < left.true_capacity_ah[-1] - 2


@pytest.mark.parametrize(
    ("faults", "reported_closed", "current_a"),
    [((), False, 0), ((FaultKind.STUCK_RELAY,), True, -10), ((FaultKind.WELDED_RELAY,), False, -10)],
)
def test_a_relay_obeys_unless_it_is_stuck_or_welded(faults, reported_closed, current_a):
    pack = SimulatedPack(
        steady(-10, sensors=PERFECT_SENSORS, faults=tuple(Fault(k, relay="discharge") for k in faults))
    )
    pack.set_relay("discharge", closed=False)
    (reading,) = pack.advance(pack.time_s + 30)
    assert (reading.relays.discharge, reading.current_a) == (reported_closed, pytest.approx(current_a))
    pack.set_relay("discharge", closed=True)
    assert pack.advance(pack.time_s + 30)[0].current_a == pytest.approx(-10)


def test_a_leak_drains_one_cell():
    healthy, leaky = (simulate(steady(0, faults=f), 2) for f in ((), (Fault(FaultKind.LEAK, DAY_S, size=2, cell=3),)))
    np.testing.assert_allclose(healthy.true_cells_soc[-1] - leaky.true_cells_soc[-1], [0, 0, 0.02, 0], atol=0.001)


def test_overheating_opens_both_relays():
    last = readings(steady(-5, faults=(Fault(FaultKind.OVERHEATING),)), 3 * HOUR_S)[-1]
    assert min(last.temps_c) > 60
    assert (last.relays.charge, last.relays.discharge, last.faults) == (False, False, ["over_temperature"])


SYMPTOMS = {
    FaultKind.HIGH_RESISTANCE: lambda bad, good: bad.cells_v[3] < good.cells_v[3] - 0.001,
    FaultKind.BMS_SOC_DRIFT: lambda bad, good: bad.soc_pct < good.soc_pct,
    FaultKind.DEAD_BAND: lambda bad, good: bad.current_a == 0,
    FaultKind.REVERSED_CURRENT: lambda bad, good: bad.current_a == -good.current_a,
    FaultKind.CURRENT_OFFSET: lambda bad, good: bad.current_a == pytest.approx(good.current_a + 0.4),
    FaultKind.SENTINEL_CELL: lambda bad, good: bad.cells_v == [*good.cells_v[:3], 65.535],
    FaultKind.SENTINEL_CURRENT: lambda bad, good: bad.current_a == 6553.5,
    FaultKind.SENTINEL_PROBE: lambda bad, good: bad.temps_c == [good.temps_c[0], -40],
    FaultKind.SENSE_WIRE: lambda bad, good: bad.cells_v[3] == 0 and bad.pack_v == good.pack_v,
    FaultKind.NOT_A_NUMBER: lambda bad, good: np.isnan([bad.current_a, bad.cells_v[3]]).all(),
    FaultKind.HOVERING: lambda bad, good: bad.cells_v[3] in (3.649, 3.651),
    FaultKind.FROZEN: lambda bad, good: bad.soc_pct > good.soc_pct + 20 and bad.ts == good.ts,
    FaultKind.MISSING_CELL: lambda bad, good: bad.cells_v == good.cells_v[:3],
    FaultKind.CLOCK_UNSET: lambda bad, good: bad.ts == DAY_S,
    FaultKind.CLOCK_IN_MS: lambda bad, good: bad.ts == good.ts * 1000,
}


@pytest.mark.parametrize("kind", SYMPTOMS)
def test_a_lasting_fault_shows_from_its_start(kind):
    good, bad = (readings(steady(-2, period_s=600, faults=f), DAY_S) for f in ((), (Fault(kind, HOUR_S, cell=4),)))
    assert bad[:5] == good[:5]
    assert SYMPTOMS[kind](bad[-1], good[-1])


@pytest.mark.parametrize("kind", [FaultKind.WILD_CELL, FaultKind.WILD_CURRENT, FaultKind.BMS_SOC_JUMP])
def test_a_momentary_fault_spoils_one_reading_each_time(kind):
    good, bad = (readings(steady(-2, faults=f), 600) for f in ((), (Fault(kind, 100, every_s=300),)))
    assert [row for row in range(20) if good[row] != bad[row]] == [3, 13]


@pytest.mark.parametrize(
    ("kind", "counts"),
    [(FaultKind.OFFLINE, [1, 0, 0, 1]), (FaultKind.BURST, [1, 0, 0, 3]), (FaultKind.DUPLICATES, [1, 2, 2, 1])],
)
def test_a_node_loses_holds_back_or_repeats_readings(kind, counts):
    pack = SimulatedPack(steady(0, faults=(Fault(kind, 60, duration_s=60),)))
    assert [len(pack.advance(pack.time_s + 30)) for _ in counts] == counts


def test_a_node_may_report_its_total_voltage_alone():
    (reading,) = readings(steady(-5, reports_cells=False, reports_current=False, probes=0), 30)
    assert (reading.cells_v, reading.current_a, reading.soc_pct, reading.temps_c) == (None,) * 4
    assert reading.pack_v == pytest.approx(13.2, abs=0.1)


def test_impossible_settings_are_refused():
    with pytest.raises(PackwatchError, match="cells that it has"):
        PackSpec(cells=4, faults=(Fault(FaultKind.LEAK, cell=5),))
