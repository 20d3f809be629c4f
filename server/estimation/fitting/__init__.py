"""Fitting a profile to logs, and learning one from a pack's own history. Importing this loads SciPy."""

from collections.abc import Sequence

import msgspec
import numpy as np

from packwatch.devices.errors import PackwatchError
from packwatch.devices.presets import CHEMISTRIES, preset
from packwatch.devices.profile import Profile, dump_profile, parse_profile
from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.aekf import check_pack
from packwatch.server.estimation.fitting.labels import end_anchors, label
from packwatch.server.estimation.fitting.regression import Samples, regress
from packwatch.server.estimation.fitting.replay import Replay, replay
from packwatch.server.estimation.fitting.track import Track, evidence, track_of
from packwatch.server.estimation.method import Pack

_LABEL_SIGMA = 0.008  # what counts as full or empty differs by this much between labellers
_LEAST_RANGE = 0.1  # of SOC, for any fit
_LEAST_LEARNING_RANGE = 0.3
# Whoever fits logs usually knows their pack's capacity. A pack in the field may be of any age.
_TESTED_RATING_SIGMA, _FIELD_RATING_SIGMA = 0.025, 0.1
_LEAST_CAPACITY_PCT, _WIDEST_CAPACITY_PCT = 3.0, 30.0
_WRONG_CAPACITY = 20.0  # no wear and no noise in the reference explains such a factor
_HELD_BACK = 0.25
_CLEARLY_BETTER = 0.9
_LEARNED = "Learned from the pack's own history"


class ProfileFit(msgspec.Struct, frozen=True, kw_only=True):
    """The errors are the RMS error of a cell's predicted voltage, on the newest history, which the fit never saw."""

    profile: Profile | None = None  # None if no fit could be tried
    error_before_v: float | None = None
    error_after_v: float | None = None
    better: bool = False
    reason: str  # a sentence for the user


def fit_profile(logs: Sequence[Series], chemistry: str, capacity_ah: float, cells: int) -> Profile:
    """Fit a profile, using `soc_ref` in the logs that have it and working the SOC out in the others."""
    pack = Pack(preset(chemistry), capacity_ah, cells)
    tracks = _tracks(logs, pack)
    has_reference = [bool(np.isfinite(track.series.soc_ref).any()) for track in tracks]
    referenced = [track for track, has in zip(tracks, has_reference, strict=True) if has]
    replays = [replay(track, pack) for track, has in zip(tracks, has_reference, strict=True) if not has]
    source = (
        f"Fitted to {len(tracks)} log(s), {len(referenced)} with a reference SOC and the others model-labelled. "
        f"Where they are silent it follows the {chemistry} preset."
    )
    return msgspec.structs.replace(
        _fit(pack, referenced, replays, _LEAST_RANGE, _TESTED_RATING_SIGMA), name=f"{chemistry} fitted", source=source
    )


def learn_profile(history: Sequence[Series], pack: Pack) -> ProfileFit:
    """Refit from a pack's history, oldest first, and say whether that predicts the newest quarter of it better."""
    in_use = pack.profile
    # Each refit starts from the preset again, or the same history would be counted twice.
    afresh = in_use.source.startswith(_LEARNED) and in_use.chemistry in CHEMISTRIES
    start = Pack(preset(in_use.chemistry) if afresh else in_use, pack.capacity_ah, pack.cells)
    try:
        tracks = _tracks(history, start)
        held_back = _newest(tracks)
        older = _tracks([track.series[~held] for track, held in zip(tracks, held_back, strict=True)], start)
        replays = [replay(track, start) for track in older]
        if not any(len(end_anchors(each)) for each in replays):
            raise PackwatchError("The pack has not been full or empty in the older part of its history.")
        fitted = _fit(start, [], replays, _LEAST_LEARNING_RANGE, _FIELD_RATING_SIGMA)
    except PackwatchError as error:
        return ProfileFit(reason=str(error))
    candidate = msgspec.structs.replace(
        in_use,
        name=f"{in_use.chemistry} learned",
        source=f"{_LEARNED}, model-labelled.",
        capacity_ah=pack.capacity_ah,
        ocv=fitted.ocv,
        overvoltage=fitted.overvoltage,
        uncertainty=fitted.uncertainty,
    )
    before_v, after_v = (
        _prediction_error_v(tracks, held_back, Pack(profile, pack.capacity_ah, pack.cells))
        for profile in (in_use, candidate)
    )
    if not np.isfinite(before_v + after_v):
        return ProfileFit(reason="The newest part of the history has no voltages to check a fit against.")
    better = after_v < _CLEARLY_BETTER * before_v
    reason = (
        f"It predicts held-back history {'better' if better else 'not clearly better'}: "
        f"{1000 * after_v:.1f} mV against {1000 * before_v:.1f} mV."
    )
    return ProfileFit(profile=candidate, error_before_v=before_v, error_after_v=after_v, better=better, reason=reason)


