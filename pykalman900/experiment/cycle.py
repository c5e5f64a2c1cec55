"""The assimilation of one variable, hour by hour, beside a free run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import pykalman900 as pk
from pykalman900._arrays import Array
from pykalman900._memory import require_memory
from pykalman900.experiment.domain import Domain
from pykalman900.experiment.first_guess import first_guess
from pykalman900.experiment.methods import FilterAndFreeRun, filter_sizes, new_filter, variance_at
from pykalman900.experiment.network import Network
from pykalman900.experiment.settings import Settings
from pykalman900.experiment.tracer import Tracer
from pykalman900.experiment.weather import Weather
from pykalman900.io.workspace import Record


@dataclass(frozen=True, eq=False)
class Analysis:
    """The outcome at one analysis time.

    A linear update can make a concentration negative. It is shown as zero here, and counted; the
    filter keeps the negative value, since raising it would add mass at every analysis.
    """

    row: int  # of the network
    field: Array  # (nz, ny, nx)
    negative_cells: int
    spread: Array
    free_surface: Array  # (ny, nx)
    emission: Array
    inflow: float
    forecast: Array  # at the stations, like the next three
    analysis: Array
    station_spread: Array
    free_run: Array
    normalized_innovations: Array  # at each station, NaN if it was not used
    variance_kept: float  # the least since the analysis before


def with_filter_sizes(settings: Settings) -> Settings:
    return settings.completed(filter=filter_sizes(settings.filter, modes=80, members=100))


class Cycle(FilterAndFreeRun):
    """Step 0 is an hour before the period, so the first analysis has a forecast like any other."""

    def __init__(
        self,
        network: Network,
        variable: str,
        domain: Domain,
        weather: Weather,
        settings: Settings,
        inventory: Array | None = None,
        comm: Any = None,
    ) -> None:
        self._grid, self._first = domain.grid, network.first
        if settings.filter.method == "ekf" and comm is None:
            advice = "Raise cell_km or lower layers under [model], or choose another method."
            subject = f"an EKF on {self._grid.size:,} cells"
            require_memory(8 * self._grid.size**2, subject, "its covariance", advice, copies=6)
        self.guess, self.settings = first_guess(
            network, variable, domain, weather, settings, inventory
        )
        self._readings = network.usable(variable)
        dtype = np.float32 if settings.filter.precision == "single" else np.float64
        self._tracer = Tracer(
            domain,
            weather,
            self.guess,
            self.settings.errors,
            ~network.withheld,
            network.first - 1,
            dtype,
        )
        self._sampler = self._grid.sampler(domain.stations, self._tracer.size)
        self._free = self._tracer.spun_up(math.ceil(24 * settings.period.spin_up_days))
        self._filter = self._new_filter(self._free, comm)

    def _new_filter(self, state: Array, comm: Any) -> Any:
        tracer, chosen = self._tracer, self.settings.filter
        model = pk.Model(
            tracer.step,
            tangent=tracer.tangent,
            error=lambda l: tracer.model_error(self._filter.mean),
            vectorized=True,
        )
        observations = pk.Observations(
            self._values, error=self._observation_variance, operator=self._sampler
        )
        prior = tracer.initial_error(state)
        return new_filter(chosen, model, observations, state, prior, tracer.weights(), comm)

    def _values(self, l: int) -> Array | None:
        due = (l - 1) % self.settings.filter.interval_hours == 0
        return self._readings[self._first + l - 1] if due else None

    def _observation_variance(self, l: int) -> Array:
        """The error scales with the forecast, and a little with the reading.

        On the reading alone it would favour low readings, and on the forecast alone it would
        trust a sudden peak too much.
        """
        reading, forecast = self._readings[self._first + l - 1], self._sampler @ self._filter.mean
        size = np.maximum(0.15 * reading + 0.85 * np.maximum(forecast, 0), self.guess.floor)
        return np.asarray((self.settings.errors.observation * size) ** 2)

    def records(self) -> Iterator[Record]:
        """The fields of an ``Analysis`` for each analysis time that is still to come."""
        kf, grid, sampler, kept = self._filter, self._grid, self._sampler, 1.0
        for l in range(kf.step + 1, len(self._readings) - self._first + 1):
            kf.predict()
            self._free = self._tracer.step(l - 1, self._free[np.newaxis])[0]
            if (readings := self._values(l)) is None:
                kf.correct()
                kept = min(kept, kf.variance_kept)
                continue
            forecast = sampler @ kf.mean
            expected = np.sqrt(variance_at(kf, sampler) + self._observation_variance(l))
            kf.correct()
            mean = kf.mean
            emission, inflow = self._tracer.sources(mean[np.newaxis])
            analysis = Analysis(
                row=self._first + l - 1,
                field=np.maximum(mean[: grid.size], 0).reshape(grid.shape).astype(np.float32),
                negative_cells=int(np.count_nonzero(mean[: grid.size] < 0)),
                spread=np.sqrt(kf.variance[: grid.size]).reshape(grid.shape).astype(np.float32),
                free_surface=self._free[: grid.size].reshape(grid.shape)[0].copy(),
                emission=emission[0],
                inflow=float(inflow.mean()),
                forecast=np.maximum(forecast, 0),
                analysis=sampler @ np.maximum(mean, 0),
                station_spread=np.sqrt(variance_at(kf, sampler)),
                free_run=sampler @ self._free,
                normalized_innovations=(readings - forecast) / expected,
                variance_kept=min(kept, kf.variance_kept),
            )
            yield vars(analysis)
            kept = 1.0
