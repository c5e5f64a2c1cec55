"""The synthetic record of ``pykalman900 init rainfall``."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pykalman900.applications.synthetic import spells

_DAYS, _GAUGES = 3 * 365, 8
_SOUTH_WEST = np.array([-4, -44])  # of the square degree that they stand in


def write_twin(folder: Path) -> None:
    """Write rain.csv and stations.csv: storms that neighbours share, in seasons and wet spells."""
    rng = np.random.default_rng(7)
    days = pd.date_range("2020-01-01", periods=_DAYS, name="date")
    names = pd.Index([f"G{number}" for number in range(1, _GAUGES + 1)], name="station")
    positions = rng.random((_GAUGES, 2)) + _SOUTH_WEST
    stations = pd.DataFrame(positions, names, ["latitude", "longitude"])

    root = np.linalg.cholesky(np.exp(-cdist(positions, positions) / 1.2))
    local = spells(rng, 1, _DAYS, _GAUGES) @ root.T
    season = np.cos(2 * np.pi * (np.asarray(days.day_of_year) - 70) / 365.25)
    regional = 0.7 * season + 0.4 * spells(rng, 8, _DAYS)
    storms = local + regional[:, np.newaxis]
    rain = pd.DataFrame(12 * np.maximum(storms - 0.5, 0) ** 1.5, days, names)
    rain.mask(rng.random(rain.shape) < 0.03).round(1).to_csv(folder / "rain.csv")
    stations.round(4).to_csv(folder / "stations.csv")
