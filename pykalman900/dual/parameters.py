"""A model's uncertain parameters and forcing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, finite_array, real_array, real_number
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.dual.priors import Prior, Transform
from pykalman900.errors import InputError

_SMALL_STEP = 1e-4  # of the unbounded form, for the slope of its transform


class Parameter:
    """A parameter that stays between ``low`` and ``high``. By default any value there is as likely.

    It is estimated in an unbounded form, whose prior is Gaussian. The normal distribution function
    maps that form between two bounds, and the exponential function beyond a single one.

    Parameters
    ----------
    low, high : float, optional
        The bounds. By default there are none.
    start : float, optional
        The prior's median. An infinite bound needs it.
    spread : float, optional
        About the prior's standard deviation. An infinite bound needs it.
    log : bool, default False
        Take the logarithm's range instead, for a positive parameter of unknown size.
    positions : array_like, optional
        ``(*shape, axes)``. The parameter is then a raster with a value at each.
    length : float, optional
        The distance over which a raster's prior is correlated.
    estimate : bool, default True
        If false it is only perturbed: each member keeps its draw from the prior for the whole run.

    Attributes
    ----------
    low, high, log, estimate
        As given.
    middle : float
        The prior's median.

    Examples
    --------
    >>> round(pk.Parameter(1, 100, log=True).middle, 6)
    10.0
    """

    estimate = True  # also in a pickle of version 0.2.0

    def __init__(
        self,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        start: float | None = None,
        spread: float | None = None,
        log: bool = False,
        positions: ArrayLike | None = None,
        length: float | None = None,
        estimate: bool = True,
    ) -> None:
        self.low = real_number(low, "a bound", -math.inf, math.inf)
        self.high = real_number(high, "a bound", -math.inf, math.inf)
        self.log = as_flag(log, "log")
        self.estimate = as_flag(estimate, "estimate")
        if not self.low < self.high or (log and self.low <= 0):
            raise InputError(
                f"a parameter needs low < high, and low > 0 with log, not {low}, {high}."
            )
        if not np.isfinite([self.low, self.high]).all() and None in (start, spread):
            raise InputError("a parameter with an infinite bound needs start and spread.")
        if start is not None and not self.low < real_number(start, "start", low, high) < self.high:
            raise InputError(f"start must lie inside the bounds, not at {start}.")

        transform = Transform(self.low, self.high, self.log)
        self._centre = 0.0 if start is None else transform.unbounded(start)
        self.middle = float(transform.value(np.array(self._centre)))
        self._width = 1.0
        if spread is not None:
            below, above = transform.value(self._centre + np.array([-_SMALL_STEP, _SMALL_STEP]))
            wanted = real_number(spread, "spread", 1e-300, 1e300)
            self._width = wanted * (2 * _SMALL_STEP) / float(above - below)

        self._positions = None if positions is None else finite_array(positions, "positions")
        if self._positions is not None and self._positions.ndim < 2:
            self._positions = self._positions.reshape(-1, 1)
        self._length = length
        if length is not None and positions is None:
            warn_no_effect("A parameter's length", "it has no positions")

    def __repr__(self) -> str:
        middle = float(f"{self.middle:.6g}")
        bounds = {"low": self.low, "high": self.high, "start": middle, "log": self.log}
        return short_repr(self, **bounds, positions=self._positions, length=self._length)

    def as_prior(self) -> Prior:
        """Return the distribution of its unbounded form, for a filter to draw from.

        Returns
        -------
        Prior
            With the transform between that form and the parameter's value.
        """
        transform = Transform(self.low, self.high, self.log)
        return Prior(
            transform, self._centre, self._width, self._positions, self._length, self.estimate
        )


class Forcing:
    """What drives a model, with its uncertainty. Each member gets a perturbed copy.

    A member's draw is the same for the whole row of a step.

    Parameters
    ----------
    values : array_like
        Row ``l`` belongs to the step from ``l`` to ``l + 1``.
    error : float, default 0
        The standard deviation of the perturbations.
    relative : bool, default False
        Perturb by a lognormal factor with a mean of 1, which keeps the sign. ``error`` is then
        the standard deviation of that factor.

    Examples
    --------
    >>> pk.Forcing([0.0, 12.0, 3.0], error=0.3, relative=True)
    Forcing(values=<3>, error=0.3, relative=True)
    """

    def __init__(self, values: ArrayLike, error: float = 0.0, *, relative: bool = False) -> None:
        self._values = np.array(real_array(values, "the forcing"), float)
        if not self._values.ndim or not np.isfinite(self._values).all():
            raise InputError("the forcing must have a row of finite values for each step.")
        self._error = real_number(error, "the forcing's error", 0, 1e300)
        self._relative = as_flag(relative, "relative")

    def __repr__(self) -> str:
        return short_repr(self, values=self._values, error=self._error, relative=self._relative)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one step's row."""
        return self._values.shape[1:]

    def perturbed(self, step: int, draws: Array) -> Array:
        """Return each member's forcing for one step.

        Parameters
        ----------
        step : int
            The step that the model starts from.
        draws : ndarray
            A standard normal number for each member.

        Returns
        -------
        ndarray
            That step's row, with the members along a further first axis.
        """
        if step >= len(self._values):
            raise InputError(
                f"the forcing has {len(self._values):,} rows, and none for step {step}."
            )
        row = self._values[step]
        draws = np.reshape(draws, (-1, *[1] * row.ndim))
        if not self._relative:
            return np.asarray(row + self._error * draws)
        variance = math.log1p(self._error**2)
        return np.asarray(row * np.exp(math.sqrt(variance) * draws - variance / 2))


def named(given: Any, kind: type, name: str) -> dict[str, Any]:
    """Check that an argument maps names to objects of one class, and return a copy of it."""
    if not isinstance(given, Mapping) or not all(isinstance(v, kind) for v in given.values()):
        raise InputError(f"{name} must map each name to a {kind.__name__}.")
    return dict(given)
