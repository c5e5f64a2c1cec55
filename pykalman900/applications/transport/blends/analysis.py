"""Away from the stations in use, the analysis is averaged with a kriging of the same readings.

What is kriged is the anomaly: the logarithm of each reading over the free run, after its diurnal
bias correction. That knows nothing of the hours before, and so errs otherwise than the filter does.
It also gives each station's estimate from the others, whose misses keep the intervals true.
"""

from dataclasses import replace

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.bias import fading_with_height
from pykalman900.applications.transport.learning import Learned, LeaveOneOutErrors
from pykalman900.applications.transport.uncertainty import Uncertainty
from pykalman900.experiment.records import Fields, StepRecord
from pykalman900.models.grid import Grid
from pykalman900.network.errors.calibration import adjusted_factor, with_whole_size
from pykalman900.network.errors.kriging import OrdinaryKriging
from pykalman900.network.hourly import HourlyNetwork


class AnalysisBlend:
    """For one species group. Tables have a row for each variable, and values are in its unit.

    ``weight`` is that of the kriging. ``spread_factors`` go into a checkpoint.
    """

    def __init__(
        self,
        network: HourlyNetwork,
        grid: Grid,
        learned: list[Learned],
        uncertainty: Uncertainty,
        weight: float,
    ) -> None:
        self._network, self._learned, self._weight = network, learned, weight
        self._uncertainty, self._offsets = uncertainty, uncertainty.reading_offsets
        stations = uncertainty.stations
        self._left_out = [LeaveOneOutErrors(own.bias, own.anomaly, stations) for own in learned]
        self._to_stations = [OrdinaryKriging(own.anomaly, stations, stations) for own in learned]
        self._to_cells = [
            OrdinaryKriging(own.anomaly, stations, uncertainty.cells) for own in learned
        ]
        self._usable = network.usable()
        self._is_daily = self._by_variable(network.spans > 1)
        # Only stations with the kind of mean that most of them report are kriged together.
        self._by_day = np.array([[own.is_by_day] for own in learned])
        self._takes_part = self._is_daily == self._by_day
        self._fading = fading_with_height(grid)[:, np.newaxis]
        factors = [own.errors.spread_factor or own.spread_factor for own in learned]
        self.spread_factors = np.array(factors)
        self._widening = np.array([[_for_few_stations(own)] for own in learned])

    def _by_variable(self, at_sites: Array) -> Array:
        return at_sites.reshape(len(self._learned), -1)

    def _anomalies(self, readings: Array, free_run: Array, bias: Array) -> Array:
        sizes = self._uncertainty.sizes
        logs = np.log(sizes(self._by_variable(readings)) / self._corrected(free_run, bias))
        return np.asarray(np.where(self._takes_part, logs, np.nan))

    def _corrected(self, free_run: Array, bias: Array) -> Array:
        """The free run plus its offset. The bias of one hour does not apply to a daily mean."""
        sizes = self._uncertainty.sizes(self._by_variable(free_run))
        return np.asarray(np.where(self._is_daily, 1, bias) * sizes)

    def calibrate(self, readings: Array, free_run: Array, bias: Array, fitted: Array) -> None:
        """Follow an hour's misses, unless the user has set the factor.

        ``bias`` has the factors on the free run, and ``fitted`` each station's own logarithm.
        """
        anomalies = self._anomalies(readings, free_run, bias)
        for number, own in enumerate(self._learned):
            if own.errors.spread_factor is None:
                left_out = self._left_out[number]
                misses, variances = left_out.misses(fitted[[number]], anomalies[[number]])
                variances *= self._uncertainty.stations.by_type(own.effects.type_errors) ** 2
                factor = self.spread_factors[number]
                self.spread_factors[number] = adjusted_factor(factor, misses, variances)

    def refined(self, record: StepRecord) -> StepRecord:
        """Return the record with its final values at the withheld stations and on the maps.

        Its fields have the bias correction and the spread's factors as they were before it.
        """
        fields = dict(record.fields)
        bias = fields.pop("station_bias")
        factors = self._widening * fields.pop("spread_factors")[:, np.newaxis]
        readings = np.where(record.flag == "rejected", np.nan, self._usable[record.row])
        readings[~self._network.due[record.row]] = np.nan
        anomalies = self._anomalies(readings, record.free_run, bias)
        if "cell_bias" in fields:
            fields |= self._maps(fields, fields.pop("cell_bias"), anomalies, factors)
        record = replace(record, fields=fields)
        if not self._network.withheld.any():
            return record
        return self._at_withheld(record, bias, anomalies, factors)

    def _at_withheld(
        self, record: StepRecord, bias: Array, anomalies: Array, factors: Array
    ) -> StepRecord:
        uncertainty, sizes = self._uncertainty, self._uncertainty.sizes
        analysis = self._by_variable(record.analysis)
        logs, variances = _kriged(anomalies, self._to_stations)
        logs[~self._takes_part] = np.nan
        analysis = self._averaged(analysis, self._corrected(record.free_run, bias) * np.exp(logs))
        kriged_spread = np.sqrt(variances + uncertainty.own_variance_at_stations) * sizes(analysis)
        spread = np.fmax(self._by_variable(record.spread), kriged_spread)
        error = uncertainty.reading_size * sizes(analysis)
        spread = with_whole_size(factors * np.hypot(spread, error), error)
        final = {"analysis": analysis, "spread": spread, "error": error}
        withheld = self._network.withheld
        changes = {
            name: np.where(withheld, own.ravel(), getattr(record, name))
            for name, own in final.items()
        }
        return replace(record, **changes)  # type: ignore[arg-type]

    def _maps(self, fields: Fields, bias: Array, anomalies: Array, factors: Array) -> Fields:
        """What changes at the ground fades with height, as the bias correction does."""
        sizes, shape = self._uncertainty.sizes, fields["analysis"].shape
        analysis, spread = (fields[kind].reshape(*shape[:2], -1) for kind in ("analysis", "spread"))
        logs, variances = _kriged(anomalies, self._to_cells)
        logs[self._by_day[:, 0]] = np.nan  # the maps are of one hour
        corrected = bias * sizes(fields["free_run"].reshape(len(bias), -1))
        surface = self._averaged(analysis[:, 0], corrected * np.exp(logs))
        change = (sizes(surface) / sizes(analysis[:, 0]))[:, np.newaxis] ** self._fading
        offsets = self._offsets[..., np.newaxis]
        analysis = np.maximum((analysis + offsets) * change - offsets, 0)
        variances += self._uncertainty.bias_variance_at_cells
        kriged_spread = np.sqrt(variances) * sizes(surface)
        spread = np.fmax(spread, kriged_spread[:, np.newaxis] * self._fading)
        spread *= factors[..., np.newaxis]
        return {
            "analysis": analysis.reshape(shape).astype("f4"),
            "spread": spread.reshape(shape).astype("f4"),
        }

    def _averaged(self, analysis: Array, kriged_size: Array) -> Array:
        kriged = np.maximum(kriged_size - self._offsets, 0)
        return np.asarray(analysis + self._weight * np.nan_to_num(kriged - analysis))


def _kriged(anomalies: Array, krigings: list[OrdinaryKriging]) -> tuple[Array, Array]:
    """Each variable's anomalies at the targets, and their variances. With no reading, NaN."""
    found = [kriging(own) for kriging, own in zip(krigings, anomalies, strict=True)]
    logs, variances = np.stack(found, axis=1)
    return logs, variances


def _for_few_stations(learned: Learned) -> float:
    """The further factor on a spread that the user has not set."""
    if learned.errors.spread_factor is not None:
        return 1.0
    return 1 + constants.FEW_STATIONS / int(learned.reports.sum())
