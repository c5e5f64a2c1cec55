"""A free forecast is averaged with a regression on the last weeks, whose misses give its interval.

The regression knows each station's usual day, the readings up to the start, and the free run. What
it changes at the stations in use is kriged to the other stations and to the maps.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.learning import Learned
from pykalman900.applications.transport.uncertainty import Uncertainty
from pykalman900.experiment.records import Outlook
from pykalman900.io.names import plain_variable
from pykalman900.network import regression
from pykalman900.network.errors.calibration import with_whole_size
from pykalman900.network.errors.kriging import LeaveOneOut, kriging_weights
from pykalman900.network.places import Places


@dataclass(frozen=True, eq=False)
class _Forecast:
    """Views of one variable's part of an outlook. Each is (leads, stations or cells)."""

    values: Array
    spread: Array
    error: Array
    maps: Array
    map_spread: Array


class ForecastBlend:
    """For one species group. ``free_run`` has that at the sites in each row before the period."""

    def __init__(
        self,
        city: City,
        learned: list[Learned],
        uncertainty: Uncertainty,
        free_run: Array,
    ) -> None:
        self._city, self._learned, self._uncertainty = city, learned, uncertainty
        self._stations, self._cells = uncertainty.stations, uncertainty.cells
        self._kriging_errors = [_size_of_kriging_error(own, self._stations) for own in learned]
        hours, network = city.settings.period.fit_hours, city.network
        self._hourly = np.where(network.spans > 1, np.nan, network.usable())
        # The last weeks. They go into a checkpoint.
        self._readings = self._hourly[network.first - hours : network.first].copy()
        self._free_run = free_run[network.first - hours : network.first].copy()

    def note(self, row: int, accepted: Array, free_run: Array) -> None:
        """Take in one more hour, without any reading that the filter has rejected."""
        is_rejected = self._city.network.due[row] & np.isnan(accepted)
        readings = np.where(is_rejected, np.nan, self._hourly[row])
        self._readings = np.vstack([self._readings[1:], readings])
        self._free_run = np.vstack([self._free_run[1:], free_run])

    def stored(self) -> dict[str, Array]:
        """Return what a checkpoint must hold."""
        return {"recent_readings": self._readings, "recent_free_run": self._free_run}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Take that back."""
        self._readings = np.array(arrays["recent_readings"])
        self._free_run = np.array(arrays["recent_free_run"])

    def corrected(self, row: int, outlook: Outlook, free_run: Array) -> Outlook:
        """Return the forecast from this row, given the free run at the sites in its hours.

        Its field ``calibrated`` says for each lead and variable whether it has had a regression.
        """
        network, chosen = self._city.network, self._city.settings.forecast
        assert chosen is not None
        leads = len(outlook.values)
        at_sites = [own.copy() for own in (outlook.values, outlook.spread, outlook.error)]
        fields = {kind: own.copy() for kind, own in outlook.fields.items()}
        model = np.vstack([self._free_run, free_run])
        end = row + 1 + leads
        weekdays = np.asarray(network.times[end - len(model) : end].day_of_week)
        knows_weather = self._city.weather.origins(row, chosen) != "last_day"
        fields["calibrated"] = np.zeros((leads, len(self._learned)), bool)

        for number, sites in enumerate(np.split(np.arange(model.shape[1]), len(self._learned))):
            readings, columns = self._readings[:, sites], slice(sites[0], sites[-1] + 1)
            is_ozone = plain_variable(network.site_variables[sites[0]]) == "O3"
            found = regression.predict(readings, model[:, sites], weekdays, knows_weather, is_ozone)
            maps = [fields[kind][:, number].reshape(leads, -1) for kind in ("forecast", "spread")]
            forecast = _Forecast(*(own[:, columns] for own in at_sites), *maps)
            trust = min(regression.days_with_readings(readings) / constants.FULL_REGRESSION_DAYS, 1)
            self._average(number, forecast, found, chosen.regression_weight * trust)
            self._calibrate(number, forecast, found)
            fields["calibrated"][:, number] = ~np.isnan(found.root_errors)
        values, spread, error = at_sites
        return Outlook(values, spread, error, fields)

    def _average(
        self, number: int, forecast: _Forecast, found: regression.Prediction, weight: float
    ) -> None:
        offset = self._uncertainty.reading_offsets[number]
        averaged = forecast.values + weight * (found.values - forecast.values)
        logs = np.log((averaged + offset) / (forecast.values + offset))
        known = ~np.isnan(logs).all(axis=0)
        if not known.any():
            return
        covariance, sources = self._learned[number].anomaly, self._stations[known]
        of_sources = np.nan_to_num(logs[:, known])
        to_stations = of_sources @ kriging_weights(covariance, sources, self._stations)[0]
        to_cells = of_sources @ kriging_weights(covariance, sources, self._cells)[0]
        changes = np.where(np.isnan(logs), to_stations, logs), to_cells
        for values, change in zip((forecast.values, forecast.maps), changes, strict=True):
            values[...] = np.maximum((values + offset) * np.exp(change) - offset, 0)

    def _calibrate(self, number: int, forecast: _Forecast, found: regression.Prediction) -> None:
        """A place with no readings has a usual station's error, and that of its kriged bias.

        The first is no smaller than the error of an analysis there.
        """
        uncertainty, errors = self._uncertainty, self._learned[number].errors
        offset = uncertainty.reading_offsets[number]
        sizes, map_sizes = forecast.values + offset, forecast.maps + offset
        forecast.error[...] = uncertainty.reading_size[number] * sizes
        if errors.spread_factor is not None:
            return
        whole = found.errors(forecast.values) * found.station_factors
        of_bias = uncertainty.bias_variance_at_stations[number]
        of_anomaly = self._kriging_errors[number]
        elsewhere = np.hypot(np.maximum(whole, of_anomaly * sizes), np.sqrt(of_bias) * sizes)
        whole = np.where(np.isnan(found.values), elsewhere, whole)
        spread = with_whole_size(whole, forecast.error)
        forecast.spread[...] = np.where(np.isnan(spread), forecast.spread, spread)

        smooth = with_whole_size(found.errors(forecast.maps), (errors.observation or 0) * map_sizes)
        spread = np.hypot(smooth, np.sqrt(uncertainty.bias_variance_at_cells[number]) * map_sizes)
        forecast.map_spread[...] = np.where(np.isnan(spread), forecast.map_spread, spread)


def _size_of_kriging_error(learned: Learned, stations: Places) -> Array:
    """For each station, the relative error of its anomaly when that is kriged from the others."""
    has_values = np.where(learned.reports, 0.0, np.nan)[np.newaxis]
    (variances,) = LeaveOneOut(learned.anomaly, stations)(has_values)[1]
    return np.asarray(learned.spread_factor * np.sqrt(np.nan_to_num(variances)))
