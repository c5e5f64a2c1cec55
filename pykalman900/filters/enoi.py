"""Ensemble optimal interpolation."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_number
from pykalman900.covariances import CovarianceLike
from pykalman900.errors import InputError
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.ensemble import ENKF
from pykalman900.filters.losses.sampling_error import SamplingError
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.localization import Localization
from pykalman900.observations import Observations


@with_shared_arguments
class EnOI(ENKF):
    """Ensemble optimal interpolation: one run of the model, and a fixed ensemble for its error.

    The error of every forecast is that of the same anomalies, such as those of states from a long
    run. So the model's ``error`` is not used. The state gets the Kalman update with their
    covariance. The variance is what that update leaves of theirs, and is only as right as they are.

    Parameters
    ----------
    state : array_like, optional
        The first guess at step 0, of any shape. By default, the mean of ``ensemble``.
    covariance : float, array_like or SquareRoot, optional
        The error of every forecast, to draw the fixed ensemble from.
    ensemble : array_like, optional
        Your own fixed ensemble, ``(members, *shape)``, in place of ``covariance``. Only its
        departures from its mean count. Its dtype picks the precision.
    inflation : float, default 1
        Multiplies those departures. States from a long run differ by more than a forecast errs,
        and need a factor below 1.

    Examples
    --------
    >>> observations = pk.Observations([12.0, 12.0], error=1.0)
    >>> kf = pk.EnOI(pk.Model([[1]]), observations, [10.0], ensemble=[[-1], [0], [1]])
    >>> result = kf.run()
    >>> result.mean.ravel(), result.variance.ravel()
    (array([11. , 11.5]), array([0.5, 0.5]))
    """

    _name = "enoi"
    _method = "etkf"  # whose mean is the Kalman update, and whose members tell its variance
    _tall_carried = ("fixed",)
    _may_drop = False
    _centres_ensemble = True

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        members: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        inflation: float = 1.0,
        localization: Localization | None = None,
        minimum: ArrayLike | None = None,
        maximum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        if not np.isscalar(inflation):
            raise InputError("EnOI never changes its ensemble, so its inflation must be a number.")
        self._factor = real_number(inflation, "inflation", 1e-6, 1e6)
        self._given_state = None if ensemble is None else state
        super().__init__(
            model,
            observations,
            state,
            covariance,
            members=members,
            seed=seed,
            ensemble=ensemble,
            localization=localization,
            minimum=minimum,
            maximum=maximum,
            comm=comm,
            split=split,
        )

    def _begin(self, first: Snapshot) -> None:
        (members,) = first.arrays
        mean, _ = self._kernels.moments(members)
        self._first_fixed = (members - mean) * self._dtype.type(self._factor)
        if self._given_state is not None:
            mean = self._own_state(self._given_state, "state")
        self._given_state = None
        np.add(mean, self._first_fixed, out=members)
        super()._begin(first)
        self._warn_of_unused_noise("the fixed ensemble")

    def _first_carried(self) -> dict[str, Array]:
        return {"fixed": self._first_fixed}

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"inflation": self._factor}

    @property
    def inflation(self) -> Array:
        """The factor on the fixed ensemble, for each variable."""
        return np.full(self._shape, self._factor)

    def _with_members(self, members: Array) -> Snapshot:
        """Their departures are the fixed ones from now on, and the state stays."""
        fixed = members - self._kernels.moments(members)[0]
        members = self._own_moments()[0] + fixed
        return replace(self._now, arrays=(members,), carried={**self._now.carried, "fixed": fixed})

    def _predict(self) -> None:
        now = self._now
        state = self._own_moments()[0][np.newaxis]
        members = self._kernels.advance(self._model, now.step, state) + now.carried["fixed"]
        self._snapshot = Snapshot((members,), step=now.step + 1, carried=now.carried)
        self._apply_bounds()
        self._gather_moments()

    def _advice_on_innovations(self) -> tuple[str, str | None]:
        advice = "{} inflation, since the fixed ensemble stands for the error of every forecast."
        return advice.format("Raise"), advice.format("Lower")

    def _sampling_error(self) -> SamplingError:
        """Every analysis has the same chance correlations, and none is handed on as spread."""
        return replace(super()._sampling_error(), spans_all=True, has_noise=True)
