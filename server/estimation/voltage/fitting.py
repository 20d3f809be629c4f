"""Fitting the fleet's curve, and one device's compensators."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from packwatch.devices.errors import PackwatchError
from packwatch.devices.method_parameters import Compensators, VoltageCurve
from packwatch.devices.profile import Profile
from packwatch.devices.series import Floats, Series
from packwatch.server.estimation.method import Pack
from packwatch.server.estimation.voltage.curve import least_threshold_v, reference_of, tabulate
from packwatch.server.estimation.voltage.discharges import Discharge, find_discharges, labelled_discharges
from packwatch.server.estimation.voltage.searches import HIGHEST, LOWEST, SEARCHES, STEP, hill_climb

TABLE_POINTS = 101
LEAST_SPAN_PCT = 50.0
CUBIC_FLOORS = np.linspace(0, 0.1, 11)  # the share of rows that may be clamped: no cubic follows the knee at empty
POINTS_PER_DISCHARGE = 500
FINE_STEP = STEP / 10  # on a flat curve one whole step of the pre-compensator is half a point of SOC
THRESHOLD_MARGIN = 1.5  # over the largest rise seen with no charger
MOST_THRESHOLDS = 3  # times the default
RECENT_DISCHARGES = 8
RECENCY = 0.6  # the weight of each discharge, against the one after it
HELD_BACK_ONE_IN = 3
LEAST_GAIN_PCT = 0.05  # a smaller improvement is noise


@dataclass(frozen=True, slots=True)
class CompensatorFit:
    """A candidate profile. Errors are the RMSE in points of SOC, with the profile in use and with the candidate."""

    profile: Profile
    compensators: Compensators
    before_pct: float
    after_pct: float
    discharges: int  # that it was fitted to
    held_back: int  # later ones that the errors were measured on; with none, they are those of the fit itself
    until_s: float  # the end of the newest discharge

    @property
    def better(self) -> bool:
        return self.after_pct < self.before_pct - LEAST_GAIN_PCT


@dataclass(frozen=True, slots=True)
class NoFit:
    reason: str


class _Points:
    """Discharges against a curve. Each counts alike whatever its length, or `recency` times as much as the next."""

    def __init__(self, reference: VoltageCurve, discharges: Sequence[Discharge], recency: float = 1.0) -> None:
        self._curve = tabulate(reference)
        volts, soc_pct, weights = [], [], []
        for age, discharge in enumerate(reversed(discharges)):
            rows = slice(None, None, 1 + len(discharge.time_s) // POINTS_PER_DISCHARGE)
            volts.append(discharge.average_v[rows])
            soc_pct.append(discharge.soc_pct[rows])
            weights.append(np.full(len(volts[-1]), recency**age / len(volts[-1])))
        self._volts, self._soc_pct, self._weights = map(np.concatenate, (volts, soc_pct, weights))

    def rmse_pct(self, pre: float = 1.0, post: float = 1.0) -> float:
        errors_pct = (post * self._read(pre)).clip(0, 100) - self._soc_pct
        return float(np.sqrt(np.average(errors_pct**2, weights=self._weights)))

    def best_post(self, pre: float) -> float:
        read_pct = self._read(pre)
        power = self._weights @ read_pct**2
        return (
            round(float(np.clip(self._weights @ (read_pct * self._soc_pct) / power, LOWEST, HIGHEST)), 4)
            if power
            else 1
        )

    def _read(self, pre: float) -> Floats:
        return np.asarray(np.interp(pre * self._volts, *self._curve))


def fit_reference(
    logs: Sequence[Series], start: Profile, capacity_ah: float, cells: int, cubic: bool = False
) -> Profile:
    """The profile `start` with a voltage-only curve: a monotone table, or the least-squares cubic."""
    discharges = labelled_discharges(logs, start, cells)
    volts = np.concatenate([discharge.average_v for discharge in discharges])
    soc_pct = np.concatenate([discharge.soc_pct for discharge in discharges])
    reference = _table(volts, soc_pct)
    if cubic:
        floors_v = [floor_v for floor_v in np.quantile(volts, CUBIC_FLOORS) if floor_v < volts.max()]
        cubics = (_cubic(volts, soc_pct, floor_v) for floor_v in floors_v)
        reference = min(cubics, key=lambda curve: _Points(curve, discharges).rmse_pct())
    rmse_pct = round(_Points(reference, discharges).rmse_pct(), 3)
    reference = replace(reference, rmse_pct=rmse_pct, charger_threshold_v=_threshold_v(discharges, start, 1.0))
    return replace(
        start,
        name=f"{start.chemistry}, voltage only",
        source=f"A voltage-only curve fitted to {len(discharges)} discharges (RMSE {rmse_pct:.2f} points). "
        f"All else is from the profile {start.name!r}.",
        capacity_ah=capacity_ah,
        voltage_curve=reference,
    )


def compensate(
    logs: Sequence[Series], profile: Profile, cells: int, search: str = "grid", joint: bool = True
) -> CompensatorFit:
    """Fit a device to its fleet's curve: both compensators together, or the pre-compensator and then the other."""
    if profile.voltage_curve is None:
        raise PackwatchError(
            f"the profile {profile.name!r} has no voltage-only curve; make one with `packwatch fit` from logs "
            "without current"
        )
    return _candidate(profile, labelled_discharges(logs, profile, cells), [], search, joint, 1.0)


