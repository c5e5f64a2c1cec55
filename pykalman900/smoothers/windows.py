"""What the variational methods share: observations wait until their window is full."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, real_number, whole_number
from pykalman900._runtime.batch import NO_OBSERVATIONS, Batch
from pykalman900.filters.result import Window
from pykalman900.hooks import Model
from pykalman900.smoothers.base import Smoother
from pykalman900.smoothers.descent import Limits, Minimum
from pykalman900.smoothers.sweeps import Sweeper, require_noisy


class Windowed(Smoother):
    """A window is the steps after its start. With a length of 0 it is the present step alone.

    ``Snapshot.carried`` has the open window's ``start`` states and a ``batch`` for each of its
    observed steps, and the last closed one's ``moments`` and ``report``.
    """

    _tall_carried: tuple[str, ...] = ("inflation", "start", "noise", "past", "moments")

    def _set_window(self, model: Any, length: int, iterations: Any, tolerance: Any) -> None:
        self._user_model: Model = model
        self._length = length
        self._limits = Limits(
            whole_number(iterations, "iterations", 1), real_number(tolerance, "tolerance", 0, 1e6)
        )

    @abstractmethod
    def _solve(self, sweeper: Sweeper) -> tuple[tuple[Array, ...], Array, Minimum]:
        """The arrays at the window's end, the mean and variance of each step, and how it went."""

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"window": self._length}

    def _window(self) -> Window | None:
        if (report := self._now.carried.get("report")) is None or report[1] != self.step:
            return None
        start, end, iterations, converged, adjoint = map(int, report[:5])
        return Window(start, end, iterations, bool(converged), float(report[5]), bool(adjoint))

    @property
    def _final_step(self) -> int:
        return int(self._now.carried.get("opened", np.array(self.step)))

    def _smoothed(self, first: int, last: int) -> list[tuple[Array, Array]]:
        moments = self._now.carried["moments"]
        pairs = self._rows.shown(moments[len(moments) - 2 * (last - first + 1) :].copy())
        return list(zip(pairs[::2], pairs[1::2], strict=True))

    def _predict(self) -> None:
        opening = self._length and "opened" not in self._now.carried
        start = (
            {"opened": np.array(self.step), "start": self._now.arrays[0].copy()} if opening else {}
        )
        self._step_ahead()
        self._carrying(**start)

    @abstractmethod
    def _step_ahead(self) -> None: ...

    def _assimilate(self, batch: Batch, after: Any) -> None:
        """Keeps the observations, as they are after their checks, and closes a full window."""
        before = self._now
        if batch is not NO_OBSERVATIONS:
            require_noisy(self.step, batch)
        try:
            self._wait(batch, after)
            if batch is not NO_OBSERVATIONS:
                layout = np.full(len(batch.y), batch.count), batch.present, batch.y
                self._carrying(**{f"batch{self.step}": np.vstack([*layout, batch.error])})
            if self._window_is_full():
                self._finish_window()
        except BaseException:
            self._snapshot = before
            raise

    def _window_is_full(self) -> bool:
        return "opened" not in self._now.carried or self.step - self._final_step >= self._length

    def _wait(self, batch: Batch, after: Any) -> None:
        """Go on to ``after``, whose estimate a subclass first corrects as a filter would."""
        self._snapshot = after

    def _close(self) -> None:
        if "opened" in self._now.carried:
            self._finish_window()

    def _finish_window(self) -> None:
        now, batches = self._now, {}
        for step in range(start := self._final_step, now.step + 1):
            if (stored := now.carried.get(f"batch{step}")) is not None:
                count, present = int(stored[0, 0]), stored[1].astype(np.intp)
                hook = self._feed.callback(step, count, present)
                batches[step] = Batch(stored[2], stored[3:], present, hook, count)
        sweeper = self._new_sweeper(start, now.step, batches)
        arrays, moments, found = self._solve(sweeper)
        report = (
            start,
            now.step,
            found.iterations,
            found.converged,
            self._uses_adjoint(sweeper),
            found.cost,
        )
        over = ("opened", "start", "noise", "past", "batch")
        carried = {name: value for name, value in now.carried.items() if not name.startswith(over)}
        carried |= {"moments": moments, "report": np.array(report, float)}
        self._snapshot = replace(now, arrays=arrays, carried=carried)
        self._after_change()

    def _new_sweeper(self, start: int, end: int, batches: dict[int, Batch]) -> Sweeper:
        return Sweeper(self, self._user_model, start, end, batches)

    def _uses_adjoint(self, sweeper: Sweeper) -> bool:
        return sweeper.has_adjoint
