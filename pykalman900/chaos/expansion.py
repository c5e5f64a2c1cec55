"""A function of independent random variables, as a sum of orthonormal polynomials."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, finite_array, whole_number
from pykalman900._runtime.reprs import short_repr
from pykalman900.chaos.families import Family
from pykalman900.errors import InputError

_MOST_VALUES = 5 * 10**7


def _as_list(families: Any) -> list[Family]:
    listed = list(families) if isinstance(families, Sequence) else [families]
    if not listed or not all(isinstance(family, Family) for family in listed):
        raise InputError("families must be a Family, such as Hermite(), or a list of them.")
    return listed


def quadrature(families: Family | Sequence[Family], points: int) -> tuple[Array, Array]:
    """Return the product of Gauss rules for independent random variables.

    Parameters
    ----------
    families : Family or sequence of Family
        One for each variable.
    points : int
        For each variable. The rule is exact up to degree ``2 * points - 1`` in each.

    Returns
    -------
    nodes : ndarray
        ``(points ** variables, variables)``.
    weights : ndarray
        One for each node. They add up to 1.

    Examples
    --------
    >>> nodes, weights = pk.chaos.quadrature(pk.chaos.Hermite(), 3)
    >>> (weights @ nodes**4).round(6)
    array([3.])
    """
    listed = _as_list(families)
    if whole_number(points, "points", 1) ** len(listed) * len(listed) > _MOST_VALUES:
        raise InputError(
            f"{points} points in {len(listed)} variables are too many nodes. Use fewer."
        )
    nodes, weights = zip(*(family.quadrature(points) for family in listed), strict=True)
    return np.array(list(itertools.product(*nodes))), reduce(np.multiply.outer, weights).ravel()


def basis(families: Sequence[Family], degree: int, germs: Array) -> Array:
    """(cases, terms): the constant, each variable's own line, and on up to a total ``degree``."""
    count = len(families)
    if math.comb(count + degree, count) * len(germs) > _MOST_VALUES:
        raise InputError(
            f"degree {degree} in {count} variables has too many terms for these points."
        )
    picks = (itertools.combinations_with_replacement(range(count), d) for d in range(degree + 1))
    orders = np.array(
        [np.bincount(np.array(pick, int), minlength=count) for pick in itertools.chain(*picks)]
    )
    factors = (
        family.evaluate(degree, germs[:, k])[:, orders[:, k]] for k, family in enumerate(families)
    )
    return reduce(np.multiply, factors)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A function of independent random variables, as a sum of orthonormal polynomials.

    ``project`` makes one from a function. Calling it gives its values.

    Parameters
    ----------
    families : sequence of Family
        One for each variable.
    degree : int
        The highest total degree.
    coefficients : ndarray
        A row for each term, in order of degree, and then the value's shape.

    References
    ----------
    Xiu and Karniadakis (2002).

    Examples
    --------
    The square of a standard normal number:

    >>> square = pk.chaos.Expansion.project(lambda z: z[:, 0] ** 2, pk.chaos.Hermite(), degree=2)
    >>> float(square.mean.round(6)), float(square.variance.round(6))
    (1.0, 2.0)
    """

    families: Sequence[Family]
    degree: int
    coefficients: Array

    def __repr__(self) -> str:
        return short_repr(
            self, families=self.families, degree=self.degree, coefficients=self.coefficients
        )

    @classmethod
    def project(
        cls,
        function: Callable[[Array], ArrayLike],
        families: Family | Sequence[Family],
        degree: int,
        points: int | None = None,
    ) -> Expansion:
        """Expand a function, by quadrature.

        Parameters
        ----------
        function : callable
            It takes all nodes at once, ``(count, variables)``, and returns a row for each.
        families : Family or sequence of Family
            One for each variable.
        degree : int
            The highest total degree.
        points : int, optional
            The nodes for each variable. By default ``degree + 1``, which is the least.

        Returns
        -------
        Expansion
            Exact if the function is a polynomial of that degree.
        """
        listed, degree = _as_list(families), whole_number(degree, "degree", 0)
        nodes, weights = quadrature(
            listed, whole_number(points or degree + 1, "points", degree + 1)
        )
        terms, values = (
            basis(listed, degree, nodes),
            finite_array(function(nodes), "the function's result"),
        )
        if values.shape[:1] != weights.shape:
            raise InputError(f"the function must return a row for each of {len(nodes):,} nodes.")
        return cls(listed, degree, np.tensordot(terms.T * weights, values, 1))

    def __call__(self, germs: ArrayLike) -> Array:
        """Evaluate it.

        Parameters
        ----------
        germs : array_like
            Values of the random variables, ``(cases, variables)``.

        Returns
        -------
        ndarray
            A row for each case.
        """
        given, count = finite_array(germs, "germs"), len(self.families)
        if given.shape[1:] != (count,) and not (count == 1 and given.ndim == 1):
            raise InputError(f"germs must have the shape (cases, {count}), not {given.shape}.")
        return np.tensordot(
            basis(self.families, self.degree, given.reshape(-1, count)), self.coefficients, 1
        )

    def sample(self, count: int, seed: int | None = None) -> Array:
        """Evaluate it at random draws of its variables.

        Parameters
        ----------
        count : int
            How many.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        ndarray
            A row for each draw.
        """
        rng, count = np.random.default_rng(seed), whole_number(count, "count", 1, _MOST_VALUES)
        return self(
            np.column_stack([f.distribution.rvs(count, random_state=rng) for f in self.families])
        )

    @property
    def mean(self) -> Array:
        """The mean, which is the first coefficient."""
        return np.array(self.coefficients[0])

    @property
    def variance(self) -> Array:
        """The variance, which is the sum of the other coefficients' squares."""
        return np.asarray(np.square(self.coefficients[1:]).sum(axis=0))

    def moment(self, order: int) -> Array:
        """Return a central moment, by a quadrature that is exact for it.

        Parameters
        ----------
        order : int
            2 gives the variance.

        Returns
        -------
        ndarray
            In the value's shape.
        """
        points = whole_number(order, "order", 0) * self.degree // 2 + 1
        nodes, weights = quadrature(
            self.families, min(points, *(f.highest_degree + 1 for f in self.families))
        )
        return np.tensordot(weights, (self(nodes) - self.mean) ** order, 1)
