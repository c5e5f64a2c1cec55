"""A twin of a regional network: CO at 150 stations over 400 km, written as a user's files.

Its truth is no run of the transport model. It is a product of random fields that drift with the
wind, a daily cycle and towns, and each station has a street of its own.
"""

from pathlib import Path

import numpy as np
import pandas as pd

STATIONS, WIDTH_KM, DAYS, START = 150, 400.0, 36, "2030-03-29"
_WAVES = 300


def _lasting(rng: np.random.Generator, hours: float, *shape: int) -> np.ndarray:
    """AR(1) processes of unit variance along the first axis."""
    kept, series = np.exp(-1 / hours), rng.standard_normal(shape)
    for row in range(1, len(series)):
        series[row] = kept * series[row - 1] + np.sqrt(1 - kept**2) * series[row]
    return series


def _field(rng: np.random.Generator, km: np.ndarray, length: float, hours: float) -> np.ndarray:
    """At positions (times, stations, 2), with an exponential covariance, as a sum of waves."""
    numbers = rng.standard_normal((2, _WAVES)) / np.abs(rng.standard_normal(_WAVES)) / length
    cosines, sines = _lasting(rng, hours, len(km), 2, _WAVES).transpose(1, 0, 2)
    waves = [
        np.cos(own @ numbers) @ cosine + np.sin(own @ numbers) @ sine
        for own, cosine, sine in zip(km, cosines, sines, strict=True)
    ]
    return np.array(waves) / np.sqrt(_WAVES)


def write_twin(folder: Path, seed: int, stations: int = STATIONS) -> None:
    """Write readings.csv and stations.csv."""
    rng = np.random.default_rng(seed)
    times = pd.date_range(pd.Timestamp(START) - pd.Timedelta(days=28), periods=24 * DAYS, freq="h")
    towns = rng.uniform(0, WIDTH_KM, (12, 2))
    in_towns = towns[rng.integers(12, size=stations // 2)] + rng.normal(0, 10, (stations // 2, 2))
    km = np.vstack(
        [in_towns.clip(0, WIDTH_KM), rng.uniform(0, WIDTH_KM, (stations - len(in_towns), 2))]
    )
    urban = np.exp(-np.sum((km[:, None] - towns) ** 2, axis=2) / (2 * 15**2)).sum(axis=1)
    is_traffic = rng.random(stations) < 0.1 + 0.3 * urban.clip(max=1)

    wind = np.array([2.0, 0.5]) + 2 * _lasting(rng, 36, len(times), 2)
    upwind = km - 3.6 * np.cumsum(wind, axis=0)[:, None]
    hour = times.hour.to_numpy()[:, None]
    logs = 0.25 * _lasting(rng, 40, len(times), 1) + 0.25 * _field(rng, upwind, 80, 12)
    logs += 0.2 * _field(rng, km[None], 60, 1) + np.log1p(0.6 * urban)
    logs += (0.1 + 0.15 * urban.clip(max=1)) * np.cos((hour - 8) * np.pi / 6)
    logs += 0.3 * is_traffic + 0.1 * rng.standard_normal(stations)
    logs += (0.08 + 0.08 * is_traffic) * _lasting(rng, 4, len(times), stations)
    values = 300 * np.exp(logs + 0.05 * rng.standard_normal(logs.shape))
    values[_lasting(rng, 10, *logs.shape) > 1.7] = np.nan

    names = [f"R{number:03}" for number in range(stations)]
    listing = {"station": names, "latitude": 46 + km[:, 1] / 111.2, "longitude": 5 + km[:, 0] / 75}
    types = np.where(is_traffic, "traffic", "background")
    pd.DataFrame(listing).assign(type=types).to_csv(folder / "stations.csv", index=False)
    table = pd.DataFrame(values, times.rename("time"), pd.Index(names, name="station"))
    readings = table.melt(ignore_index=False).dropna().assign(variable="CO", unit="ug/m3")
    mast = pd.DataFrame({"station": names[0]}, table.index)
    speed = mast.assign(value=np.hypot(*wind.T), variable="wind_speed", unit="m/s")
    degrees = np.degrees(np.arctan2(*-wind.T)) % 360
    direction = mast.assign(value=degrees, variable="wind_direction", unit="degrees")
    pd.concat([readings, speed, direction]).to_csv(folder / "readings.csv", float_format="%.4g")
