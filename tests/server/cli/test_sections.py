import numpy as np
import pytest

from packwatch.devices.errors import PackwatchError
from packwatch.devices.presets import load_profile, preset
from tests.server.cli.test_offline import packwatch
from tests.support.cells import PULSE, driven

CELL = "--chemistry", "nmc", "--capacity-ah", 1


def saved(path, **columns):
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    return path


def discharge(path, gain):
    log = driven([(3600, -1)], 100, 10, preset("nmc"))
    return saved(path, time_s=log.time_s, voltage_v=gain * log.pack_v, soc_ref=log.soc_ref.clip(0, 1))


@pytest.fixture
def pulse_test(tmp_path):
    log = driven([*PULSE, (400, 0), (288, -1)] * 10, 90, profile=preset("nmc"))
    columns = {"time_s": log.time_s, "current_a": log.current_a, "voltage_v": log.pack_v, "soc_ref": log.soc_ref}
    return saved(tmp_path / "pulses.csv", **columns)


@pytest.mark.parametrize("shape", [(), ("--cubic",)])
def test_logs_without_current_give_a_curve_that_compensate_ports_to_another_device(tmp_path, shape):
    fleet, own = tmp_path / "fleet.json", tmp_path / "own.json"
    packwatch("fit", discharge(tmp_path / "a.csv", 1), *CELL, *shape, "--out", fleet)
    result = packwatch("compensate", discharge(tmp_path / "b.csv", 0.97), "--profile", fleet, "--out", own)
    curve = load_profile(str(own)).voltage_curve
    assert (curve.cubic is not None) == bool(shape)
    assert curve.compensators.pre == pytest.approx(1 / 0.97, abs=0.003)
    assert f"pre-compensator {curve.compensators.pre}" in result.stdout


def test_fit_and_fit_one_rc_store_the_parameters_of_a_pulse_test(pulse_test, tmp_path):
    packwatch("fit", pulse_test, *CELL, "--out", tmp_path / "a.json")
    packwatch("fit-one-rc", pulse_test, "--profile", "nmc", "--capacity-ah", 1, "--out", tmp_path / "b.json")
    for name in ("a.json", "b.json"):
        assert load_profile(str(tmp_path / name)).one_rc.series_ohm_ah[0][5] == pytest.approx(0.04, rel=0.15)


def test_a_trained_profile_serves_the_pulse_method(pulse_test, tmp_path):
    trained = tmp_path / "trained.json"
    options = "--profile", "nmc", "--capacity-ah", 1, "--duration-s", 180, "--out", trained
    assert "10 pulses of 180 s" in packwatch("train-pulse", pulse_test, *options).stdout
    packwatch(
        "estimate",
        pulse_test,
        "--profile",
        trained,
        "--method",
        "pulse",
        "--initial-soc-pct",
        40,
        "--out-dir",
        tmp_path / "out",
    )
    assert np.genfromtxt(tmp_path / "out/pulses.csv", delimiter=",", names=True)["soc_pct"][-1] == pytest.approx(
        10, abs=1
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compensate"], "no voltage-only curve"),
        (["fit-one-rc"], "--capacity-ah"),
        (["fit-one-rc", "--capacity-ah", 1], "no pulse test"),
        (["train-pulse", "--capacity-ah", 1], "no pulse"),
        (["train-pulse", "--capacity-ah", 1, "--duration-s", "nan"], "--duration-s"),
    ],
)
def test_what_is_missing_is_named_and_nothing_is_written(tmp_path, arguments, message):
    with pytest.raises(PackwatchError, match=message):
        packwatch(*arguments, discharge(tmp_path / "a.csv", 1), "--profile", "nmc", "--out", tmp_path / "out.json")
    assert not (tmp_path / "out.json").exists()