def _tracks(logs: Sequence[Series], pack: Pack) -> list[Track]:
    check_pack(pack)
    tracks = [track for log in logs if (track := track_of(log, pack.capacity_ah, pack.cells))]
    if not tracks:
        raise PackwatchError("There are no readings with both a current and a cell voltage to fit to.")
    profile = pack.profile
    typical_v = float(np.nanmedian(np.concatenate([track.voltage_v for track in tracks])))
    if not profile.empty_v < typical_v < 1.05 * profile.full_v:
        raise PackwatchError(
            f"The readings show about {typical_v:.2f} V per cell, but {profile.chemistry} cells run from "
            f"{profile.empty_v:g} to {profile.full_v:g} V: check the chemistry and the number of cells ({pack.cells})."
        )
    return tracks


def _fit(
    pack: Pack, referenced: list[Track], replays: list[Replay], least_range: float, rating_sigma: float
) -> Profile:
    tracks, socs = list(referenced), [track.series.soc_ref for track in referenced]
    label_sigma, gain = 0.0, _reference_gain(referenced)
    if replays:
        labels = label(replays, rating_sigma)
        tracks += [each.track for each in replays]
        socs += labels.soc
        label_sigma, gain = float(np.hypot(labels.sigma, _LABEL_SIGMA)), labels.gain
    samples = Samples.of(tracks, socs)
    covered = float(np.ptp(samples.soc)) if len(samples.soc) else 0.0
    if covered < least_range:
        raise PackwatchError(
            f"The readings cover only {covered:.0%} of the range of charge, and a fit needs {least_range:.0%}."
        )
    if not 1 / _WRONG_CAPACITY < gain < _WRONG_CAPACITY:
        raise PackwatchError(
            f"The readings show a capacity of about {pack.capacity_ah / gain:.3g} Ah, not {pack.capacity_ah:g} Ah: "
            "check the capacity and the unit of the current."
        )
    # A pack that is far from its rated capacity says so, or the filter would be slow to believe it.
    capacity_pct = round(
        min(float(np.hypot(_LEAST_CAPACITY_PCT, 100 * np.hypot(gain - 1, label_sigma))), _WIDEST_CAPACITY_PCT), 1
    )
    profile = regress(samples, pack.profile, label_sigma, capacity_pct)
    try:
        return parse_profile(dump_profile(msgspec.structs.replace(profile, capacity_ah=float(pack.capacity_ah))))
    except PackwatchError as error:
        raise PackwatchError(f"The readings do not fit a cell of this chemistry and capacity. {error}") from error


def _reference_gain(tracks: list[Track]) -> float:
    """The reference's SOC per charge counted."""
    moved = counted = 1e-9
    for track in tracks:
        change = np.diff(track.series.soc_ref)
        known = np.isfinite(change) & (track.gap_s[1:] == 0)
        moved += np.abs(change[known]).sum()
        counted += np.abs(track.charge[1:][known]).sum()
    return moved / counted


def _newest(tracks: list[Track]) -> list[np.ndarray[tuple[int], np.dtype[np.bool_]]]:
    """For each track, the rows that are held back."""
    progress = np.cumsum(np.concatenate([evidence(track) for track in tracks]))
    return np.split(progress > (1 - _HELD_BACK) * progress[-1], np.cumsum([len(track) for track in tracks])[:-1])


def _prediction_error_v(tracks: list[Track], held_back: Sequence[np.ndarray], pack: Pack) -> float:
    """Each held-back row's voltage is predicted from its current and what the filter believed a stretch earlier.

    No label is used, so a fit to wrong labels gains nothing from agreeing with them.
    """
    square = total = 0.0
    for track, held in zip(tracks, held_back, strict=True):
        if held.any():
            error_v = track.voltage_v - _predicted_v(replay(track, pack))
            rows = held & np.isfinite(error_v)
            square += evidence(track)[rows] @ error_v[rows] ** 2
            total += evidence(track)[rows].sum()
    return float(np.sqrt(square / total)) if total else np.nan


def _predicted_v(run: Replay) -> Floats:
    earlier, counted, ocv = np.maximum(run.stretch - 1, 0), np.cumsum(run.track.charge), run.pack.profile.ocv
    soc = run.soc[earlier] + run.beliefs["summary"]["gain"][earlier] * (counted - counted[run.ends][earlier])
    return np.asarray(np.interp(100 * soc, ocv.soc_pct, ocv.voltage_v) + run.terms_v(soc, earlier).sum(axis=1))
