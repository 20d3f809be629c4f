"""The health report on one pack: one HTML file that needs nothing else, made to be printed."""

from collections.abc import Sequence
from importlib.resources import files

import msgspec
import numpy as np
from jinja2 import Environment, PackageLoader
from markupsafe import Markup

from packwatch import __version__
from packwatch.devices.series import Floats, Series
from packwatch.devices.validation import printable
from packwatch.server import figures
from packwatch.server.clock import from_unix
from packwatch.server.estimation.aekf import AekfReport
from packwatch.server.estimation.history import CapacityMeasurement
from packwatch.server.estimation.method import CAPACITY_AH, CAPACITY_SIGMA_AH, Pack
from packwatch.server.estimation.rollup import samples
from packwatch.server.estimation.usage import Usage
from packwatch.server.wear import energy
from packwatch.server.wear.facts import Facts, Measurement, Point
from packwatch.server.wear.plot import MOST_POINTS, lay_out
from packwatch.server.wear.summary import USUAL_LIMIT_PCT, summarise

LOADER = PackageLoader("packwatch.server.wear")
STYLE = (files("packwatch.server.wear") / "templates" / "wear" / "report.css").read_text(encoding="utf-8")
YEAR_2000_S = 946_684_800  # a log that begins before it counts from its own start

_templates = Environment(loader=LOADER, autoescape=True, trim_blocks=True, lstrip_blocks=True, auto_reload=False)
_templates.filters.update(figures.FILTERS)


def render_report(facts: Facts, limit_pct: float = USUAL_LIMIT_PCT) -> str:
    return _templates.get_template("wear/report.html").render(
        facts=facts,
        health=summarise(facts, limit_pct),
        plot=lay_out(facts, limit_pct),
        months=energy.by_period(facts.days, "month", facts.pack),
        undated=bool(facts.days) and facts.days[0].start_s < YEAR_2000_S,
        style=Markup(STYLE),
        version=__version__,
    )


def report_on_log(
    name: str,
    pack: Pack,
    series: Series,
    estimates: Floats,
    report: AekfReport,
    measurements: Sequence[CapacityMeasurement],
) -> str:
    """The report on a screened series and its estimates, with no database."""
    tallies = Usage(pack)
    tallies.advance(series.time_s, samples(series, estimates, np.full(len(series), np.nan)), 0, len(series))
    usage = tallies.report(report.usable_capacity_ah)
    rows = np.unique(series.time_s.searchsorted(np.linspace(series.time_s[0], series.time_s[-1], MOST_POINTS)))
    trend = np.column_stack((series.time_s, estimates[:, CAPACITY_AH], estimates[:, CAPACITY_SIGMA_AH]))[rows]
    facts = Facts(
        name=printable(name),
        pack=pack,
        report=msgspec.to_builtins(report) | {"usage": msgspec.to_builtins(usage)},
        until_s=series.time_s.item(-1),
        measurements=[
            Measurement(
                **msgspec.structs.asdict(each),
                started_at=from_unix(each.start_s),
                ended_at=from_unix(each.end_s),
                rated_ah=pack.capacity_ah,
            )
            for each in measurements
        ],
        trend=[[Point.of(time_s, ah, sigma_ah, pack.capacity_ah) for time_s, ah, sigma_ah in trend.tolist()]],
        days=tallies.closed_days + ([usage.today] if usage.today else []),
    )
    return render_report(facts)