def refit_compensators(history: Series, pack: Pack) -> CompensatorFit | NoFit:
    """Fit to the recent complete discharges in a device's history, and judge the fit on the newest of them."""
    discharges = find_discharges(history, pack.profile, pack.cells)[-RECENT_DISCHARGES:]
    if not discharges:
        return NoFit("The history has no unbroken discharge from full to empty under a steady load.")
    fitted = len(discharges) - len(discharges) // HELD_BACK_ONE_IN
    return _candidate(pack.profile, discharges[:fitted], discharges[fitted:], "grid", True, RECENCY)


def _candidate(
    profile: Profile, fitted: list[Discharge], held_back: list[Discharge], search: str, joint: bool, recency: float
) -> CompensatorFit:
    reference = reference_of(profile)
    points, find = _Points(reference, fitted, recency), SEARCHES[search]

    def joint_cost(pre: float) -> float:
        return points.rmse_pct(pre, points.best_post(pre))

    if joint:
        pre = hill_climb(joint_cost, find(joint_cost), FINE_STEP)
        post = points.best_post(pre)
    else:
        pre = find(points.rmse_pct)
        post = find(lambda post: points.rmse_pct(pre, post))
    judge = _Points(reference, held_back) if held_back else points
    in_use, after_pct = reference.compensators or Compensators(), judge.rmse_pct(pre, post)
    compensators = Compensators(pre=pre, post=post, rmse_pct=round(after_pct, 3))
    reference = replace(reference, compensators=compensators, charger_threshold_v=_threshold_v(fitted, profile, pre))
    return CompensatorFit(
        replace(profile, voltage_curve=reference),
        compensators,
        judge.rmse_pct(in_use.pre, in_use.post),
        after_pct,
        len(fitted),
        len(held_back),
        (held_back or fitted)[-1].time_s.item(-1),
    )


def _table(volts: Floats, soc_pct: Floats) -> VoltageCurve:
    from scipy.optimize import isotonic_regression

    order = volts.argsort()
    fit = isotonic_regression(soc_pct[order])
    firsts = fit.blocks[:-1]
    block_v, block_pct = np.add.reduceat(volts[order], firsts) / np.diff(fit.blocks), fit.x[firsts]
    if np.ptp(block_pct) < LEAST_SPAN_PCT or np.ptp(block_v) == 0:
        raise PackwatchError(
            f"the voltage follows the SOC over only {np.ptp(block_pct):.0f} points in these logs; "
            f"a curve needs {LEAST_SPAN_PCT:.0f} or more"
        )
    knots_pct = np.linspace(block_pct[0], block_pct[-1], TABLE_POINTS)
    knots_v, kept = np.unique(np.interp(knots_pct, block_pct, block_v).round(6), return_index=True)
    return VoltageCurve(voltage_v=tuple(knots_v.tolist()), soc_pct=tuple(knots_pct[kept].round(3).tolist()))


def _cubic(volts: Floats, soc_pct: Floats, floor_v: float) -> VoltageCurve:
    above = volts >= floor_v
    a, b, c, d = np.linalg.lstsq(np.vander(volts[above], 4), soc_pct[above] / 100)[0].tolist()
    return VoltageCurve(voltage_v=(float(floor_v), float(volts.max())), cubic=(a, b, c, d))


def _threshold_v(discharges: Sequence[Discharge], profile: Profile, pre: float) -> float:
    usual_rise_v = float(np.median([discharge.largest_rise_v for discharge in discharges]))
    least_v = least_threshold_v(profile)
    # A log of many cycles with a reference rises by a whole charge, which is no measure of noise.
    return round(float(np.clip(THRESHOLD_MARGIN * pre * usual_rise_v, least_v, MOST_THRESHOLDS * least_v)), 4)
