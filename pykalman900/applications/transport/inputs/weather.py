"""The air's motion for each hour, from winds measured at the stations or set in the file."""

import datetime
import functools
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.inputs.domain import Domain
from pykalman900.applications.transport.inputs.wind import GriddedWind
from pykalman900.applications.transport.settings import ForecastSettings, ModelSettings
from pykalman900.models.transport import Flow, daily_mixing, sun_height
from pykalman900.network.hourly import HourlyNetwork, wind_vector

# What a forecast's hours do, by the origin of their wind.
_STATEMENTS = {
    "measured": "use the wind that was measured in those hours. A real forecast would not know "
    'it, and would do worse: set wind = "last_day" under [forecast] to see by how much',
    "wind_file": "use wind_file. If its wind was measured, a real forecast would do worse",
    "last_day": "repeat the wind of the last day before them",
    "assumed": "use the assumed wind",
}


class Weather:
    """Row ``r`` is the hour that starts at ``network.times[r]``, and has that hour's middle."""

    def __init__(
        self, network: HourlyNetwork, domain: Domain, model: ModelSettings, folder: Path = Path()
    ) -> None:
        self._grid, self._model = domain.grid, model
        self.notes: list[str] = []
        self.solar_hours = np.asarray(network.times.hour) + 0.5
        if network.utc_offset is not None:
            offset = network.utc_offset / datetime.timedelta(hours=1)
            self.solar_hours = self.solar_hours - offset + domain.centre_longitude / 15

        days = np.asarray(network.times.day_of_year)
        self._sun = sun_height(domain.centre_latitude, days, self.solar_hours)

        self.last_measured = -1  # the last row whose wind comes from the input files
        self.gridded = None
        self.flow = functools.lru_cache(maxsize=1)(self._flow)  # the hooks ask several times
        if model.wind_file:
            self.gridded = GriddedWind(folder / model.wind_file, network, domain, self.notes)
            self.last_measured = self.gridded.last_row
        else:
            self._wind = self._station_winds(network)
        reach = constants.STATION_WIND_REACH * domain.width
        self._weights = [
            np.exp(-cdist(domain.stations, faces) / reach)
            for faces in (self._grid.points(x_faces=True), self._grid.points(y_faces=True))
        ]
        z = self._grid.z[:, np.newaxis, np.newaxis]
        over_anemometer = np.minimum(z, constants.SURFACE_LAYER_M) / constants.ANEMOMETER_M
        self._shear = over_anemometer**constants.SHEAR_EXPONENT
        self._local = np.exp(-z / constants.STATION_WIND_DEPTH_M)

    def _station_winds(self, network: HourlyNetwork) -> Array:
        """The wind at the stations, with a value for at least one of them in every hour."""
        model, shape = self._model, network.wind.shape
        if model.wind_speed is not None and model.wind_direction is not None:
            return np.full(shape, wind_vector(model.wind_speed, model.wind_direction))
        measured = np.count_nonzero(~np.isnan(network.wind), axis=1) > 0
        speed = constants.UNKNOWN_WIND_SPEED
        turning = wind_vector(speed, 15.0 * self.solar_hours)
        if not measured[: network.end].any():
            self.notes.append(
                f"The files give no wind, so the model has {speed} m/s, turning full "
                "circle each day. Set wind_speed and wind_direction under [model] if you know them."
            )
            return np.broadcast_to(turning[:, np.newaxis], shape)
        gaps = int((~measured[network.first : network.end]).sum())
        if gaps:
            self.notes.append(
                f"The files have no wind in {gaps:,} hours. Up to {constants.WIND_HOLD_HOURS} in a "
                "row keep the last one, and further ones repeat the day before."
            )
        self.last_measured = max(int(np.flatnonzero(measured)[-1]), network.end - 1)
        mean = _without_gaps(network.wind, measured, turning, network.first)
        return np.where(measured[:, np.newaxis], network.wind, mean[:, np.newaxis])

    def _flow(self, row: int, recirculation: float = 0.0, known_until: int | None = None) -> Flow:
        """After ``known_until``, and after the record, the wind repeats that of the last day."""
        model, last = self._model, min(self.last_measured, known_until or self.last_measured)
        source = row if row <= last or last < 0 else last - (last - row) % 24
        u, v, speed = self._from_grid(source) if self.gridded else self._from_stations(source)
        heights = model.night_mixing_m, model.day_mixing_m
        kz = daily_mixing(self._grid, self.solar_hours[row], speed, *heights)
        return Flow(u, v, model.horizontal_diffusivity or 0.0, kz, self._sun[row], recirculation)

    def origins(self, start: int, chosen: ForecastSettings) -> Array:
        """Return where the wind of each hour comes from, in a forecast from this row."""
        if self.last_measured < 0:
            return np.full(chosen.hours, "assumed")
        rows = start + 1 + np.arange(chosen.hours)
        is_known = (rows <= self.last_measured) & (chosen.wind == "measured")
        return np.where(is_known, "wind_file" if self.gridded else "measured", "last_day")

    def statement(self, starts: tuple[int, ...], chosen: ForecastSettings) -> str:
        """Say that in words, for the forecasts from these rows."""
        origins = np.concatenate([self.origins(start, chosen) for start in starts])
        counts = {origin: int((origins == origin).sum()) for origin in _STATEMENTS}
        return " ".join(
            f"{count:,} of the {len(origins):,} forecast hours {_STATEMENTS[origin]}."
            for origin, count in counts.items()
            if count
        )

    def _from_grid(self, row: int) -> tuple[Array, Array, float]:
        assert self.gridded is not None
        u, v = self.gridded.at(row)
        speed = float(np.hypot(u[0, :, 1:], v[0, 1:]).mean())
        return (self._shear * u, self._shear * v, speed) if len(u) == 1 else (u, v, speed)

    def _from_stations(self, row: int) -> tuple[Array, Array, float]:
        grid = self._grid
        wind = self._wind[row]
        known = ~np.isnan(wind)
        shapes = (grid.ny, grid.nx + 1), (grid.ny + 1, grid.nx)
        components = []
        for weights, part, shape in zip(self._weights, (wind.real, wind.imag), shapes, strict=True):
            # On each face, the weighted sum of the known winds, and the sum of their weights.
            at_stations = [np.where(known, part, 0), known]
            total, weight = np.einsum("ks,sf->kf", at_stations, weights)
            surface = (total / weight).reshape(shape)
            mean = surface.mean()
            components.append(self._shear * mean + self._shear * self._local * (surface - mean))
        return components[0], components[1], float(np.abs(wind[known]).mean())


def _without_gaps(wind: Array, measured: Array, assumed: Array, first: int) -> Array:
    """The network's mean wind. No hour of the period takes its own from a later one."""
    mean, rows = assumed.copy(), np.flatnonzero(measured)
    mean[rows] = np.nanmean(wind[rows], axis=1)
    if rows[0] <= first:
        mean[: rows[0]] = mean[rows[0]]
    latest = np.maximum.accumulate(np.where(measured, np.arange(len(mean)), -1))
    for row in np.flatnonzero(~measured & (latest >= 0)):
        is_held = row - latest[row] <= constants.WIND_HOLD_HOURS or row < 24
        mean[row] = mean[latest[row] if is_held else row - 24]
    return mean
