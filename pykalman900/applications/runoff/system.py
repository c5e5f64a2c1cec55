"""A basin in the runoff model, as the cycle runs it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.applications.runoff.basin import Basin
from pykalman900.applications.runoff.settings import RunoffSettings
from pykalman900.covariances import SquareRoot
from pykalman900.dual.filter import DualENKF
from pykalman900.dual.parameters import Forcing, Parameter
from pykalman900.errors import InputError
from pykalman900.experiment.records import Fields, StepRecord
from pykalman900.experiment.report.parameters import parameter_fields
from pykalman900.experiment.system import System, plain_flags
from pykalman900.filters.base import Filter
from pykalman900.filters.result import Estimate
from pykalman900.localization import Localization
from pykalman900.models.runoff import Runoff
from pykalman900.network.network import Network
from pykalman900.observations import Observations

_FIRST_STORES = [0.0, 80, 0, 1, 1, 1, 20, 1]  # mm, in the order of Runoff.STORES
_ERROR_FLOORS = {"flow": 0.1, "snow": 10.0}  # added to a reading's error, in mm
_SNOW_PARAMETERS = ("melt_rate", "melt_point", "snow_factor")
_SHARES = ("quick_share", "quick_rate", "slow_rate", "delay")  # the parameters that end at 1
_NOT_ARGUMENTS = {"method", "checkpoint_seconds", "localization_km"}  # among the keys of [filter]
_USUAL_RASTERS = ["capacity", "melt_rate"]


def priors_of(settings: RunoffSettings, basin: Basin) -> dict[str, Parameter]:
    """Return the parameters that this basin has, with the user's bounds and rasters."""
    chosen, cells = settings.model, basin.cells[["x", "y"]].to_numpy()
    unknown = {*chosen.bounds, *(chosen.rasters or [])} - set(Runoff.PRIORS)
    if unknown:
        raise InputError(
            f"there is no parameter {min(unknown)!r}. They are: {', '.join(Runoff.PRIORS)}."
        )
    rasters = _USUAL_RASTERS if chosen.rasters is None else chosen.rasters
    priors = {}
    for name, usual in Runoff.PRIORS.items():
        if name in _SNOW_PARAMETERS and "temperature" not in basin.weather:
            continue
        low, high = chosen.bounds.get(name, (usual.low, usual.high))
        most = 1 if name in _SHARES else np.inf
        least = {"melt_point": -np.inf, "delay": 0}.get(name, 1e-6)
        if not least <= low < high <= most:
            raise InputError(f"the bounds of {name} must rise, within {least} to {most}.")
        if name in rasters and len(cells) > 1:
            length = np.ptp(cells, axis=0).max() / 3 or 1.0
            priors[name] = Parameter(low, high, log=usual.log, positions=cells, length=length)
        else:
            priors[name] = Parameter(low, high, log=usual.log)
    return priors


class RunoffSystem(System):
    """Step ``l + 1`` is the end of day ``l``. The free run has the middle of each prior."""

    def __init__(
        self, network: Network, basin: Basin, priors: dict[str, Parameter], settings: RunoffSettings
    ) -> None:
        self.network = network
        self._basin, self._priors, self._settings = basin, priors, settings
        self._model = Runoff(basin.cells["downstream"].to_numpy())
        cells = len(basin.cells)
        self.operator = np.concatenate(
            [Runoff.STORES.index(name) * cells + basin.station_cells for name in network.units]
        )
        self.free_state = np.repeat(np.reshape(_FIRST_STORES, (1, -1, 1)), cells, axis=2)
        self._floors = np.array([_ERROR_FLOORS[name] for name in network.site_variables])

    def new_filter(self, observations: Observations, comm: Any) -> Filter:
        """Return the dual filter. Each store starts with an error of a third, in all cells."""
        chosen, errors, state = self._settings.filter, self._settings.errors, self.free_state[0]
        weather = self._basin.weather | {"routing": np.ones(len(self._basin.days))}
        forcing = {
            name: Forcing(values, getattr(errors, name), relative=name != "temperature")
            for name, values in weather.items()
        }
        localization = None
        if chosen.localization_km:
            positions = np.tile(self._basin.cells[["x", "y"]].to_numpy(), (len(state), 1))
            localization = Localization(positions, positions[self.operator], chosen.localization_km)
        return DualENKF(
            self._model,
            observations,
            state,
            SquareRoot(np.eye(len(state))[..., np.newaxis] * state / 3),
            parameters=self._priors,
            forcing=forcing,
            minimum=0,
            localization=localization,
            comm=comm,
            **chosen.model_dump(exclude=_NOT_ARGUMENTS, exclude_none=True),
        )

    def advance_free_run(self, step: int) -> None:
        """Advance it by this day, with the weather as it was given."""
        weather = {name: values[step : step + 1] for name, values in self._basin.weather.items()}
        parameters = {name: prior.middle for name, prior in self._priors.items()}
        self.free_state = self._model.step(step, self.free_state, parameters, weather)

    def reading_errors(self, row: int, expected: Array) -> Array:
        """An error in proportion to the reading would favour low flows, and dry the model out."""
        return np.asarray(
            self._settings.errors.observation * np.maximum(expected, 0) + self._floors
        )

    def analysis_fields(self, estimate: Estimate, earlier: Fields) -> Fields:
        """Return the stores' mean and spread, and each parameter's figures in their order."""
        stores = np.array([estimate.mean, np.sqrt(estimate.variance)], "f4")
        return {"stores": stores} | parameter_fields(estimate)

    def inputs(self) -> list[Array]:
        """Return the weather, the readings and the basin's cells."""
        return self._inputs_with(self._basin.cells.to_numpy(float))

    def older_inputs(self) -> list[Array]:
        """Version 0.2 had a raster's x and y in either order, by chance."""
        swapped = self._basin.cells[["elevation", "y", "x", "downstream"]]
        return self._inputs_with(swapped.to_numpy(float))

    def _inputs_with(self, cells: Array) -> list[Array]:
        basin, network = self._basin, self.network
        readings = [network.values(name) for name in network.units]
        return [*basin.weather.values(), *readings, cells, basin.station_cells]

    def from_format_1(self, stored: Mapping[str, Array], row: int) -> list[StepRecord]:
        """Convert an entry, which has up to 30 days along the first axis of its arrays."""
        at_sites = ("forecast", "forecast_spread", "analysis", "spread", "free_run", "error")
        usable = self.network.usable()
        records = []
        for day in range(len(stored["forecast"])):
            values: dict[str, Any] = {name: stored[name][day] for name in at_sites}
            fields = {name: stored[name][day] for name in ("stores", *self._priors)}
            flags = plain_flags(usable[row + day])
            records.append(StepRecord(row=row + day, **values, **flags, fields=fields))
        return records
