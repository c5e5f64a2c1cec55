"""The run loop that all filters share: many steps, with observations or as a forecast."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.kernels import Loop
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.native import Call
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.values import FunctionValues
from pykalman900.errors import InputError
from pykalman900.filters.parts.checkpoints import CheckpointedState
from pykalman900.filters.parts.compiled_loop import (
    LARGEST_FILTER,
    LoopTransition,
    steps_in_one_call,
)
from pykalman900.filters.parts.feed import FixedTable
from pykalman900.filters.parts.recorder import Recorder, Wanted
from pykalman900.filters.result import Estimate, Result
from pykalman900.filters.snapshot import Snapshot

# A prediction works on a copy of arrays up to this many bytes, so a failure loses nothing.
# Larger ones are advanced in place.
COPY_LIMIT = 2**27


class Filter(CheckpointedState):
    """The base of every filter. It repeats ``predict`` and ``correct``, and gathers the results."""

    def __repr__(self) -> str:
        identity = self._identity()
        sizes = ("members", "modes", "lag", "window", "degree", "inputs")
        shown = {name: identity[name] for name in sizes if identity.get(name)}
        known = self._snapshot if isinstance(self._snapshot, Snapshot) else self._snapshot.before
        return short_repr(self, shape=self._shape, dtype=self._dtype.name, **shown, step=known.step)

    def _begin(self, first: Snapshot) -> None:
        """End a method's constructor, with the estimate of step 0."""
        self._communicator.require_same(self._identity())
        self._snapshot = replace(first, carried=self._first_carried())
        self._apply_bounds()
        self._gather_moments()
        self._check_digits()
        self._check_wrapping()

    def _too_large_to_copy(self, lines: int) -> bool:
        return lines * self._n * self._dtype.itemsize > COPY_LIMIT

    def run(
        self,
        steps: int | None = None,
        *,
        innovations: bool = False,
        likelihood: bool = False,
        covariance: bool = False,
    ) -> Result:
        """Predict and correct step after step, and keep every analysis.

        Parameters
        ----------
        steps : int, optional
            How many. By default, up to the last observations.
        innovations : bool, default False
            Also keep the forecast and the analysis of each observation.
        likelihood : bool, default False
            Also keep the log density of the observations under their forecasts.
        covariance : bool, default False
            Also keep each step's whole covariance. That is for small states.

        Returns
        -------
        Result
            A row for each step. Those of a smoother have seen later observations too.

        Examples
        --------
        >>> observations = pk.Observations([2.0, 4.0], error=1)
        >>> pk.EKF(pk.Model(lambda l, x: x), observations, [0.0], 1.0).run().mean
        array([[1.],
               [2.]])
        """
        wanted = Wanted.checked(
            innovations=innovations, likelihood=likelihood, covariance=covariance
        )
        with self._communicator.together():
            count = self._steps_to_run(steps)
            if count is None:
                raise InputError("run needs steps, since the observations come from a function.")
            empty = self._room_for_run(count, wanted)
            has_work = count > 0 or self._ends_here(steps)
            of_first_step = self._correct_waiting(wanted) if has_work else 0.0
            first = self.step + 1
            result = self._run(empty, wanted)
        result = replace(result, labels=self._feed.labels(first, result, has_readings=True))
        if result.step_log_likelihood is None:
            return result
        return replace(result, log_likelihood=of_first_step + math.fsum(result.step_log_likelihood))

    def iterate(
        self,
        steps: int | None = None,
        *,
        innovations: bool = False,
        likelihood: bool = False,
        covariance: bool = False,
    ) -> Iterator[Estimate]:
        """Predict and correct like ``run``, but yield each step's analysis and keep none.

        Parameters
        ----------
        steps : int, optional
            How many. By default, up to the last observations, or with a function for ever.
        innovations : bool, default False
            Also give the forecast and the analysis of each observation.
        likelihood : bool, default False
            Also give the log density of each step's observations under their forecast.
        covariance : bool, default False
            Also give each step's whole covariance.

        Returns
        -------
        iterator of Estimate
            A smoother gives a step's estimate once no observation can change it.

        Examples
        --------
        >>> kf = pk.EKF(pk.Model(lambda l, x: x), pk.Observations([2.0, 4.0], error=1), [0.0], 1.0)
        >>> [estimate.step for estimate in kf.iterate()]
        [1, 2]
        """
        wanted = Wanted.checked(
            innovations=innovations, likelihood=likelihood, covariance=covariance
        )
        with self._communicator.together():
            count = self._steps_to_run(steps)
            if self._ends_here(steps):
                self._correct_waiting(wanted)
        return self._estimates(count, wanted)

    def forecast(
        self, steps: int, *, threshold: ArrayLike | None = None, covariance: bool = False
    ) -> Result:
        """Predict the next steps with no observations. The filter itself stays where it is.

        Parameters
        ----------
        steps : int
            How many.
        threshold : float or array_like, optional
            One number, or one for each variable. The result then has the ``probability`` of lying
            above it: the share of members, or else that of a Gaussian.
        covariance : bool, default False
            Also keep each step's whole covariance.

        Returns
        -------
        Result
            A row for each step ahead.

        Examples
        --------
        >>> kf = pk.EKF(pk.Model(lambda l, x: x + 1), pk.Observations({}, error=1), [0.0], 1.0)
        >>> kf.forecast(2, threshold=2).probability.round(2)
        array([[0.16],
               [0.5 ]])
        """
        with self._communicator.together():
            self._communicator.require_same(
                {"steps": steps, "whether there is a threshold": threshold is None}
            )
            wanted = Wanted.checked(covariance=covariance)
            result = self._empty_result(whole_number(steps, "steps", 0), wanted)
            if threshold is not None:
                limit = self._checked_threshold(threshold)
                result = replace(result, probability=np.empty_like(result.mean))
            with self.free_forecast():
                for k in range(steps):
                    self.predict()
                    result.mean[k], result.variance[k] = self._moments()
                    result.variance_kept[k] = self._now.kept
                    if result.covariance is not None:
                        result.covariance[k] = self.covariance
                    if result.probability is not None:
                        result.probability[k] = self._share_above(limit)
        return replace(result, labels=self._feed.labels(self.step + 1, result, has_readings=False))

    @contextlib.contextmanager
    def free_forecast(self) -> Iterator[None]:
        """Let the predictions in a ``with`` block work on a copy, and undo them after it.

        Unlike ``forecast`` it keeps nothing, and lets you read anything off each step ahead.

        Yields
        ------
        None
            In the block you can call ``predict`` and read the estimate. ``correct``, ``smoothed``,
            checkpoints and copies are refused.

        Examples
        --------
        >>> kf = pk.EKF(pk.Model(lambda l, x: x + 1), pk.Observations({}, error=1), [0.0], 1.0)
        >>> with kf.free_forecast():
        ...     kf.predict()
        ...     ahead = kf.mean
        >>> ahead, kf.mean
        (array([1.]), array([0.]))
        """
        self._require_idle()
        home, was_forecasting = self._now, self._is_forecasting
        try:
            self._is_forecasting = True
            arrays = tuple(array.copy() for array in home.arrays)
            carried = {name: array.copy() for name, array in home.carried.items()}
            self._commit(replace(home, arrays=arrays, carried=carried))
            with self._model.looking_ahead():
                yield
        finally:
            self._snapshot = home
            self._is_forecasting = was_forecasting

    def _checked_threshold(self, threshold: ArrayLike) -> Array:
        limit = real_array(threshold, "threshold")
        if limit.shape not in ((), self._shape) or np.isnan(limit).any():
            raise InputError(f"threshold must be a number, or numbers of shape {self._shape}.")
        return limit

    def _empty_result(self, count: int, wanted: Wanted) -> Result:
        """Room for the next steps."""
        n = self._n
        if wanted.covariance:
            size = count * n**2 * self._dtype.itemsize * self._communicator.ranks_on_node
            advice = "Leave covariance out, or use iterate and variance_of."
            require_memory(size, f"a run of {count:,} steps", "its covariances", advice)
        each_step = 2 * math.prod(self._shape) * self._dtype.itemsize
        require_memory(
            count * each_step * self._communicator.ranks_on_node,
            f"a run of {count:,} steps",
            "its result",
            "Use iterate, which yields one step at a time.",
        )
        return Result(
            steps=np.arange(count) + self.step + 1,
            mean=np.empty((count, *self._shape), self._dtype),
            variance=np.empty((count, *self._shape), self._dtype),
            variance_kept=np.empty(count),
            step_log_likelihood=np.zeros(count) if wanted.likelihood else None,
            covariance=np.empty((count, n, n), self._dtype) if wanted.covariance else None,
        )

    def _room_for_run(self, count: int, wanted: Wanted) -> Result:
        return self._empty_result(count, wanted)

    def _steps_to_run(self, steps: int | None) -> int | None:
        last = self._feed.hooks.values.last_step()
        self._communicator.require_same({"steps": steps, "the last step with observations": last})
        if steps is not None:
            return whole_number(steps, "steps", 0)
        if self._feed.hooks.error is None:
            raise InputError("this filter has no observations to run up to, so give steps.")
        return None if last is None else max(last - self.step, 0)

    def _ends_here(self, steps: int | None) -> bool:
        """Whether a run is to go up to the last observations, and those are of this step."""
        return steps is None and self._feed.hooks.values.last_step() == self.step

    def _correct_waiting(self, wanted: Wanted) -> float:
        """Assimilate any observations that wait at this step, and return their log density."""
        before = self._now
        # A function is not asked for step 0, where `data[l - 1]` would silently give the last row.
        is_function = isinstance(self._feed.hooks.values, FunctionValues)
        if before.corrected or (before.step == 0 and is_function):
            return 0.0
        self.correct(likelihood=wanted.likelihood)
        return (self._now.log_likelihood or 0.0) - (before.log_likelihood or 0.0)

    def _estimates(self, count: int | None, wanted: Wanted) -> Iterator[Estimate]:
        for _ in itertools.count() if count is None else range(count):
            yield self._cycle(wanted)

    def _cycle(self, wanted: Wanted) -> Estimate:
        self._correct_waiting(wanted)
        self.predict()
        self.correct(innovations=wanted.innovations, likelihood=wanted.likelihood)
        estimate = self.estimate()
        return replace(estimate, covariance=self.covariance) if wanted.covariance else estimate

    def _run(self, result: Result, wanted: Wanted) -> Result:
        """Fill in an empty result."""
        recorder, count = Recorder(result, wanted), len(result.steps)
        can_loop = self._table_for_compiled_loop(wanted) is not None
        row = 0
        while row < count:
            # The first step is Python's, which checks what the loop takes for granted.
            steps = self._steps_for_compiled_loop(count - row) if can_loop and row else 0
            if steps > 0:
                self._exclusively(partial(self._run_compiled, result, slice(row, row + steps)))
                row += steps
                continue
            # Not through the generator, which would turn a hook's StopIteration into another error.
            recorder.add(self._cycle(wanted))
            row += 1
        return recorder.result()

    # The compiled loop, which a method offers by overriding the first two.

    def _has_compiled_loop(self) -> bool:
        """Whether Fortran's loop does all that a step does. A subclass may well do more."""
        return False

    def _enter_compiled_loop(self, call: Call, loop: Loop, now: Snapshot) -> None:
        raise TypeError(f"{type(self).__name__} has no compiled loop")

    def _review_analysis(self, call: Call, batch: Batch) -> None:
        """Tell the watch what an analysis has lost, or several in one loop."""

    def _table_for_compiled_loop(self, wanted: Wanted) -> FixedTable | None:
        """The observations, if the loop can take this filter's steps."""
        can_loop = (
            self._has_compiled_loop()
            and not (wanted.innovations or wanted.covariance)
            and (self._gain_gives_density() or not wanted.likelihood)
            and self._communicator.size == 1
            and self._now.arrays[-1].size <= LARGEST_FILTER
            and self._model.stateless
            and self._periods is None
            and not callable(self._noise)
        )
        return self._feed.fixed_table if can_loop else None

    def _steps_for_compiled_loop(self, left: int) -> int:
        """How many of the steps that are left can be taken in one call."""
        table = self._feed.fixed_table
        assert table is not None
        most = steps_in_one_call(self._now.arrays[-1], table.batch.count)
        return min(left, len(table.values) - self.step, most)

    def _loop_over(self, result: Result, rows: slice) -> Loop:
        """The next steps, which are to fill these rows."""
        table, count = self._feed.fixed_table, rows.stop - rows.start
        assert table is not None
        steps = slice(self.step, self.step + count)
        table.source.check_unchanged(steps)
        result.variance_kept[rows] = 1
        densities = result.step_log_likelihood
        return Loop(
            model=self._model,
            noise=self._noise_now(),
            batch=table.batch,
            start=self.step,
            values=table.values[steps],
            means=result.mean[rows].reshape(count, -1),
            variances=result.variance[rows].reshape(count, -1),
            densities=None if densities is None else densities[rows],
        )

    def _run_compiled(self, result: Result, rows: slice) -> None:
        now, loop = self._now, self._loop_over(result, rows)
        call = self._kernels.new_call()
        self._snapshot = LoopTransition(now, now, call, loop=loop)
        try:
            self._enter_compiled_loop(call, loop, now)
        finally:
            self._snapshot = self._now
            self._review_analysis(call, loop.batch)  # a warning may well explain a failure
