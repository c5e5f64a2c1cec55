"""What the variational methods share: observations wait until their window is full."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, real_number, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900.filters.result import Window
from pykalman900.filters.snapshot import Snapshot
from pykalman900.smoothers.base import Smoother
from pykalman900.smoothers.descent import Limits, Minimum
from pykalman900.smoothers.sweeps import Dynamics, Sweeper, require_noisy

_OF_OPEN_WINDOW = ("opened", "start", "noise", "past", "batch")  # prefixes in Snapshot.carried


@dataclass(frozen=True, eq=False)
class Solution:
    """What a method has found for one window."""

    arrays: tuple[Array, ...]  # of the snapshot at its end
    moments: Array  # for each of its steps a row with the mean, and one with the variance
    minimum: Minimum
    used_adjoint: bool
    roots: Iterable[Array]  # of each step's covariance, made only if they are asked for


class Windowed(Smoother):
    """A window is the steps after its start. With a length of 0 it is the present step alone.

    ``Snapshot.carried`` has the step at which the open window was ``opened``, its ``start``
    states, and a ``batch`` for each of its observed steps. Of the window that was solved last, it
    has the ``moments`` and a ``report``.
    """

    _tall_carried: tuple[str, ...] = ("inflation", "start", "noise", "past", "moments")
    _keeps_members = False
    _length = 0
    _covariances: list[Array]  # of the last window's steps, while a run wants them

    def _set_limits(self, iterations: Any, tolerance: Any) -> None:
        self._limits = Limits(
            whole_number(iterations, "iterations", 1), real_number(tolerance, "tolerance", 0, 1e6)
        )

    @abstractmethod
    def _step_ahead(self) -> None:
        """Advance the estimate by one step."""

    @abstractmethod
    def _filter_within_window(self, batch: Batch, after: Snapshot) -> None:
        """Go on to ``after``, corrected as a filter would, for as long as the window is open."""

    @abstractmethod
    def _solve(self, sweeper: Sweeper) -> Solution:
        """Minimize the cost of a window that ends at the present step."""

    def _dynamics(self) -> Dynamics:
        return Dynamics(self._rows, self._kernels, self._model, self._hooks, self._feed.hooks)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"window": self._length}

    @property
    def _is_open(self) -> bool:
        return "opened" in self._now.carried

    @property
    def _is_full(self) -> bool:
        return not self._is_open or self.step - self._window_start >= self._length

    @property
    def _window_start(self) -> int:
        """The last step before the open window, or else the present one."""
        return int(self._now.carried["opened"]) if self._is_open else self.step

    def _final_after(self, analysis: int) -> int:
        return min(self._window_start, analysis)

    def _finish(self) -> None:
        if self._is_open:
            self._close_window()
        super()._finish()

    def _predict(self) -> None:
        opening = {}
        if self._length and not self._is_open:
            opening = {"opened": np.array(self.step), "start": self._now.arrays[0].copy()}
        self._step_ahead()
        self._carry(**opening)

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        """Keep the observations, as they are after their checks, and solve a full window."""
        before = self._now
        if not batch.is_empty:
            require_noisy(self.step, batch)
        try:
            self._filter_within_window(batch, after)
            if not batch.is_empty:
                self._carry(**{f"batch{self.step}": _packed(batch)})
            if self._is_full:
                self._close_window()
        except BaseException:
            self._snapshot = before
            raise

    def _close_window(self) -> None:
        now, start = self._now, self._window_start
        batches = {
            step: self._unpacked(step, now.carried[f"batch{step}"])
            for step in range(start, now.step + 1)
            if f"batch{step}" in now.carried
        }
        solution = self._solve(Sweeper(self._dynamics(), start, now.step, batches))
        if self._keeps_covariances:
            self._covariances = [self._rows.square(root, None) for root in solution.roots]
        found = solution.minimum
        report = (
            start,
            now.step,
            found.iterations,
            found.converged,
            solution.used_adjoint,
            found.cost,
        )
        carried = {
            name: value
            for name, value in now.carried.items()
            if not name.startswith(_OF_OPEN_WINDOW)
        }
        carried |= {"moments": solution.moments, "report": np.array(report, float)}
        self._snapshot = replace(now, arrays=solution.arrays, carried=carried)
        self._apply_bounds()
        self._gather_moments()

    def _unpacked(self, step: int, packed: Array) -> Batch:
        count, present = int(packed[0, 0]), packed[1].astype(np.intp)
        callback = self._feed.callback(step, count, present, packed[2])
        return Batch(packed[2], packed[3:], present, callback, count)

    def _last_window(self) -> Window | None:
        if "report" not in self._now.carried:
            return None
        start, end, iterations, converged, adjoint, cost = self._now.carried["report"].tolist()
        return Window(int(start), int(end), int(iterations), bool(converged), cost, bool(adjoint))

    def _steps_held(self) -> range:
        window = self._last_window()
        return range(min(window.start + 1, window.end), window.end + 1) if window else range(0)

    def _smoothed_moments(self, first: int, last: int) -> list[tuple[Array, Array]]:
        moments = self._now.carried["moments"]
        by_step = moments.reshape(len(moments) // 2, 2, self._rows.count)
        from_end = self._steps_held().stop - first
        wanted = by_step[len(by_step) - from_end :][: last - first + 1]
        return [(mean, variance) for mean, variance in self._rows.shown(wanted.copy())]

    def _smoothed_covariances(self, first: int, last: int) -> list[Array]:
        from_end = self._steps_held().stop - first
        return self._covariances[-from_end:][: last - first + 1]


def _packed(batch: Batch) -> Array:
    """A batch as one array for a checkpoint: rows of its count, places, values and then errors."""
    return np.vstack([np.full(len(batch.y), batch.count), batch.present, batch.y, batch.error])
