"""The work behind `packwatch compensate`, `fit-one-rc` and `train-pulse`."""

from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from packwatch.devices.errors import PackwatchError
from packwatch.devices.logs import LogOptions
from packwatch.devices.method_parameters import COMPENSATOR_RANGE, MAX_PULSE_S
from packwatch.devices.presets import load_profile
from packwatch.devices.profile import Profile
from packwatch.devices.series import Series
from packwatch.server.cli.log_jobs import make_profile
from packwatch.server.estimation.classic import pulse_test
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.pulse.pulses import find_pulses, usual_duration_s
from packwatch.server.estimation.pulse.training import train_network
from packwatch.server.estimation.voltage.fitting import compensate


def add_compensators(
    paths: Sequence[Path], options: LogOptions, out: Path, name: str, cells: int | None, search: str, joint: bool
) -> None:
    start = load_profile(name)

    def build(logs: list[Series], count: int) -> tuple[Profile, str]:
        fit = compensate(logs, start, count, search, joint)
        pre, post = fit.compensators.pre, fit.compensators.post
        summary = (
            f"pre-compensator {pre:g}, post-compensator {post:g}; RMSE on these {fit.discharges} discharge(s) "
            f"{fit.before_pct:.2f} points before, {fit.after_pct:.2f} after"
        )
        if {pre, post} & set(COMPENSATOR_RANGE):
            summary += ". One is at its limit: check that the curve is for this kind of pack and load"
        return fit.profile, summary

    make_profile(paths, options, out, start, cells, build)


def add_one_rc(
    paths: Sequence[Path], options: LogOptions, out: Path, name: str, cells: int | None, capacity_ah: float | None
) -> None:
    start, rated_ah = _rated(name, capacity_ah)

    def build(logs: list[Series], count: int) -> tuple[Profile, str]:
        one_rc = pulse_test.fit_one_rc(logs, start, rated_ah, count)
        if one_rc is None:
            raise PackwatchError(
                f"the logs hold no pulse test: that needs {pulse_test.LEAST_PULSES} or more steady pulses of at least "
                f"{pulse_test.LEAST_RATE_C:g} C, each after {pulse_test.REST_BEFORE_S:.0f} s of rest, "
                f"spread over {pulse_test.LEAST_SPAN_PCT:.0f} points of SOC"
            )
        temperatures = ", ".join(f"{value:g}" for value in one_rc.temperature_c)
        return replace(start, one_rc=one_rc), f"one-RC parameters over SOC at {temperatures} °C"

    make_profile(paths, options, out, start, cells, build)


def add_network(
    paths: Sequence[Path],
    options: LogOptions,
    out: Path,
    name: str,
    cells: int | None,
    capacity_ah: float | None,
    duration_s: float | None,
) -> None:
    start, rated_ah = _rated(name, capacity_ah)
    if duration_s is not None and not 1 <= duration_s <= MAX_PULSE_S:
        raise PackwatchError(f"--duration-s must be from 1 to {MAX_PULSE_S:.0f}")

    def build(logs: list[Series], count: int) -> tuple[Profile, str]:
        span_s = duration_s or usual_duration_s(logs, rated_ah)
        pulses = [pulse for log in logs for pulse in find_pulses(log, Pack(start, rated_ah, count), span_s)]
        network = train_network(pulses, start.ocv, span_s)
        summary = f"{len(pulses)} pulses of {span_s:g} s; RMSE {network.rmse_pct:.2f} points on SOC steps held back"
        return replace(start, pulse_network=network), summary

    make_profile(paths, options, out, start, cells, build)


def _rated(name: str, capacity_ah: float | None) -> tuple[Profile, float]:
    profile = load_profile(name)
    rated_ah = profile.capacity_ah if capacity_ah is None else capacity_ah
    if rated_ah is None:
        raise PackwatchError(f"the profile {profile.name!r} has no capacity; give the rated one with --capacity-ah")
    return replace(profile, capacity_ah=rated_ah), rated_ah
