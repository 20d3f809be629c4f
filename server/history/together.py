"""The past of several packs on one axis of time."""

from collections.abc import Sequence

import numpy as np
from sqlalchemy import func, select

from packwatch.devices.series import Floats
from packwatch.server.access.call import Call
from packwatch.server.estimation.rollup import CHANNELS
from packwatch.server.history import charts
from packwatch.server.history.charts import MAX_RAW_ROWS, Rows
from packwatch.server.history.schemas import BinnedSpan, Bins
from packwatch.server.registry.models import Device, DeviceStatus
from packwatch.server.schema import Output

MAX_PACKS = 64
SHOWN = [CHANNELS.index(name) for name in ("soc_pct", "current_a", "pack_v", "soc_sigma_pct", "capacity_ah")]


class PackLines(Output):
    id: str
    name: str
    soc_pct: list[float | None]
    current_a: list[float | None]
    pack_v: list[float | None]
    power_w: list[float | None]


class TotalLines(Output):
    """Null wherever a pack has no value."""

    soc_pct: list[float | None]
    """Weighted by capacity, as for packs in parallel."""
    soc_sigma_pct: list[float | None]
    current_a: list[float | None]
    power_w: list[float | None]


class JointChart(Bins):
    """Columns with the mean of each bin. Between a pack's readings it is interpolated, and in their gaps null."""

    packs: list[PackLines]
    total: TotalLines | None
    """Null if there are more than the 64 packs that are given."""


def joint_chart(call: Call, devices: Sequence[Device], query: BinnedSpan) -> JointChart:
    shown = devices[:MAX_PACKS]
    newest_of = select(func.max(DeviceStatus.reading_ts)).where(DeviceStatus.device.in_([each.pk for each in shown]))
    start, end, bin_s = charts.span_of(query, call.session.scalar(newest_of) or call.now)
    most_raw = min(2 * MAX_RAW_ROWS // max(len(shown), 1), MAX_RAW_ROWS)
    loaded = [charts.load(call, device, start, end, bin_s, most_raw=most_raw) for device in shown]
    bin_s = max([bin_s, *(rows.width_s for rows in loaded)])
    binned = [charts.binned(rows, bin_s) for rows in loaded]
    bins = np.unique(np.concatenate([np.empty(0), *(rows.time_s // bin_s for rows in binned)]))
    values = np.array([_at_bins(rows, bins, bin_s) for rows in binned]).reshape(len(shown), len(SHOWN), len(bins))
    soc_pct, current_a, pack_v, sigma_pct, capacity_ah = values.transpose(1, 0, 2)
    weights, power_w = capacity_ah / capacity_ah.sum(axis=0), current_a * pack_v
    of_packs = np.stack((soc_pct, current_a, pack_v, power_w), axis=2)
    of_all = np.stack((soc_pct * weights, sigma_pct * weights, current_a, power_w), axis=2).sum(axis=0)
    names = ("soc_pct", "current_a", "pack_v", "power_w")
    return JointChart(
        start=start,
        end=end,
        bin_s=bin_s,
        time_s=((bins + 0.5) * bin_s).round(3).tolist(),
        packs=[
            PackLines(id=device.id, name=device.name, **dict(zip(names, charts.as_columns(lines), strict=True)))
            for device, lines in zip(shown, of_packs, strict=True)
        ],
        total=TotalLines(**dict(zip(TotalLines.model_fields, charts.as_columns(of_all), strict=True)))
        if len(shown) == len(devices)
        else None,
    )


def _at_bins(rows: Rows, bins: Floats, bin_s: float) -> Floats:
    """The SHOWN channels as (channels, bins)."""
    if not len(rows.time_s):
        return np.full((len(SHOWN), len(bins)), np.nan)
    own = rows.time_s // bin_s
    return np.array([np.interp(bins, own, rows.mean[:, channel], np.nan, np.nan) for channel in SHOWN])
