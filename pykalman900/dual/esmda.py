"""The iterations of ES-MDA, with their account of what is lost."""

from __future__ import annotations

import zlib
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pykalman900._runtime.archive import Archive, require_same
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.kernels import EnsembleAnalysis, Kernels
from pykalman900._runtime.warnings import warn
from pykalman900.analysis import analysis_options, unreached_message
from pykalman900.dual.calibrated import Calibration
from pykalman900.dual.simulations import Outcomes, Simulations
from pykalman900.dual.unknowns import Unknowns
from pykalman900.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    IgnoredInputWarning,
    InputError,
    ModelError,
)
from pykalman900.localization import Localization, geometry_of

# Of a variance, where a 90% interval covers about 85% on linear twins. Members that far outnumber
# the parameters lose less than the account says.
_MOST_LOST_BY_CHANCE, _MOST_LOST_BY_MANY = 0.12, 0.32
MOST_MISFIT = 3.0  # times the observations' error


@dataclass(frozen=True, eq=False)
class Readings:
    """The observations of a calibration."""

    values: Array  # with the missing ones
    present: Array
    error: Array  # of those present: a matrix, or its diagonal as one row

    @property
    def variances(self) -> Array:
        """The error variance of each that is present."""
        return np.asarray(self.error[0] if len(self.error) == 1 else self.error.diagonal())

    def misfit(self, predicted: Array) -> float:
        """Return the RMS by which the members' mean misses them, over their error."""
        misses = self.values[self.present] - predicted[:, self.present].mean(axis=0)
        return float(np.sqrt(np.mean(misses**2 / self.variances)))


@dataclass
class Progress:
    """Plain values, as a checkpoint's header holds them."""

    numbers: list[int]  # of the members that are left
    iterations: int = 0  # that are done
    misfits: list[float] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    kept_by_chance: float = 1.0  # of the variance of a parameter that nothing observes


