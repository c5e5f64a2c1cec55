"""The run loop that all filters share: many steps, with observations or as a forecast."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.values import FunctionValues
from pykalman900.diagnostics import probability_above
from pykalman900.errors import InputError
from pykalman900.filters.checkpoints import CheckpointedState
from pykalman900.filters.result import Estimate, ParameterEstimate, Result
from pykalman900.filters.snapshot import Snapshot
from pykalman900.filters.stretches import run_stretch, steps_alike
from pykalman900.quality import stacked

T = TypeVar("T")

# A prediction works on a copy of arrays up to this many bytes, so a failure loses nothing.
# Larger ones are advanced in place.
COPY_LIMIT = 2**27


def reduction_identity(modes: int, checksum: int) -> dict[str, Any]:
    return {"modes": modes, "the checksum of weights": checksum}


class Filter(CheckpointedState):
    """The base of every filter. It repeats ``predict`` and ``correct``, and gathers the results."""

    def _begin(self, first: Snapshot) -> None:
        self._communicator.require_same(self._identity())
        self._snapshot = replace(first, carried=self._first_carried())
        self._after_change()
        self._share_moments()

    def _can_stretch(self) -> bool:
        """Whether Fortran's loop does all that a step does. A subclass may well do more."""
        return False

    def _stretch_settings(self, batch: Batch) -> tuple[Any, ...]:
        """The arguments that follow the arrays in that loop."""
        return ()

    def _share_above(self, threshold: Array) -> Array:
        """The probability that each variable is above the threshold."""
        mean, variance = self._moments()
        return probability_above(threshold, mean, np.sqrt(variance))

    def _too_large_to_copy(self, lines: int) -> bool:
        return lines * self._n * self._dtype.itemsize > COPY_LIMIT

    def _collectively(self, work: Callable[[], T]) -> T:
        with self._communicator.together():
            return work()

    def iterate(self, steps: int | None = None, *, innovations: bool = False) -> Iterator[Estimate]:
        """Predict and correct like ``run``, but yield each step's analysis and keep none.

        With observations from a function and no ``steps``, it never ends.
        """
        return self._estimates(self._collectively(lambda: self._steps_to_run(steps)), innovations)

    def run(self, steps: int | None = None, *, innovations: bool = False) -> Result:
        """Predict and correct ``steps`` times, or by default up to the last observations.

        With ``innovations``, the result has the forecast and the analysis of each observation.
        """
        return self._collectively(lambda: self._run(steps, innovations))

    def forecast(self, steps: int, *, threshold: ArrayLike | None = None) -> Result:
        """The next ``steps`` with no observations. The filter itself stays where it is.

        Given a ``threshold``, a number or one for each variable, the result has the
        ``probability`` of lying above it: the share of members, or else that of a Gaussian.
        """
        with self._communicator.together():
            self._communicator.require_same(
                {"steps": steps, "whether there is a threshold": threshold is None}
            )
            result = self._empty_result(whole_number(steps, "steps", 0))
            if threshold is not None:
                limit = real_array(threshold, "threshold")
                if limit.shape not in ((), self._shape) or np.isnan(limit).any():
                    raise InputError(
                        f"threshold must be a number, or numbers of shape {self._shape}."
                    )
                result = replace(result, probability=np.empty_like(result.mean))
            with self._excursion():
                for k in range(steps):
                    self.predict()
                    result.mean[k], result.variance[k] = self._moments()
                    result.variance_kept[k] = self._now.kept
                    if result.probability is not None:
                        result.probability[k] = self._share_above(limit)
        return result

    @contextlib.contextmanager
    def _excursion(self) -> Iterator[None]:
        """Predictions in this block work on a copy, and are undone after it."""
        home, shared = self._now, self._shared
        try:
            arrays = tuple(array.copy() for array in home.arrays)
            carried = {name: array.copy() for name, array in home.carried.items()}
            self._snapshot = replace(home, arrays=arrays, carried=carried)
            self._share_moments()
            yield
        finally:
            self._snapshot, self._shared = home, shared

    def _empty_result(self, count: int) -> Result:
        require_memory(
            2
            * count
            * math.prod(self._shape)
            * self._dtype.itemsize
            * self._communicator.ranks_on_node,
            f"a run of {count:,} steps",
            "its result",
            "Use iterate, which yields one step at a time.",
        )
        return Result(
            steps=np.arange(count) + self.step + 1,
            mean=np.empty((count, *self._shape), self._dtype),
            variance=np.empty((count, *self._shape), self._dtype),
            variance_kept=np.empty(count),
        )

    def _run(self, steps: int | None, innovations: bool) -> Result:
        count = self._steps_to_run(steps)
        if count is None:
            raise InputError("run needs steps, since the observations come from a function.")
        result, records, learned = self._empty_result(count), [], []
        alike, k = [0] * count if innovations else steps_alike(self, count), 0
        while k < count:
            # Not through the generator, which would turn a hook's StopIteration into another error.
            estimate = self._cycle(innovations)
            result.mean[k] = estimate.mean
            result.variance[k] = estimate.variance
            result.variance_kept[k] = estimate.variance_kept
            records.append(estimate.innovations)
            learned += [estimate.parameters] if estimate.parameters else []
            if (rows := slice(k + 1, k + 1 + alike[k])).stop > rows.start:
                self._exclusively(partial(run_stretch, self, result, rows))
            k = rows.stop
        if learned:
            courses = {
                name: zip(*(vars(step[name]).values() for step in learned), strict=True)
                for name in learned[0]
            }
            result = replace(
                result,
                parameters={k: ParameterEstimate(*map(np.array, v)) for k, v in courses.items()},
            )
        return (
            replace(result, innovations=stacked(records)) if innovations or any(records) else result
        )

    def _steps_to_run(self, steps: int | None) -> int | None:
        last = self._feed.hooks.values.last_step()
        now = self._now
        self._communicator.require_same({"steps": steps, "the last step with observations": last})
        if steps is not None:
            return whole_number(steps, "steps", 0)
        if last == now.step and not now.corrected:
            self.correct()
        return None if last is None else max(last - now.step, 0)

    def _estimates(self, count: int | None, innovations: bool) -> Iterator[Estimate]:
        for _ in itertools.count() if count is None else range(count):
            yield self._cycle(innovations)

    def _cycle(self, innovations: bool) -> Estimate:
        # Observations that wait at the current step come first. A function is not asked for
        # step 0, where `data[l - 1]` would silently give the last row.
        is_function = isinstance(self._feed.hooks.values, FunctionValues)
        if not self._now.corrected and (self.step or not is_function):
            self.correct()
        self.predict()
        self.correct(innovations=innovations)
        return self._estimate()

    def _estimate(self) -> Estimate:
        now, (mean, variance) = self._now, self._moments()
        return Estimate(
            step=now.step,
            mean=mean,
            variance=variance,
            variance_kept=now.kept,
            innovations=now.innovations,
        )
