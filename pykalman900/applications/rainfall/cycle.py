"""The PEnKF's run, which Fortran makes for the whole record at once."""

from collections.abc import Iterator

import numpy as np

from pykalman900._runtime.timing import ANALYSIS
from pykalman900.applications.rainfall.settings import RainfallSettings
from pykalman900.chaos.rainfall import penkf
from pykalman900.experiment.cycle import Cycle
from pykalman900.experiment.journal import Journal
from pykalman900.experiment.records import StepRecord
from pykalman900.experiment.system import plain_flags
from pykalman900.network.network import Network


class RainfallCycle(Cycle):
    """The days before the period teach the climate, which stands in for a free run."""

    @ANALYSIS
    def __init__(self, network: Network, settings: RainfallSettings) -> None:
        chosen, errors = settings.filter, settings.errors
        self.network = network
        self._errors = np.full(len(network.site_stations), errors.observation)
        reach = {"length": errors.length_km} if chosen.joint else {}
        self.found = penkf(
            network.usable(),
            network.positions,
            members=chosen.members,
            seed=chosen.seed,
            error=errors.observation,
            wetness=errors.wetness,
            memory=errors.memory_days,
            joint=chosen.joint,
            **reach,
        )

    def records(self, journal: Journal) -> Iterator[StepRecord]:
        """Yield each day of the period. The run takes seconds, so it keeps no journal."""
        found, usable = self.found, self.network.usable()
        for row in range(self.network.first, self.network.end):
            yield StepRecord(
                row=row,
                forecast=found.forecast[row],
                forecast_spread=found.forecast_spread[row],
                free_run=found.climate[row],
                error=self._errors,
                **plain_flags(usable[row]),
                analysis=found.analysis[row],
                spread=found.spread[row],
            )
