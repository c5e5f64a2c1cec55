"""What all smoothers share: an estimate is given out only once no observation can change it."""

import itertools
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.errors import ConvergenceWarning, InputError
from pykalman900.filters.base import Filter
from pykalman900.filters.result import Estimate, Result, Window
from pykalman900.quality import Innovations, stacked


class Smoother(Filter):
    """``predict``, ``correct`` and ``mean`` are a filter's. ``run`` and ``iterate`` smooth."""

    _may_drop = False

    @property
    @abstractmethod
    def _final_step(self) -> int:
        """The last step whose smoothed estimate will not change."""

    @abstractmethod
    def _smoothed(self, first: int, last: int) -> list[tuple[Array, Array]]:
        """The mean and the variance of these recent steps, as the user sees them."""

    def _close(self) -> None:
        """Use all observations so far, since the run ends here."""

    def _require_room(self, steps: int) -> None:
        """Refuse at once a run of so many further steps whose history cannot fit in memory."""

    def _window(self) -> Window | None:
        """The window that ended at this step, if one did."""
        return None

    def _carrying(self, **arrays: Array | None) -> None:
        """Changes entries of ``Snapshot.carried``. None removes one."""
        now = self._now
        carried = {k: v for k, v in {**now.carried, **arrays}.items() if v is not None}
        self._snapshot = replace(now, carried=carried)

    def _estimates(self, count: int | None, innovations: bool) -> Iterator[Estimate]:
        waiting: list[Estimate] = []
        for number in itertools.count(1) if count is None else range(1, count + 1):
            yield from self._advance(waiting, innovations, closing=number == count)

    def _advance(self, waiting: list[Estimate], innovations: bool, closing: bool) -> list[Estimate]:
        """One more step. Returns the estimates that it makes final."""
        waiting.append(self._cycle(innovations))
        if closing:
            self._exclusively(self._close)
            mean, variance = self._moments()
            waiting[-1] = replace(waiting[-1], mean=mean, variance=variance)
        first, last = waiting[0].step, self.step if closing else self._final_step
        if last < first:
            return []
        moments, window = self._collectively(lambda: self._smoothed(first, last)), self._window()
        done = [
            replace(
                e,
                mean=mean,
                variance=variance,
                filtered_mean=e.mean,
                filtered_variance=e.variance,
                window=window,
            )
            for e, (mean, variance) in zip(waiting, moments, strict=False)
        ]
        del waiting[: len(done)]
        return done

    def _run(self, steps: int | None, innovations: bool) -> Result:
        count = self._steps_to_run(steps)
        if count is None:
            raise InputError("run needs steps, since the observations come from a function.")
        self._require_room(count)
        result, filtered, start = (
            self._empty_result(count),
            self._empty_result(count),
            self.step + 1,
        )
        records: list[Innovations | None] = []
        windows: dict[Window, None] = {}
        waiting: list[Any] = []
        for number in range(1, count + 1):
            for estimate in self._advance(waiting, innovations, closing=number == count):
                k = estimate.step - start
                result.mean[k], filtered.mean[k] = estimate.mean, estimate.filtered_mean
                result.variance[k], filtered.variance[k] = (
                    estimate.variance,
                    estimate.filtered_variance,
                )
                records.append(estimate.innovations)
                windows |= {estimate.window: None} if estimate.window else {}
        if failed := [window for window in windows if not window.converged]:
            warnings.warn(
                f"{len(failed)} of {len(windows)} windows did not converge, and keep their best "
                f"iterate. The first ends at step {failed[0].end}. Raise iterations, or shorten "
                "the window.",
                ConvergenceWarning,
                stacklevel=5,
            )
        return replace(
            result,
            variance_kept=np.ones(count),
            filtered_mean=filtered.mean,
            filtered_variance=filtered.variance,
            windows=tuple(windows),
            innovations=stacked(records) if innovations or any(records) else None,
        )


def method_of(update: Any) -> str:
    """The ensemble analysis that a smoother's ``update`` names."""
    if update not in ("perturbed", "transform"):
        raise InputError(f'update must be "perturbed" or "transform", not {update!r}.')
    return "enkf" if update == "perturbed" else "etkf"
