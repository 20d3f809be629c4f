"""Several temperature probes, summed up for a series."""

import numpy as np

from packwatch.devices.series import Floats


def probe_columns(temps_c: Floats) -> dict[str, Floats]:
    """The temperature columns of a `Series`, from an array of (rows, probes) in which NaN is missing."""
    with np.errstate(invalid="ignore"):
        mean_c = np.nansum(temps_c, axis=1) / (~np.isnan(temps_c)).sum(axis=1)
    return {
        "temperature_c": mean_c,
        "coldest_c": np.fmin.reduce(temps_c, axis=1, initial=np.nan),
        "hottest_c": np.fmax.reduce(temps_c, axis=1, initial=np.nan),
    }
