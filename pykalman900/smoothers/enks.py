"""The ensemble Kalman smoother."""

from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, real_number, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.filters.ensemble import ENKF
from pykalman900.filters.snapshot import Snapshot
from pykalman900.smoothers.base import Smoother, method_of

_UNFADED = np.array([[1.0], [0.0], [0.0]])  # a weight, a settled mean and a settled variance


class EnKS(Smoother, ENKF):
    """The ensemble Kalman smoother, Cessna (2010) eq. 1.10.

    Each analysis also updates the ensembles of the ``lag`` steps before it, which is all that it
    keeps. Inflation counts as model error: the spread that it adds tells nothing of the past. The
    arguments are those of the ENKF, and these.

    Parameters
    ----------
    lag : int
        How many steps back an observation reaches.
    update : {"perturbed", "transform"}
        The analysis of the ENKF, or that of the ETKF.
    damping : float
        An observation moves the estimate of ``k`` steps before by ``damping ** k`` of the usual
        amount. Below 1 it trades exactness for less sampling noise, which suits small ensembles.
    """

    _name = "enks"
    _tall_carried = ("inflation", "past")

    def __init__(
        self,
        *problem: Any,
        lag: int,
        update: str = "perturbed",
        damping: float = 1.0,
        **options: Any,
    ) -> None:
        self._lag, self._method = whole_number(lag, "lag", 0), method_of(update)
        self._damping = real_number(damping, "damping", 0, 1)
        if self._damping < 1 and not self._lag:
            warn_no_effect("damping", "with a lag of 0 no earlier step is updated")
        super().__init__(*problem, **options)

    def _identity(self) -> dict[str, Any]:
        damping = None if self._damping == 1 else self._damping  # older checkpoints have none
        return super()._identity() | {"lag": self._lag, "update": self._method, "damping": damping}

    def _first_carried(self) -> dict[str, Array]:
        relaxes = {"inflation": np.ones((2, self._rows.count))} if self._scheme.relaxation else {}
        return super()._first_carried() | relaxes

    def _history(self) -> Array:
        if not self._scheme.relaxation:
            return super()._history()
        history = self._now.carried["inflation"]
        history[0] = 1  # relaxation alone has no limit on growth
        return history

    def _past(self) -> Array:
        """Step ``l`` has the place ``l % lag``."""
        size, past = self._first_size, self._now.carried.get("past")
        if past is None:
            return super()._past()
        return past.reshape(len(past) // size, size, self._rows.count)[: self.step]

    def _require_room(self, steps: int) -> None:
        lines = self._first_size * min(self.step + steps, self._lag)
        purpose = f"a lag of {self._lag:,} steps"
        require_memory(self._rows.bytes_here(lines), "the smoother", purpose, "Shorten the lag.")

    def _predict(self) -> None:
        if not self._lag:
            return super()._predict()
        step, size, members = self.step, self._first_size, self._members()
        past = self._now.carried.get("past", members[:0])
        if (
            len(past) <= size * step < size * self._lag
        ):  # it grows, in case the lag is never reached
            self._require_room(step + 8)
            lines = size * min(2 * step + 8, self._lag)
            past = np.concatenate([past, np.zeros((lines - len(past), past.shape[1]), past.dtype)])
        members = members.copy() if self._too_large_to_copy(size) else members
        super()._predict()
        past[size * (step % self._lag) :][:size] = members
        self._carrying(past=past)
        if self._damping < 1 or self._scheme.inflates:
            fading = self._fading()
            fading[:, step % self._lag] = _UNFADED
            self._carrying(past_fading=np.concatenate(fading))
        if self._damping < 1:
            self._fade(self._damping, self._past_moments())
        return None

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        if not (len(batch.y) and len(self._past()) and self._scheme.inflates):
            super()._assimilate(batch, after)
        elif self._scheme.relaxation:  # which follows the update
            super()._assimilate(batch, after)
            factors = np.maximum(self._now.carried["inflation"][1], 1)
            if not self._scheme.is_local:  # any variable's past may be tied to the most widened one
                factors = max(self._communicator.allgather(float(factors.max(initial=1))))
            self._fade(1 / factors, self._past_moments())
        else:
            moments_before = self._past_moments()
            super()._assimilate(batch, after)
            self._fade(1 / self._own_factors(), moments_before)

    def _steps_smoothed(self) -> float:
        steps, fading = min(self._lag, self.step), self._damping**2
        return steps if fading == 1 else fading * (1 - fading**steps) / (1 - fading)

    def _past_moments(self) -> Array:
        """The means and the variances of the stored ensembles, (2, steps, variables)."""
        return np.array([self._core.moments(members) for members in self._past()], float).swapaxes(
            0, 1
        )

    def _fading(self) -> Array:
        """A copy of each stored ensemble's weight, settled mean and settled variance.

        A past step's mean is ``settled mean + weight * its members' mean``, and its variance is
        ``settled variance + weight**2 * theirs``. So later analyses act only through the weight.
        """
        count = self._rows.count
        fading = np.empty((3, len(self._past()), count))
        fading[...] = _UNFADED[:, np.newaxis]
        if (stored := self._now.carried.get("past_fading")) is not None:
            known = len(stored) // 3
            fading[:, :known] = stored.reshape(3, known, count)
        return fading

    def _fade(self, share: Array | float, moments: Array) -> None:
        """Keep this share of each weight, and settle the rest of the moments as they are given."""
        fading, (mean, variance) = self._fading(), moments
        weight, settled_mean, settled_variance = fading
        settled_mean += weight * (1 - share) * mean
        settled_variance += weight**2 * (1 - share**2) * variance
        weight *= share
        self._carrying(past_fading=np.concatenate(fading))

    @property
    def _final_step(self) -> int:
        return self.step - self._lag

    def _smoothed(self, first: int, last: int) -> list[tuple[Array, Array]]:
        moments = []
        for step in range(first, last + 1):
            own = self._own_moments() if step == self.step else self._moments_of_past(step)
            mean, variance = map(self._rows.shown, own)
            moments.append((mean, variance))
        return moments

    def _moments_of_past(self, step: int) -> tuple[Array, Array]:
        members = self._past()[step % self._lag]
        own_mean, own_variance = self._core.moments(members)
        weight, settled_mean, settled_variance = _UNFADED
        if (stored := self._now.carried.get("past_fading")) is not None:
            weight, settled_mean, settled_variance = stored[step % self._lag :: len(stored) // 3]
        mean = settled_mean + weight * own_mean
        variance = settled_variance + weight**2 * own_variance
        if self._minimum is not None:
            stretch = np.sqrt(variance / np.where(own_variance > 0, own_variance, 1))
            bounded = (mean + stretch * (members - own_mean)).astype(self._dtype)
            self._core.bound(bounded, self._minimum)
            mean, variance = self._core.moments(bounded)
        return mean.astype(self._dtype), variance.astype(self._dtype)
