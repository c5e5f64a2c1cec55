"""The method "esmda": parameters are fitted to the whole period, and their members then run it."""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.warnings import collecting
from pykalman900.applications.blackbox.system import BlackBoxSystem
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.dual.calibrated import estimate_of
from pykalman900.dual.calibration import calibrate
from pykalman900.dual.esmda import MOST_MISFIT, misfit_message
from pykalman900.experiment.records import StepRecord, with_prefix
from pykalman900.filters.members import MemberFilter, Start
from pykalman900.filters.result import Estimate
from pykalman900.filters.snapshot import OF_MEMBERS, Snapshot
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of

USUAL_ITERATIONS = 4
_OF_PARAMETER = f"{OF_MEMBERS}parameter "  # before its name, among the carried arrays
_NUMBERS = f"{OF_MEMBERS}numbers"


class ParameterRuns(MemberFilter):
    """Members that start from one state, each with parameters of its own, and take no analysis."""

    _name = "esmda"

    def __init__(
        self, model: BlackBoxModel, observations: Observations | None, states: Array, comm: Any
    ) -> None:
        communicator = communicator_of(comm, False)
        with communicator.together():
            start = Start(None, None, None, 0, states)
            self._begin(Snapshot((self._set_up(model, observations, start, communicator, False),)))

    def take(self, parameters: Mapping[str, Array]) -> None:
        """Give the members their values, before the first step. Any beyond those are left out."""
        carried = {_OF_PARAMETER + name: values for name, values in parameters.items()}
        count = len(next(iter(parameters.values())))
        carried[_NUMBERS] = np.arange(count)
        self._commit(Snapshot((self._members()[:count].copy(),), carried=carried))

    @property
    def numbers(self) -> Array:
        """The rows of those values whose members have not failed."""
        return self._now.carried[_NUMBERS]

    def _predict(self) -> None:
        self._model.inputs = with_prefix(self._now.carried, _OF_PARAMETER)
        super()._predict()

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        self._commit(after)

    def estimate(self) -> Estimate:
        """Return the members' state and parameters."""
        parameters = with_prefix(self._now.carried, _OF_PARAMETER)
        found = {name: estimate_of(values) for name, values in parameters.items()}
        return replace(super().estimate(), parameters=found)


class CalibratingSystem(BlackBoxSystem):
    """Its ``forecast`` is what the first members gave, since the later ones have seen all readings.

    With a ``folder``, each iteration leaves a checkpoint there.
    """

    filter: ParameterRuns
    folder: Path | None = None
    _comm: Any = None

    def new_filter(self, observations: Observations, comm: Any) -> ParameterRuns:
        """Return members that await their parameters, which a checkpoint may bring."""
        self._comm = comm
        self._prior = np.empty((2, 0, 0))  # the first members' mean and spread: (2, steps, sites)
        self._said: list[str] = []
        self._squared_misfits = np.zeros(2)  # their sum so far, and their number
        return self._new_runs(observations, self._chosen.members or 0)

    def _new_runs(self, observations: Observations | None, count: int) -> ParameterRuns:
        states = np.tile(self._model.state.astype(self._chosen.dtype), (count, 1))
        return ParameterRuns(self._model, observations, states, self._comm)

    def _readings(self) -> Array:
        """Those of the period that are neither withheld nor set aside."""
        return np.where(self.network.due, self._usable, np.nan)[: self.network.steps]

    def reading_errors(self, row: int, expected: Array) -> Array:
        """Return those of the calibration, which expects of each site its usual size."""
        return super().reading_errors(
            row, np.where(self._usual_sizes > 0, self._usual_sizes, expected)
        )

    @cached_property
    def _usual_sizes(self) -> Array:
        return np.asarray(pd.DataFrame(np.abs(self._readings())).mean())

    def advance_free_run(self, step: int) -> None:
        """Run the executable once more. The calibration comes before the first step."""
        if step == 0:
            with collecting() as self._said:
                self._calibrate()
        super().advance_free_run(step)

    def _calibrate(self) -> None:
        assert self._dual is not None
        chosen, y = self._chosen, self._readings()
        errors = np.array([self.reading_errors(row, np.zeros(y.shape[1])) for row in range(len(y))])
        found = calibrate(
            self._simulate,
            self._dual["parameters"],
            y.ravel(),
            np.square(errors).ravel(),
            members=chosen.members,
            iterations=chosen.iterations or USUAL_ITERATIONS,
            seed=chosen.seed,
            vectorized=True,
            final_run=False,  # which the cycle makes
            checkpoint=self._checkpoint(y),
        )
        first = found.prior_predicted.reshape(-1, *y.shape)
        self._prior = np.array([first.mean(axis=0), first.std(axis=0, ddof=1)])
        assert isinstance(found.ensemble, dict)
        self.filter.take(found.ensemble)

    def _checkpoint(self, y: Array) -> Path | None:
        """Each fold has its own, and so has a run whose inputs have changed."""
        if self.folder is None:
            return None
        settings = repr((self._chosen, self._model, self._dual)).encode()
        checksum = zlib.crc32(b"".join([settings, *(own.tobytes() for own in (y, *self.inputs()))]))
        return self.folder / f"calibration-{checksum:08x}.checkpoint"

    def _simulate(self, parameters: dict[str, Array]) -> Array:
        """Each member's values at the sites, step after step. One that was dropped has NaN."""
        count = len(next(iter(parameters.values())))
        runs = self._new_runs(None, count)
        runs.take(parameters)
        predicted = np.empty((count, self.network.steps, self.operator.shape[0]))
        for row in range(self.network.steps):
            runs.predict()
            predicted[runs.numbers, row] = (self.operator @ runs.ensemble.T).T
        predicted[np.setdiff1d(np.arange(count), runs.numbers)] = np.nan
        return predicted

    def after_analysis(self, row: int, accepted: Array) -> None:
        """Keep account of how far the calibrated members miss the readings."""
        fitted = self.sample(self.filter.mean)
        misfits = (accepted - fitted) / self.reading_errors(row, fitted)
        self._squared_misfits += np.nansum(misfits**2), np.count_nonzero(~np.isnan(misfits))

    def refined(self, record: StepRecord) -> StepRecord:
        """Return it with the first members' forecast."""
        mean, spread = self._prior[:, record.row]
        return replace(record, forecast=mean, forecast_spread=spread)

    def warnings(self) -> list[str]:
        """Add the calibration's."""
        total, count = self._squared_misfits
        misfit = float(np.sqrt(total / max(count, 1)))
        of_misfit = [misfit_message(misfit)] if misfit > MOST_MISFIT else []
        return [*super().warnings(), *self._said, *of_misfit]

    def basis(self) -> dict[str, Array]:
        """Return all readings, since a further one changes every step."""
        return {"readings": self._readings()}

    def stored(self) -> dict[str, Array]:
        """Add what the calibration has left."""
        said = np.array(self._said, str)
        return super().stored() | {
            "prior": self._prior,
            "said": said,
            "misfits": self._squared_misfits,
        }

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Take that back."""
        super().restore(arrays)
        self._prior, self._said = np.array(arrays["prior"]), arrays["said"].tolist()
        self._squared_misfits = np.array(arrays["misfits"])