class Smoother:
    """The members from one iteration to the next."""

    def __init__(
        self,
        unknowns: Unknowns,
        readings: Readings,
        simulations: Simulations,
        localization: Localization | None,
        method: str,
        seed: int,
        on_failure: str,
    ) -> None:
        self._unknowns, self._readings, self._simulations = unknowns, readings, simulations
        self._seed, self._stops = seed, on_failure == "stop"
        geometry = geometry_of(localization, unknowns.members.shape[1])
        self._options = geometry.applied_to(analysis_options(method))
        self._positions = geometry.positions(0, len(readings.values), readings.present)
        self._first_size = len(unknowns.members)
        self._prior_predicted = np.empty((0, len(readings.values)))
        self.progress = Progress(list(range(self._first_size)))

    def predicted(self) -> Array:
        """Run the members, drop those that fail, and return the predictions of the rest."""
        unknowns = self._unknowns
        outcomes = self._simulations.run(unknowns.values(), len(unknowns.members), self._stops)
        predicted = outcomes.predicted
        if outcomes.failures:
            self._note_failures(outcomes)
            failed = list(outcomes.failures)
            unknowns.members = np.delete(unknowns.members, failed, axis=0)
            self.progress.numbers = np.delete(self.progress.numbers, failed).tolist()
            predicted = np.delete(predicted, failed, axis=0)
        if not self.progress.iterations:
            self._prior_predicted = predicted
        self.progress.misfits.append(self._readings.misfit(predicted))
        return predicted

    def _note_failures(self, outcomes: Outcomes) -> None:
        progress = self.progress
        row, cause = next(iter(outcomes.failures.items()))
        member, count = progress.numbers[row], len(outcomes.failures)
        what = "predicted NaN or infinity" if cause is None else f"failed with {cause!r}"
        message = f"after {progress.iterations} iterations, simulate {what} for member {member}"
        if self._stops:
            raise ModelError(f"{message}.", progress.iterations, member) from cause
        if len(progress.numbers) - count < 2:
            too_few = f"With {count} of {len(progress.numbers)} members failed, too few are left."
            raise ModelError(f"{message}. {too_few}", progress.iterations, member) from cause
        progress.failures.append(message)

    def update(self, predicted: Array, factor: float) -> None:
        """Assimilate the observations, with their error variance times this factor."""
        unknowns, readings, progress = self._unknowns, self._readings, self.progress
        members, present = unknowns.members, readings.present
        inputs = predicted[:, present], readings.values[present], factor * readings.error
        unchanging = members[:, unknowns.unchanging]
        analysis = EnsembleAnalysis(self._options, self._positions, self._seed)
        step = progress.iterations + 1  # which keys the perturbations
        call = Kernels(members.dtype).analyse(members, *inputs, analysis, step, present)
        members[:, unknowns.unchanging] = unchanging
        unknowns.bound()
        if call.tally.unreached and not progress.iterations:
            warn(unreached_message(call.tally, present), IgnoredInputWarning)
        progress.kept_by_chance *= 1 - min(
            2 * call.tally.shrinkage - call.tally.shrinkage_squares, 1
        )
        progress.iterations += 1

    def identity(self, factors: list[float]) -> dict[str, Any]:
        """Return what a checkpoint must share with a calibration that has not begun."""
        readings, checksum = self._readings, 0
        for array in (readings.values, readings.error, self._positions.observations):
            checksum = zlib.crc32(array.tobytes(), checksum)
        return self._unknowns.identity() | {
            "calibration": "checkpoint",
            "seed": self._seed,
            "members": self._first_size,
            "iterations": factors,
            "method and localization": repr(self._options),
            "the checksum of y and error": checksum,
            "the checksum of the prior": zlib.crc32(self._unknowns.members.data),
        }

    def archive(self, identity: dict[str, Any]) -> Archive:
        """Return a checkpoint."""
        header = identity | {"progress": asdict(self.progress), "moved": self._unknowns.moved}
        return Archive(header, {"members": self._unknowns.members, "prior": self._prior_predicted})

    def restore(self, archive: Archive, identity: dict[str, Any]) -> None:
        """Go on from one."""
        if archive.header.get("calibration") != "checkpoint":
            raise InputError(f"{archive.path} is no checkpoint of calibrate. Name another file.")
        require_same(archive.path, archive.header, identity)
        self.progress = Progress(**archive.header["progress"])
        self._unknowns.members = archive.arrays["members"]
        self._unknowns.moved = archive.header["moved"]
        self._prior_predicted = archive.arrays["prior"]

    def result(self, predicted: Array | None) -> Calibration:
        """Return the members as they are, and warn of what they have lost."""
        progress = self.progress
        failed = tuple(sorted(set(range(self._first_size)) - set(progress.numbers)))
        self._warn_of_losses(len(failed))
        if predicted is not None and progress.misfits[-1] > MOST_MISFIT:
            warn(misfit_message(progress.misfits[-1]), ConvergenceWarning)
        return Calibration(
            ensemble=self._unknowns.values(),
            prior_predicted=self._prior_predicted,
            predicted=predicted,
            misfit=np.array(progress.misfits),
            numbers=np.array(progress.numbers),
            failed=failed,
            seed=self._seed,
        )

    def _warn_of_losses(self, failed: int) -> None:
        progress, left = self.progress, len(self.progress.numbers)
        messages = []
        if failed:
            messages.append(
                f"{failed:,} of {self._first_size:,} members failed and were dropped, which leaves "
                f"out the values for which the simulation fails. First, {progress.failures[0]}. "
                "Narrow the priors, or mend the simulation."
            )
        are_many = left >= 10 + 4 * self._unknowns.members.shape[1]
        if 1 - progress.kept_by_chance > (_MOST_LOST_BY_MANY if are_many else _MOST_LOST_BY_CHANCE):
            advice = ", or set a localization" * (self._unknowns.members.shape[1] > left)
            messages.append(
                f"{left:,} members are too few for these observations. By chance correlations the "
                f"iterations took {1 - progress.kept_by_chance:.0%} of every parameter's variance, "
                f"so the spread is too small. Raise members{advice}."
            )
        if self._unknowns.moved:
            messages.append(
                f"{self._unknowns.moved:,} values were brought within the bounds. Near a bound the "
                "spread is narrower for that. A Parameter stays within its own by a transform."
            )
        for message in messages:
            warn(message, ApproximationWarning)


def misfit_message(misfit: float) -> str:
    """Say that a calibration has not come near its observations."""
    return (
        f"The calibrated members still miss the observations by {misfit:.3g} times their error, so "
        "neither they nor their spread can be trusted. Raise iterations, widen the priors, or "
        "raise the error to cover what the model cannot reproduce."
    )
