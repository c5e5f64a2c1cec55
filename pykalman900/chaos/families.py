"""The Wiener-Askey families: polynomials that are orthonormal under a probability distribution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special, stats

from pykalman900._runtime.arrays import Array, finite_array, real_number, whole_number
from pykalman900._runtime.reprs import short_repr

_TINY = 1e-12


class Family(ABC):
    """Polynomials that are orthonormal under a probability distribution. The base of all families.

    Attributes
    ----------
    distribution : scipy.stats frozen distribution
        That of its variable.
    highest_degree : int
        It is 100, or for a variable with few values one less than their number.

    References
    ----------
    Xiu and Karniadakis (2002) list the Wiener-Askey families.

    Examples
    --------
    >>> family = pk.chaos.Legendre()
    >>> nodes, weights = family.quadrature(3)
    >>> values = family.evaluate(2, nodes)
    >>> np.allclose(values.T * weights @ values, np.eye(3))
    True
    """

    distribution: Any
    _most = 100  # the highest degree

    def __repr__(self) -> str:
        return short_repr(self)

    @property
    def highest_degree(self) -> int:
        """The highest degree that this family has, or that can be computed."""
        return self._most

    def evaluate(self, degree: int, x: ArrayLike) -> Array:
        """Evaluate the polynomials.

        Parameters
        ----------
        degree : int
            The highest.
        x : array_like
            Values of the variable.

        Returns
        -------
        ndarray
            Those of degree 0 to ``degree``, along a new last axis.
        """
        return self._evaluate(
            whole_number(degree, "degree", 0, self._most), finite_array(x, "x").astype(float)
        )

    def quadrature(self, points: int) -> tuple[Array, Array]:
        """Return Gauss's rule for this distribution.

        Parameters
        ----------
        points : int
            The rule is exact up to degree ``2 * points - 1``.

        Returns
        -------
        nodes : ndarray
            Where to evaluate a function.
        weights : ndarray
            One for each node. They add up to 1.
        """
        nodes, weights = self._quadrature(whole_number(points, "points", 1, self._most + 1))
        return nodes, weights / weights.sum()

    @abstractmethod
    def _evaluate(self, degree: int, x: Array) -> Array: ...

    @abstractmethod
    def _quadrature(self, points: int) -> tuple[Array, Array]: ...


class _Continuous(Family):
    """SciPy has these polynomials and their nodes."""

    _name: str
    _shape: tuple[float, ...] = ()

    def _quadrature(self, points: int) -> tuple[Array, Array]:
        nodes, weights = getattr(special, f"roots_{self._name}")(points, *self._shape)
        return nodes, weights

    def _evaluate(self, degree: int, x: Array) -> Array:
        def plain(at: Array) -> Any:
            return getattr(special, f"eval_{self._name}")(
                np.arange(degree + 1), *self._shape, at[..., np.newaxis]
            )

        nodes, weights = self.quadrature(degree + 1)
        return np.asarray(
            plain(x) / np.linalg.norm(plain(nodes) * np.sqrt(weights)[:, np.newaxis], axis=0)
        )


class Hermite(_Continuous):
    """The family of the standard normal distribution.

    Examples
    --------
    >>> pk.chaos.Hermite().quadrature(2)[0].round(6)
    array([-1.,  1.])
    """

    _name, distribution = "hermitenorm", stats.norm()


class Legendre(_Continuous):
    """The family of the uniform distribution on -1 to 1.

    Examples
    --------
    >>> pk.chaos.Legendre().quadrature(2)[0].round(3)
    array([-0.577,  0.577])
    """

    _name, distribution = "legendre", stats.uniform(-1, 2)


class Laguerre(_Continuous):
    """The family of the gamma distribution, with a density like ``x^alpha exp(-x)``.

    Parameters
    ----------
    alpha : float, default 0
        Above -1. At 0 the distribution is exponential.

    Examples
    --------
    A rule of one point has the mean:

    >>> pk.chaos.Laguerre(2).quadrature(1)[0]
    array([3.])
    """

    _name = "genlaguerre"

    def __init__(self, alpha: float = 0.0) -> None:
        self._shape = (real_number(alpha, "alpha", _TINY - 1, 150),)
        self.distribution = stats.gamma(alpha + 1)

    def __repr__(self) -> str:
        return short_repr(self, alpha=self._shape[0])


class Jacobi(_Continuous):
    """The family of the beta distribution on -1 to 1.

    Parameters
    ----------
    alpha, beta : float
        Above -1. The density is like ``(1 - x)^alpha (1 + x)^beta``.

    Examples
    --------
    A rule of one point has the mean:

    >>> pk.chaos.Jacobi(0, 2).quadrature(1)[0]
    array([0.5])
    """

    _name = "jacobi"

    def __init__(self, alpha: float, beta: float) -> None:
        self._shape = tuple(
            real_number(v, "alpha and beta each", _TINY - 1, 150) for v in (alpha, beta)
        )
        self.distribution = stats.beta(beta + 1, alpha + 1, -1, 2)

    def __repr__(self) -> str:
        return short_repr(self, alpha=self._shape[0], beta=self._shape[1])


class _Discrete(Family):
    """SciPy lacks these. They follow ``b[n + 1] p[n + 1] = (x - a[n]) p[n] - b[n] p[n - 1]``."""

    @abstractmethod
    def _recurrence(self, n: Array) -> tuple[Array, Array]:
        """``a`` and ``b^2``."""

    def _evaluate(self, degree: int, x: Array) -> Array:
        a, squares = self._recurrence(np.arange(degree + 1.0))
        b, values = np.sqrt(squares), [np.zeros_like(x), np.ones_like(x)]
        for n in range(degree):
            values.append(((x - a[n]) * values[-1] - b[n] * values[-2]) / b[n + 1])
        return np.stack(values[1:], axis=-1)

    def _quadrature(self, points: int) -> tuple[Array, Array]:
        a, squares = self._recurrence(np.arange(float(points)))
        nodes = linalg.eigvalsh_tridiagonal(a, np.sqrt(squares[1:]))
        return nodes, 1 / np.square(self._evaluate(points - 1, nodes)).sum(axis=-1)


class Charlier(_Discrete):
    """The family of the Poisson distribution.

    Parameters
    ----------
    mean : float
        That of the distribution.

    Examples
    --------
    >>> pk.chaos.Charlier(4).evaluate(1, 6)
    array([1., 1.])
    """

    def __init__(self, mean: float) -> None:
        self._mean = real_number(mean, "mean", _TINY, 1e12)
        self.distribution = stats.poisson(mean)

    def __repr__(self) -> str:
        return short_repr(self, mean=self._mean)

    def _recurrence(self, n: Array) -> tuple[Array, Array]:
        return n + self._mean, n * self._mean


class Meixner(_Discrete):
    """The family of the negative binomial distribution, with weights like ``(beta)_x c^x / x!``.

    Parameters
    ----------
    beta : float
        The number of successes that end the count. It need not be whole.
    c : float
        The chance of a failure, between 0 and 1.

    Examples
    --------
    A rule of one point has the mean:

    >>> pk.chaos.Meixner(3, 0.5).quadrature(1)[0]
    array([3.])
    """

    def __init__(self, beta: float, c: float) -> None:
        self._beta, self._c = (
            real_number(beta, "beta", _TINY, 1e12),
            real_number(c, "c", _TINY, 1 - 1e-6),
        )
        self.distribution = stats.nbinom(beta, 1 - c)

    def __repr__(self) -> str:
        return short_repr(self, beta=self._beta, c=self._c)

    def _recurrence(self, n: Array) -> tuple[Array, Array]:
        beta, c = self._beta, self._c
        return (n + (n + beta) * c) / (1 - c), n * (n + beta - 1) * c / (1 - c) ** 2


class Krawtchouk(_Discrete):
    """The family of the binomial distribution.

    Parameters
    ----------
    trials : int
        Their number, which is also the highest degree.
    p : float
        The chance of a success in each.

    Examples
    --------
    >>> pk.chaos.Krawtchouk(2, 0.5).quadrature(3)[1].round(6)
    array([0.25, 0.5 , 0.25])
    """

    def __init__(self, trials: int, p: float) -> None:
        self._trials, self._p = (
            whole_number(trials, "trials", 1),
            real_number(p, "p", _TINY, 1 - 1e-6),
        )
        self.distribution, self._most = stats.binom(trials, p), min(trials, self._most)

    def __repr__(self) -> str:
        return short_repr(self, trials=self._trials, p=self._p)

    def _recurrence(self, n: Array) -> tuple[Array, Array]:
        trials, p = self._trials, self._p
        return p * (trials - n) + n * (1 - p), n * p * (1 - p) * (trials + 1 - n)


class Hahn(_Discrete):
    """The family of the beta-binomial distribution.

    Parameters
    ----------
    trials : int
        Their number, which is also the highest degree.
    alpha, beta : float
        Above -1. The shapes of the beta distribution are ``alpha + 1`` and ``beta + 1``.

    Examples
    --------
    With both at 0, every count is as likely:

    >>> pk.chaos.Hahn(3, 0, 0).quadrature(4)[1].round(6)
    array([0.25, 0.25, 0.25, 0.25])
    """

    def __init__(self, trials: int, alpha: float, beta: float) -> None:
        self._trials = whole_number(trials, "trials", 1)
        self._shape = [real_number(v, "alpha and beta each", _TINY - 1, 1e6) for v in (alpha, beta)]
        self.distribution = stats.betabinom(trials, alpha + 1, beta + 1)
        self._most = min(trials, self._most)

    def __repr__(self) -> str:
        return short_repr(self, trials=self._trials, alpha=self._shape[0], beta=self._shape[1])

    def _recurrence(self, n: Array) -> tuple[Array, Array]:
        (alpha, beta), trials, k = self._shape, self._trials, n[1:]
        s = 2 * k + alpha + beta
        up = (s - k + 1) * (k + alpha + 1) * (trials - k) / ((s + 1) * (s + 2))
        up = np.r_[(alpha + 1) * trials / (alpha + beta + 2), up]
        down = np.r_[0, k * (s - k + trials + 1) * (k + beta) / (s * (s + 1))]
        return up + down, np.r_[0, up[:-1]] * down
