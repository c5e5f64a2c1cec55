"""What all smoothers share: an estimate is given out only once no observation can change it."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ConvergenceWarning, InputError
from pykalman900.filters.base import Filter
from pykalman900.filters.parts.recorder import Recorder, Wanted
from pykalman900.filters.result import Estimate, Result, Window

USUAL_SPAN = 3  # steps of a lag or a window, which few members and a nonlinear model can still bear


class Smoother(Filter):
    """``predict``, ``correct`` and ``mean`` are a filter's. ``run`` and ``iterate`` smooth.

    A method also supplies ``_final_after`` and ``_steps_held``.
    """

    _may_drop = False
    _is_sequential = False
    _keeps_covariances = False  # while a run wants them, for a method that must prepare for that

    @abstractmethod
    def _smoothed_moments(self, first: int, last: int) -> list[tuple[Array, Array]]:
        """The mean and the variance of each of these steps, as the user sees them."""

    @abstractmethod
    def _smoothed_covariances(self, first: int, last: int) -> list[Array]:
        """The whole covariance of each of these steps."""

    def _require_room(self, steps: int) -> None:
        """Refuse at once a run of so many further steps whose history cannot fit in memory."""

    def _last_window(self) -> Window | None:
        """How the window that was solved last has fared, for a method that has windows."""
        return None

    def _smoothed(self, first: int, last: int) -> list[Estimate]:
        window = self._last_window()
        return [
            Estimate(
                step=step,
                mean=self._wrapped(mean),
                variance=variance,
                variance_kept=1.0,
                window=window,
            )
            for step, (mean, variance) in enumerate(self._smoothed_moments(first, last), first)
        ]

    def _estimates(self, count: int | None, wanted: Wanted) -> Iterator[Estimate]:
        waiting: list[Estimate] = []
        for number in itertools.count(1) if count is None else range(1, count + 1):
            yield from self._advance(waiting, wanted, is_last=number == count)

    def _advance(self, waiting: list[Estimate], wanted: Wanted, is_last: bool) -> list[Estimate]:
        """Take one more step. Return the estimates that it makes final.

        ``waiting`` has the filter's estimate of each step that is not final yet.
        """
        self._keeps_covariances = wanted.covariance
        waiting.append(self._cycle(replace(wanted, covariance=False)))
        if is_last:
            self.finish()
            waiting[-1] = self.estimate()
        first, last = waiting[0].step, self.final_step
        if last < first:
            return []
        final = [
            replace(
                smoothed,
                innovations=filtered.innovations,
                log_likelihood=filtered.log_likelihood,
                filtered_mean=filtered.mean,
                filtered_variance=filtered.variance,
            )
            for filtered, smoothed in zip(waiting, self.smoothed(first, last), strict=False)
        ]
        del waiting[: len(final)]
        if not wanted.covariance:
            return final
        with self._communicator.together():
            pairs = zip(final, self._smoothed_covariances(first, last), strict=True)
        return [replace(estimate, covariance=covariance) for estimate, covariance in pairs]

    def _room_for_run(self, count: int, wanted: Wanted) -> Result:
        self._require_room(count)
        empty = self._empty_result(count, wanted)
        filtered_mean, filtered_variance = np.empty((2, *empty.mean.shape), self._dtype)
        return replace(empty, filtered_mean=filtered_mean, filtered_variance=filtered_variance)

    def _run(self, result: Result, wanted: Wanted) -> Result:
        recorder, count = Recorder(result, wanted), len(result.steps)
        waiting: list[Estimate] = []
        for number in range(1, count + 1):
            for estimate in self._advance(waiting, wanted, is_last=number == count):
                recorder.add(estimate)
        result = recorder.result()
        _warn_of_unconverged(result.windows)
        return result


def _warn_of_unconverged(windows: Sequence[Window]) -> None:
    failed = [window for window in windows if not window.converged]
    if failed:
        warn(
            f"{len(failed)} of {len(windows)} windows did not converge, and keep their best "
            f"iterate. The first ends at step {failed[0].end}. Raise iterations, or shorten the "
            "window.",
            ConvergenceWarning,
        )


def method_of(update: Any) -> str:
    """Return the ensemble analysis that a smoother's ``update`` names."""
    if update not in ("perturbed", "transform"):
        raise InputError(f'update must be "perturbed" or "transform", not {update!r}.')
    return "enkf" if update == "perturbed" else "etkf"
