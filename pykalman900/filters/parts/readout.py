"""What can be read off a filter, and set between its steps."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, finite_array, in_precision, whole_number
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import with_ineffective
from pykalman900.covariances import StateCovariance
from pykalman900.diagnostics import probability_above
from pykalman900.errors import InputError
from pykalman900.filters.parts.correction import CorrectedState
from pykalman900.filters.result import Estimate
from pykalman900.filters.snapshot import Snapshot
from pykalman900.quality import Innovations


@with_ineffective(
    {
        "x state": "Use mean.",
        "P": "Use covariance.",
        "ensemble": "Use mean and covariance, or a method with members.",
        "model F Q": "The hooks of its Model get the step, and so can change with it.",
        "observations H R": "Give correct a reading with its own error and operator.",
    }
)
class ReadableState(CorrectedState):
    """A filter's state, with its moments and its warnings."""

    @abstractmethod
    def _covariance_of(self, indices: Array | None) -> Array:
        """That of some variables, by their rising indices, or of all."""

    def _variance_of(self, indices: Array, weights: Any) -> Array:
        """That of each row of sparse weights on those variables."""
        crossed = weights @ self._covariance_of(indices)
        return np.asarray((weights * crossed).sum(axis=1).clip(0))

    def _mean(self) -> Array:
        """A new array, as the user sees it."""
        return next(self._moments())

    def _share_above(self, threshold: Array) -> Array:
        """The probability that each variable is above the threshold."""
        mean, variance = self._moments()
        return probability_above(threshold, mean, np.sqrt(variance))

    def _with_mean(self, own: Array) -> Snapshot:
        """The present estimate with another mean, given in this rank's rows."""
        raise InputError(f"the mean of {type(self).__name__} cannot be set.")

    def _with_covariance(self, covariance: StateCovariance) -> Snapshot:
        """The present estimate with another covariance."""
        raise InputError(f"the covariance of {type(self).__name__} cannot be set.")

    def _set(self, name: str, changed: Callable[[], Snapshot]) -> None:
        def change() -> None:
            self._snapshot = changed()
            self._apply_bounds()

        self._require_sequential(f"have its {name} set", "Put the change into the model's step.")
        self._exclusively(change)

    def _own_state(self, value: Any, name: str) -> Array:
        """Return a copy of this rank's rows of a state of the user's."""
        state = np.atleast_1d(finite_array(self._rows.arranged(value, name), name))
        if state.shape != self._shape:
            raise InputError(f"{name} has shape {state.shape}, but the filter's has {self._shape}.")
        return self._rows.own(in_precision(state, self._dtype, name).flatten())

    @property
    def mean(self) -> Array:
        """A copy of the current estimate. Assign a whole state to move it, and keep the spread."""
        return self._mean()

    @mean.setter
    def mean(self, value: Any) -> None:
        self._set("mean", lambda: self._with_mean(self._own_state(value, "mean")))

    @property
    def variance(self) -> Array:
        """The error variance of each variable."""
        _, variance = self._moments()
        return variance

    @property
    def covariance(self) -> Array:
        """The ``(n, n)`` error covariance, built on request. Assign one in any form to set it."""
        with self._communicator.together():
            require_memory(
                self._n**2 * self._dtype.itemsize * self._communicator.ranks_on_node,
                f"a state of {self._n:,} variables",
                "its covariance",
                "Use variance, sqrt_covariance or ensemble.",
            )
            return self._covariance_of(None)

    @covariance.setter
    def covariance(self, value: Any) -> None:
        self._set("covariance", lambda: self._with_covariance(self._prior(value)))

    @property
    def variance_kept(self) -> float:
        """The share of weighted variance that rank reduction has kept at this step."""
        return self._now.kept

    @property
    def innovations(self) -> Innovations | None:
        """The current record, if it was asked for or the observations needed their forecast."""
        return self._now.innovations

    @property
    def log_likelihood(self) -> float | None:
        """The log density of what this step has assimilated with ``likelihood=True``."""
        return self._now.log_likelihood

    @property
    def warnings_given(self) -> dict[str, str]:
        """The message of each warning so far, by its topic. A checkpoint keeps them."""
        return dict(self._watch.findings)

    def estimate(self) -> Estimate:
        """Return the present estimate as one record.

        Returns
        -------
        Estimate
            The step, the mean and the variance, in arrays of its own.

        Examples
        --------
        >>> kf = pk.EKF(pk.Model(lambda l, x: x), pk.Observations({}, error=1), [3.0], 2.0)
        >>> kf.estimate().variance
        array([2.])
        """
        now = self._now
        mean, variance = self._moments()
        return Estimate(
            step=now.step,
            mean=mean,
            variance=variance,
            variance_kept=now.kept,
            innovations=now.innovations,
            log_likelihood=now.log_likelihood,
        )

    def variance_of(self, operator: Any) -> Array:
        """Return the error variance of ``operator @ state``, with no n x n matrix.

        Parameters
        ----------
        operator : array_like or sparse matrix
            ``(p, n)``: weights on the flattened state, such as those of an interpolation.

        Returns
        -------
        ndarray
            The variance of each of the ``p`` sums. It counts the variables' covariances.

        Examples
        --------
        >>> prior = [[1.0, 0.5], [0.5, 1.0]]
        >>> kf = pk.EKF(pk.Model(lambda l, x: x), pk.Observations({}, error=1), [0, 0], prior)
        >>> kf.variance_of([[1, 1], [1, -1]])
        array([3., 1.])
        """
        from scipy.sparse import csr_array, issparse

        with self._communicator.together():
            matrix = operator if issparse(operator) else finite_array(operator, "operator")
            if matrix.ndim != 2 or matrix.shape[1] != self._n:
                raise InputError(f"operator must have shape (p, {self._n}), not {matrix.shape}.")
            weights = csr_array(matrix)
            used = np.unique(weights.indices)
            return self._variance_of(used, weights[:, used])

    @property
    def final_step(self) -> int:
        """The last step whose estimate no observation will change any more. It is -1 if none."""
        now = self._now
        if now.finished:
            return now.step
        last_analysis = now.step if now.corrected else now.step - 1
        return max(self._final_after(last_analysis), -1)

    def _final_after(self, analysis: int) -> int:
        """The last step that no analysis after this one reaches."""
        return analysis

    def finish(self) -> None:
        """Say that no more observations will come, so that every step so far is final.

        A variational method solves its open window. A later ``predict`` takes the run up again.
        """
        self._require_no_forecast("finish")
        self._exclusively(self._finish)

    def _finish(self) -> None:
        self._snapshot = replace(self._now, finished=True)

    def _steps_held(self) -> range:
        """Those whose estimates ``smoothed`` can give."""
        return range(self.step, self.step + 1)

    def _smoothed(self, first: int, last: int) -> list[Estimate]:
        return [self.estimate()]

    def smoothed(self, first: int, last: int) -> list[Estimate]:
        """Return the estimates of recent steps, given all observations so far.

        A filter holds only the present step. A smoother holds those within its lag, and a
        variational method those of the window that it has solved last.

        Parameters
        ----------
        first, last : int
            The first step and the last. Those up to ``final_step`` will not change any more.

        Returns
        -------
        list of Estimate
            One for each step.

        Examples
        --------
        >>> kf = pk.RTS(pk.Model(lambda l, x: x), pk.Observations({2: [2.0]}, error=1), [0.0], 1.0)
        >>> for _ in range(2):
        ...     kf.predict()
        ...     kf.correct()
        >>> [estimate.mean for estimate in kf.smoothed(1, 2)]
        [array([1.]), array([1.])]
        """
        self._require_no_forecast("smoothed")
        with self._communicator.together():
            first, last = whole_number(first, "first", 0), whole_number(last, "last", first)
            held = self._steps_held()
            if first not in held or last not in held:
                steps = f"steps {held[0]} to {held[-1]}" if held else "no finished step"
                raise InputError(
                    f"steps {first} to {last} were asked for, but this {type(self).__name__} "
                    f"holds {steps}. Use run or iterate to get every step."
                )
            return self._smoothed(first, last)
