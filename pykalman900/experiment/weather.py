"""The air's motion for each hour, from winds measured at the stations or set in the file."""

import datetime

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900._arrays import Array
from pykalman900.experiment.domain import Domain
from pykalman900.experiment.network import Network, wind_vector
from pykalman900.experiment.settings import ModelSettings
from pykalman900.models.transport import Flow, daily_mixing

_ANEMOMETER, _SURFACE_LAYER, _SHEAR_EXPONENT = 10.0, 300.0, 0.2  # m, m, and the power law's
_LOCAL_DEPTH = 300.0  # m; a station's own wind gives way to the network's above this
_UNKNOWN_SPEED = 1.5  # m/s


class Weather:
    """Row ``r`` is the hour that ends at ``network.times[r]``."""

    def __init__(self, network: Network, domain: Domain, model: ModelSettings) -> None:
        self._grid, self._model = domain.grid, model
        self.notes: list[str] = []
        self.solar_hours = np.asarray(network.times.hour) - 0.5
        if network.utc_offset is not None:
            offset = network.utc_offset / datetime.timedelta(hours=1)
            self.solar_hours = self.solar_hours - offset + domain.centre_longitude / 15

        self._wind = self._station_winds(network)
        reach = domain.width / 4
        self._weights = [
            np.exp(-cdist(faces, domain.stations) / reach)
            for faces in (self._grid.points(x_faces=True), self._grid.points(y_faces=True))
        ]
        z = self._grid.z[:, np.newaxis, np.newaxis]
        self._shear = (np.minimum(z, _SURFACE_LAYER) / _ANEMOMETER) ** _SHEAR_EXPONENT
        self._local = np.exp(-z / _LOCAL_DEPTH)

    def _station_winds(self, network: Network) -> Array:
        """The wind at the stations, with a value for at least one of them in every hour."""
        model, shape = self._model, network.wind.shape
        if model.wind_speed is not None and model.wind_direction is not None:
            return np.full(shape, wind_vector(model.wind_speed, model.wind_direction))
        rows = np.arange(shape[0])
        measured = np.count_nonzero(~np.isnan(network.wind), axis=1) > 0
        if not measured[network.first :].any():
            self.notes.append(
                f"The files give no wind, so the model has {_UNKNOWN_SPEED} m/s, turning full "
                "circle each day. Set wind_speed and wind_direction under [model] if you know them."
            )
            turning = wind_vector(_UNKNOWN_SPEED, 15.0 * self.solar_hours)
            return np.broadcast_to(turning[:, np.newaxis], shape)
        if gaps := int((~measured[network.first :]).sum()):
            self.notes.append(f"The wind was interpolated in time over {gaps:,} hours without any.")
        mean = np.interp(rows, rows[measured], np.nanmean(network.wind[measured], axis=1))
        return np.where(measured[:, np.newaxis], network.wind, mean[:, np.newaxis])

    def flow(self, row: int) -> Flow:
        grid, model = self._grid, self._model
        known = ~np.isnan(self._wind[row])
        wind = self._wind[row, known]
        shapes = (grid.ny, grid.nx + 1), (grid.ny + 1, grid.nx)
        components = []
        for weights, part, shape in zip(self._weights, (wind.real, wind.imag), shapes, strict=True):
            surface = np.average(
                np.broadcast_to(part, (len(weights), len(part))), 1, weights[:, known]
            )
            departure = surface.reshape(shape) - surface.mean()
            components.append(self._shear * (surface.mean() + self._local * departure))
        speed = float(np.abs(wind).mean())
        kz = daily_mixing(
            grid, self.solar_hours[row], speed, model.night_mixing_m, model.day_mixing_m
        )
        return Flow(components[0], components[1], model.horizontal_diffusivity or 0.0, kz)
