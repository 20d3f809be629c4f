"""What every method but the default, which has a suite of its own, promises its callers."""

import subprocess
import sys
from dataclasses import replace

import msgspec
import numpy as np
import pytest

from packwatch.devices.errors import PackwatchError
from packwatch.devices.presets import CHEMISTRIES, preset
from packwatch.devices.series import Series
from packwatch.devices.simulator import PackSpec, Vehicle, simulate
from packwatch.server.estimation.method import OUTPUTS, Pack
from packwatch.server.estimation.methods import DEFAULT_METHOD, METHODS, method_class
from packwatch.server.estimation.pipeline import estimate_series
from tests.support.cells import PULSE, flat_with_network, pulsed, run

NAMES = [name for name in METHODS if name != DEFAULT_METHOD]
each_method = pytest.mark.parametrize("name", NAMES)


def with_network(chemistry):
    return msgspec.structs.replace(preset(chemistry), pulse_network=flat_with_network().pulse_network)


def hostile(seed, columns):
    """Sound pulses and rests, then zero steps, gaps of days, wild values and holes."""
    rng = np.random.default_rng(seed)
    calm, rows = pulsed(50, [*PULSE, (1000, 0), *PULSE]), 600
    steps_s = rng.choice([0, 0.001, 0.1, 1, 7.3, 300, 901, 3e5], rows)

    def column(start, low, high):
        wild = rng.uniform(low, high, rows) * rng.choice([1, 1, 1, 1, 0, np.nan], rows)
        return np.append(start, wild)

    return Series.of(
        np.append(calm.time_s, calm.time_s[-1] + np.cumsum(steps_s)),
        current_a=column(calm.current_a, -20, 20),
        pack_v=column(3 * calm.pack_v, 1, 15),
        cells_v=np.column_stack([column(calm.pack_v + 1e-4 * cell, 0.1, 5) for cell in range(3)])[:, :columns],
        temperature_c=column(calm.temperature_c, -60, 90),
    )


@each_method
@pytest.mark.parametrize("columns", [0, 3])
def test_any_readings_with_any_preset_give_finite_estimates_in_range(name, columns):
    for seed, chemistry in enumerate(CHEMISTRIES):
        _, soc_pct, sigma_pct = run(name, hostile(seed, columns), with_network(chemistry), cells=3)
        assert ((soc_pct >= 0) & (soc_pct <= 100) & (sigma_pct > 0) & (sigma_pct < 60)).all()


@each_method
@pytest.mark.parametrize("columns", [0, 3])
def test_batches_state_copies_and_the_epoch_change_no_bit(name, columns):
    series, pack = hostile(1, columns), Pack(flat_with_network(), 1.0, 3)
    whole, pieces = np.empty((2, len(series), OUTPUTS))
    method_class(name)(pack).advance(series, 0, len(series), whole)
    shifted, state, start = replace(series, time_s=series.time_s + 1_797_749_940.123), None, 0
    for stop in [*np.sort(np.random.default_rng(0).integers(len(series), size=400)).tolist(), len(series)]:
        method = method_class(name)(pack, state)
        method.advance(shifted, start, stop, pieces)
        state, start = np.frombuffer(method.state.tobytes()), stop
    np.testing.assert_array_equal(pieces, whole)


@each_method
def test_a_given_start_is_honoured_and_no_readings_claim_nothing(name):
    _, soc_pct, sigma_pct = run(name, pulsed(50), flat_with_network(), initial_soc_pct=20)
    assert soc_pct[0] == pytest.approx(20, abs=0.1)
    _, soc_pct, sigma_pct = run(name, Series.of([0, 1, 2]), flat_with_network())
    assert (soc_pct == 50).all() and (sigma_pct >= 25).all()


@each_method
def test_a_state_of_the_wrong_size_is_refused(name):
    with pytest.raises(PackwatchError, match="saved state"):
        method_class(name)(Pack(flat_with_network(), 1.0, 3), np.zeros(2))


@each_method
@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_the_error_bar_covers_the_truth_on_a_pack_known_only_by_its_preset(name, chemistry):
    series = simulate(PackSpec(chemistry=chemistry, cells=4, load=Vehicle(), period_s=10), 3).series
    out = estimate_series(series, Pack(with_network(chemistry), 100, 4), name)
    assert np.mean(abs(out[:, 0] - 100 * series.soc_ref) <= 2 * out[:, 1]) >= 0.85


def test_importing_the_methods_loads_neither_scipy_s_solvers_nor_scikit_learn():
    # Numba itself imports the bare scipy package, to check its version.
    code = (
        "import sys; from packwatch.server.estimation.methods import method_class;"
        f"[method_class(name) for name in {NAMES}];"
        "assert not {'sklearn', 'scipy.optimize', 'scipy.signal'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
