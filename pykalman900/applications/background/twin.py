"""The twin of ``init background``: a week of ozone, and a model of it with the usual faults."""

from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900.applications.regional_twin import (
    COLUMNS,
    ROWS,
    cities,
    smooth,
    write_network,
    write_wrf,
)
from pykalman900.applications.synthetic import spells

_DAYS, _STATIONS = 7, 24


def write_twin(folder: Path) -> None:
    """Write a file of the model for each day, and readings of all days but the last."""
    rng = np.random.default_rng(900)
    times = pd.date_range("2024-07-01", periods=24 * _DAYS, freq="h")
    afternoon = np.cos(2 * np.pi * (times.hour.to_numpy() - 21) / 24)[:, None, None]  # in UTC
    weather = smooth(spells(rng, 20, len(times), ROWS, COLUMNS), 5)
    truth = 42 + 12 * afternoon + 6 * weather + 14 * cities() * (1 + afternoon)

    lasting = smooth(rng.standard_normal((ROWS, COLUMNS)), 5)
    passing = smooth(spells(rng, 6, len(times), ROWS, COLUMNS), 3)
    model = truth + 5 + 4 * lasting - 5 * afternoon + 8 * cities() + 3 * passing
    for day in np.split(np.arange(len(times)), _DAYS):
        path = folder / "model" / f"wrfout_{times[day[0]]:%Y-%m-%d}.nc"
        write_wrf(path, times[day], {"o3": model[day, np.newaxis]})
    write_network(folder, times[:-24], {"O3": truth[:-24]}, _STATIONS, rng)
