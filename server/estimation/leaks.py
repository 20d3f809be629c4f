"""When a cell counts as leaking: one rule for the report's mark and for the alarm."""

LEAK_PCT_PER_DAY = 0.1
_SIGMAS = 2.5


def sure_leak_pct_per_day(rate_pct_per_day: float, sigma_pct_per_day: float) -> float:
    """The least that a cell loses beyond the median cell. From `LEAK_PCT_PER_DAY` upwards it is leaking."""
    return rate_pct_per_day - _SIGMAS * sigma_pct_per_day
