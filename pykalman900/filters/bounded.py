"""Filters with a minimum and a maximum, and how a mean with a covariance is held within those."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.bounds import Bounds, bounds_of
from pykalman900._runtime.kernels import Kernels
from pykalman900.errors import InputError
from pykalman900.filters.base import Filter


class BoundedFilter(Filter):
    """Its constructor sets ``_bounds``. By default they hold for the mean, its first array."""

    _bounds: Bounds | None = None

    def _own_bounds(self, minimum: ArrayLike | None, maximum: ArrayLike | None) -> Bounds | None:
        minimum, maximum = (self._rows.arranged(own, "a bound") for own in (minimum, maximum))
        whole = bounds_of(minimum, maximum, self._shape, self._dtype)
        self._communicator.require_same(
            {"whether there is a minimum or maximum": whole is not None}
        )
        if whole is None:
            return None
        is_bounded = np.isfinite(whole.minimum) | np.isfinite(whole.maximum)
        if self._periods is not None and self._periods.ravel()[is_bounded].any():
            raise InputError(
                "a variable that wraps cannot have a minimum or a maximum. Give it -inf and inf."
            )
        return Bounds(self._rows.own(whole.minimum), self._rows.own(whole.maximum))

    @property
    def raised(self) -> tuple[int, int]:
        """How many values the bounds have moved so far, and how many means they could not keep."""
        values, means = self._now.carried.get("raised", (0, 0))
        return int(values), int(means)

    def _count_raised(self, moved: Array) -> None:
        self._carry(raised=self._now.carried.get("raised", 0) + moved)

    def _apply_bounds(self) -> None:
        if self._bounds is None:
            return
        own, rows = self._now.arrays[0], self._rows
        is_beyond = (own < self._bounds.minimum) | (own > self._bounds.maximum)
        beyond = sum(self._communicator.allgather(int(is_beyond.sum())))
        if beyond:
            whole = Bounds(rows.whole(self._bounds.minimum), rows.whole(self._bounds.maximum))
            own[:] = projected(rows.whole(own), self._covariance_of(None), whole)[rows.mine]
            self._count_raised(np.array([beyond, beyond]))
        self._watch.note_bounded_mean(beyond / self._n)


def projected(mean: Array, covariance: Array, bounds: Bounds) -> Array:
    """Return the most probable state within the bounds, for this Gaussian.

    A variable that is moved to its bound takes those along that are correlated with it.
    """
    deviations = np.sqrt(covariance.diagonal().astype(float))
    held: list[tuple[int, float]] = []  # variables, with 1 for their minimum or -1 for the maximum
    state = mean
    while True:
        sides = (state < bounds.minimum).astype(float) - (state > bounds.maximum)
        crossing = [(int(i), float(sides[i])) for i in np.flatnonzero(sides * deviations)]
        if set(crossing) <= set(held):  # any that is still beyond has no spread, or is rounding
            return np.asarray(state.clip(bounds.minimum, bounds.maximum))
        held = sorted({*held, *crossing})
        variables, signs = (np.array(own) for own in zip(*held, strict=True))
        scales = signs / deviations[variables]
        limits = np.where(signs > 0, bounds.minimum[variables], bounds.maximum[variables])
        crossed = covariance[:, variables] * scales
        correlations = scales[:, np.newaxis] * crossed[variables]
        state = mean + crossed @ _multipliers(correlations, scales * (limits - mean[variables]))


def _multipliers(correlations: Array, shortfalls: Array) -> Array:
    """The ``m >= 0`` with the least ``m C m`` for which ``C m`` makes up every shortfall.

    Non-negative least squares solves it. Where none can make them up, they are 0.
    """
    from scipy.optimize import nnls

    root, size = Kernels(np.float64).factor(correlations, 1e-7), shortfalls.max()
    target = np.append(np.zeros(len(root)), 1)
    solution, _ = nnls(np.vstack([root, shortfalls / size]), target)
    slack = 1 - shortfalls @ solution / size
    return np.asarray(size * solution / slack) if slack > 1e-10 else np.zeros(len(shortfalls))
