"""The ensemble Kalman smoother."""

from typing import Any

import numpy as np

from pykalman900._arrays import Array, whole_number
from pykalman900._memory import require_memory
from pykalman900.filters.ensemble import ENKF
from pykalman900.smoothers.base import Smoother, method_of


class EnKS(Smoother, ENKF):
    """The ensemble Kalman smoother, Cessna (2010) eq. 1.10.

    Each analysis also updates the ensembles of the ``lag`` steps before it, which is all that it
    keeps. ``update`` is ``"perturbed"`` as in the ENKF, or ``"transform"`` as in the ETKF. The
    other arguments are those of the ENKF.
    """

    _name = "enks"
    _tall_carried = ("inflation", "past")

    def __init__(self, *problem: Any, lag: int, update: str = "perturbed", **options: Any) -> None:
        self._lag, self._method = whole_number(lag, "lag", 0), method_of(update)
        super().__init__(*problem, **options)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"lag": self._lag, "update": self._method}

    def _past(self) -> Array:
        """Step ``l`` has the place ``l % lag``."""
        size, past = self._first_size, self._now.carried.get("past")
        if past is None:
            return super()._past()
        return past.reshape(len(past) // size, size, self._rows.count)[: self.step]

    def _predict(self) -> None:
        if not self._lag:
            return super()._predict()
        step, size, members = self.step, self._first_size, self._members()
        past = self._now.carried.get("past", members[:0])
        if (
            len(past) <= size * step < size * self._lag
        ):  # it grows, in case the lag is never reached
            lines = size * min(2 * step + 8, self._lag)
            purpose = f"a lag of {self._lag:,} steps"
            require_memory(
                self._rows.bytes_here(lines), "the smoother", purpose, "Shorten the lag."
            )
            past = np.concatenate([past, np.zeros((lines - len(past), past.shape[1]), past.dtype)])
        members = members.copy() if self._too_large_to_copy(size) else members
        super()._predict()
        past[size * (step % self._lag) :][:size] = members
        return self._carrying(past=past)

    @property
    def _final_step(self) -> int:
        return self.step - self._lag

    def _smoothed(self, first: int, last: int) -> list[tuple[Array, Array]]:
        moments = []
        for step in range(first, last + 1):
            members = self._members() if step == self.step else self._past()[step % self._lag]
            mean, variance = map(self._rows.shown, self._core.moments(members))
            moments.append((mean, variance))
        return moments
