"""The ensemble Kalman smoother."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_number, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.ensembles import scaled_anomalies
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.covariances import CovarianceLike
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.ensemble import ENKF, FACTORS, GROWTH
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.inflation import InflationLike
from pykalman900.localization import Localization
from pykalman900.observations import Observations
from pykalman900.smoothers.base import USUAL_SPAN, Smoother, method_of
from pykalman900.smoothers.fading import Fading, faded

_FIRST_PLACES = 8  # for past ensembles. They double as needed, in case the lag is never reached.


@with_shared_arguments
class EnKS(Smoother, ENKF):
    """The ensemble Kalman smoother.

    Each analysis also updates the ensembles of the ``lag`` steps before it, with the same weights
    on the members. Those ensembles are all that it keeps. Inflation counts as model error: the
    spread that it adds tells nothing of the past.

    Parameters
    ----------
    lag : int, default 3
        How many steps back an observation reaches.
    update : {"perturbed", "transform"}, default "perturbed"
        The analysis of the ENKF, or that of the ETKF.
    damping : float, default 1
        An observation moves the estimate of ``k`` steps before by ``damping ** k`` of the usual
        amount. Below 1 it trades exactness for less sampling noise, which suits small ensembles.

    References
    ----------
    Cessna (2010), eq. 1.10.

    Examples
    --------
    An observation at step 2 also corrects step 1:

    >>> problem = pk.Model(lambda l, x: x), pk.Observations([np.nan, 2.0], error=1.0)
    >>> result = pk.EnKS(*problem, ensemble=[[-1], [0], [1]], lag=1, update="transform").run()
    >>> result.filtered_mean[0], result.mean[0]
    (array([0.]), array([1.]))
    """

    _name = "enks"
    _tall_carried = ("inflation", "past")
    _is_sequential = True  # its past is members, which any analysis can update

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        lag: int = USUAL_SPAN,
        update: str = "perturbed",
        damping: float = 1.0,
        members: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        inflation: InflationLike = 1.0,
        localization: Localization | None = None,
        rotate: bool = False,
        minimum: ArrayLike | None = None,
        maximum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        self._lag = whole_number(lag, "lag", 0)
        self._method = method_of(update)
        self._damping = real_number(damping, "damping", 0, 1)
        if self._damping < 1 and not self._lag:
            warn_no_effect("damping", "with a lag of 0 no earlier step is updated")
        super().__init__(
            model,
            observations,
            state,
            covariance,
            members=members,
            seed=seed,
            ensemble=ensemble,
            inflation=inflation,
            localization=localization,
            rotate=rotate,
            minimum=minimum,
            maximum=maximum,
            comm=comm,
            split=split,
        )

    def _identity(self) -> dict[str, Any]:
        damping = None if self._damping == 1 else self._damping  # older checkpoints have none
        return super()._identity() | {"lag": self._lag, "update": self._method, "damping": damping}

    def _first_carried(self) -> dict[str, Array]:
        if self._options.relaxation:  # whose factors the past must fade by
            return {"inflation": np.ones((2, self._rows.count))}
        return super()._first_carried()

    def _history(self, snapshot: Snapshot) -> Array | None:
        if not self._options.relaxation:
            return super()._history(snapshot)
        history = snapshot.carried["inflation"]
        history[GROWTH] = 1  # relaxation alone has no limit on growth
        return history

    def _past(self, snapshot: Snapshot) -> Array:
        """The stored ensembles, (steps, members, variables). Step ``l`` is at ``l % lag``."""
        stored = snapshot.carried.get("past", snapshot.arrays[0][:0])
        places = len(stored) // self._first_size
        return stored.reshape(places, self._first_size, self._rows.count)[: snapshot.step]

    def _require_room(self, steps: int) -> None:
        lines = self._first_size * min(self.step + steps, self._lag)
        purpose = f"a lag of {self._lag:,} steps"
        require_memory(self._rows.bytes_here(lines), "the smoother", purpose, "Shorten the lag.")

    def _store_with_room(self) -> Array:
        """The past members, one below another, with a place for those of the present step."""
        step, size = self.step, self._first_size
        stored = self._now.carried.get("past", self._members()[:0])
        places = len(stored) // size
        if step < places or step >= self._lag:
            return stored
        self._require_room(step + _FIRST_PLACES)
        further = min(2 * step + _FIRST_PLACES, self._lag) - places
        return np.concatenate([stored, np.zeros((further * size, self._rows.count), stored.dtype)])

    def _predict(self) -> None:
        if not self._lag:
            super()._predict()
            return
        size, place = self._first_size, self.step % self._lag
        stored = self._store_with_room()
        members = self._members()
        if self._too_large_to_copy(size):  # so the prediction overwrites them
            members = members.copy()
        super()._predict()
        stored[place * size : (place + 1) * size] = members
        self._carry(past=stored)

        if self._damping < 1 or self._options.inflates:
            fading = self._fading()
            fading.renew(place)
            if self._damping < 1:
                fading.fade(self._damping, *self._past_moments())
            self._carry(past_fading=fading.packed())

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        widens_past = self._options_for(batch).inflates and len(self._past(after)) > 0
        if batch.is_empty or not widens_past:
            self._update_members(batch, after)
            return
        if self._options.relaxation:  # which follows the update
            self._update_members(batch, after)
            factors, moments = self._relaxation_factors(), self._past_moments()
        else:
            moments = self._past_moments()
            self._update_members(batch, after)
            factors = self._own_factors()
        fading = self._fading()
        fading.fade(1 / factors, *moments)
        self._carry(past_fading=fading.packed())

    def _relaxation_factors(self) -> Array | float:
        factors = np.maximum(self._now.carried["inflation"][FACTORS], 1)
        if self._geometry.is_local:
            return np.asarray(factors)
        # Any variable's past may be tied to the one that was widened most.
        return max(self._communicator.allgather(float(factors.max(initial=1))))

    def _past_moments(self) -> tuple[Array, Array]:
        """The means and the variances of the stored ensembles, each (steps, variables)."""
        moments = np.array([self._kernels.moments(past) for past in self._past(self._now)], float)
        return moments[:, 0], moments[:, 1]

    def _fading(self) -> Fading:
        packed = self._now.carried.get("past_fading")
        return Fading.unpacked(packed, len(self._past(self._now)), self._rows.count)

    def _steps_smoothed(self) -> float:
        """Each counts with its share of the variance, which makes a geometric series."""
        steps, ratio = min(self._lag, self.step), self._damping**2
        return steps if ratio == 1 else ratio * (1 - ratio**steps) / (1 - ratio)

    def _final_after(self, analysis: int) -> int:
        return analysis - self._lag

    def _steps_held(self) -> range:
        return range(max(self.step - self._lag, 0), self.step + 1)

    def _smoothed_moments(self, first: int, last: int) -> list[tuple[Array, Array]]:
        moments = []
        for step in range(first, last + 1):
            mean, variance = self._own_moments() if step == self.step else self._past_step(step)
            moments.append((self._rows.shown(mean), self._rows.shown(variance)))
        return moments

    def _smoothed_covariances(self, first: int, last: int) -> list[Array]:
        ensembles = (
            self._members() if step == self.step else self._faded_members(step)
            for step in range(first, last + 1)
        )
        return [self._rows.square(scaled_anomalies(members), None) for members in ensembles]

    def _past_step(self, step: int) -> tuple[Array, Array]:
        """Its mean and variance, in this rank's rows."""
        if self._bounds is not None:
            return self._kernels.moments(self._faded_members(step))
        place = step % self._lag
        stored = self._kernels.moments(self._past(self._now)[place])
        mean, variance = faded(self._now.carried.get("past_fading"), place, *stored)
        return mean.astype(self._dtype), variance.astype(self._dtype)

    def _faded_members(self, step: int) -> Array:
        """A past ensemble with the moments that fading leaves it, within any bounds."""
        place = step % self._lag
        members = self._past(self._now)[place]
        own_mean, own_variance = self._kernels.moments(members)
        mean, variance = faded(self._now.carried.get("past_fading"), place, own_mean, own_variance)
        widening = np.sqrt(variance / np.where(own_variance > 0, own_variance, 1))
        moved: Array = (mean + widening * (members - own_mean)).astype(self._dtype)
        if self._bounds is not None:
            self._kernels.bound(moved, self._bounds)
        return moved
