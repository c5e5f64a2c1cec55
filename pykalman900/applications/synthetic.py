"""The synthetic records of ``pykalman900 init runoff`` and ``init rainfall``."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.models.runoff import Runoff

TRUE_PARAMETERS = {
    "capacity": 400.0,
    "unevenness": 0.8,
    "quick_share": 0.7,
    "quick_rate": 0.6,
    "slow_rate": 0.04,
    "melt_rate": 3.5,
    "delay": 0.3,
}


def _spells(rng: np.random.Generator, memory: float, *shape: int) -> Array:
    keep = np.exp(-1 / memory)
    return np.asarray(
        lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(shape), axis=0)
    )


def twin_weather(rng: np.random.Generator, days: int) -> pd.DataFrame:
    time = pd.date_range("2010-10-01", periods=days, name="time")
    summer = -np.cos(2 * np.pi * (time.day_of_year - 15) / 365.25)
    weather = {
        "precipitation": rng.exponential(10, days) * (_spells(rng, 1.5, days) > 0.4),
        "evaporation": 1.8 + 1.7 * summer,
        "temperature": 7 + 12 * summer + 4 * _spells(rng, 4, days),
    }
    return pd.DataFrame({name: np.asarray(values) for name, values in weather.items()}, time)


def write_runoff(folder: Path) -> None:
    rng, model, state, flows = (
        np.random.default_rng(7),
        Runoff(),
        np.zeros((1, len(Runoff.STORES), 1)),
        [],
    )
    weather = twin_weather(rng, 3 * 365)
    for day, row in enumerate(weather.to_dict("records")):
        flows.append((state := model.step(day, state, TRUE_PARAMETERS, row))[0, -1, 0])
    weather["precipitation"] *= rng.lognormal(-0.02, 0.2, len(weather))
    weather.round(2).to_csv(folder / "forcing.csv")
    gauge = pd.DataFrame(
        {"station": "Outlet", "flow": flows * rng.normal(1, 0.05, len(flows))}, weather.index
    )
    gauge.round(3).to_csv(folder / "flow.csv")


def write_rainfall(folder: Path) -> None:
    rng, time = np.random.default_rng(7), pd.date_range("2020-01-01", periods=3 * 365, name="date")
    names = pd.Index([f"G{number}" for number in range(1, 9)], name="station")
    stations = pd.DataFrame(
        rng.random((8, 2)) + np.array([-4, -44]), names, ["latitude", "longitude"]
    )
    root = np.linalg.cholesky(np.exp(-cdist(stations, stations) / 1.2))
    season = np.cos(2 * np.pi * (np.asarray(time.day_of_year) - 70) / 365.25)
    storms = (
        _spells(rng, 1, len(time), 8) @ root.T
        + (0.7 * season + 0.4 * _spells(rng, 8, len(time)))[:, np.newaxis]
    )
    rain = pd.DataFrame(12 * np.maximum(storms - 0.5, 0) ** 1.5, time, names)
    rain.mask(rng.random(rain.shape) < 0.03).round(1).to_csv(folder / "rain.csv")
    stations.round(4).to_csv(folder / "stations.csv")
