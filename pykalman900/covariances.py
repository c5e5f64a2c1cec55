"""The forms in which users give a covariance, and the forms that Fortran takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from pykalman900._runtime.arrays import Array, Shape, finite_array, in_precision, real_array
from pykalman900._runtime.kernels import Kernels, Noise
from pykalman900._runtime.memory import require_memory
from pykalman900.errors import InputError


class SquareRoot:
    """The covariance ``S.T @ S``, given by its modes ``S``. This is the form for a large state.

    Parameters
    ----------
    S : array_like
        ``(modes, n)`` or, for a shaped state, ``(modes, *shape)``. The array is not copied.

    Attributes
    ----------
    variance_kept : float
        Below 1 where ``correlated_root`` has cut modes off.

    See Also
    --------
    correlated_root : Builds one from a correlation length.

    Examples
    --------
    >>> root = pk.SquareRoot([[1.0, 1.0], [0.0, 2.0]])
    >>> root.modes.T @ root.modes
    array([[1., 1.],
           [1., 5.]])
    """

    variance_kept = 1.0  # below 1 where ``correlated_root`` has cut modes off

    def __init__(self, S: ArrayLike) -> None:
        self._modes = finite_array(S, "SquareRoot's S")
        if self._modes.ndim < 2:
            raise InputError(f"SquareRoot needs S of shape (modes, n), not {self._modes.shape}.")

    @property
    def modes(self) -> Array:
        """``S`` itself."""
        return self._modes

    def __repr__(self) -> str:
        return f"SquareRoot(shape={self._modes.shape})"


CovarianceLike: TypeAlias = ArrayLike | SquareRoot
ErrorLike: TypeAlias = CovarianceLike | Callable[[int], CovarianceLike]


@dataclass(frozen=True, eq=False)
class StateCovariance(Noise):
    """A checked covariance of the state's error, as variances or as a root."""

    @cached_property
    def diagonal(self) -> Array:
        """Each variable's variance."""
        if self.variances.size:
            return self.variances
        return np.asarray(Kernels(self.root.dtype).mode_variance(self.root), np.float64)

    @cached_property
    def independent(self) -> int:
        """How many variables have an error of their own."""
        return int(np.count_nonzero(self.variances))


def state_covariance(
    value: Any, name: str, shape: Shape, dtype: DTypeLike, matrix: bool = True
) -> StateCovariance:
    """Check a covariance in any form that users may give, and return it for the kernels."""
    n = math.prod(shape)
    variances: Array = np.empty(0)
    root: Array = np.empty((0, n), dtype)
    if isinstance(value, SquareRoot):
        modes = value.modes
        if modes.shape[1:] not in (shape, (n,)):
            raise InputError(
                f"{name} is a SquareRoot of shape {modes.shape}, but the state has {n:,} "
                f"variables. Expected (modes, {n})."
            )
        root = in_precision(modes.reshape(len(modes), n), dtype, name)
    elif value is not None:
        array = finite_array(_dense(value, name), name)
        if array.shape in ((), (n,), shape):
            variances = np.full(n, _checked_variances(array, name).ravel())
        elif not matrix:
            raise InputError(
                f"{name} has shape {array.shape}, but this rank's slice has {n:,} variables. With "
                f"split=True, expected a number, {n} variances or a SquareRoot of this slice."
            )
        elif array.shape != (n, n):
            came = f"{array.size:,} variances" if array.ndim == 1 else f"shape {array.shape}"
            raise InputError(
                f"{name} has {came}, but the state has {n:,} variables. Expected a number, "
                f"{n} variances, a matrix of shape ({n}, {n}) or a SquareRoot."
            )
        elif _is_diagonal(array):
            variances = _checked_variances(array.diagonal(), name)
        else:
            root = in_precision(matrix_root(array, name), dtype, name)
    return StateCovariance(variances, root)


def observation_covariance(value: Any, name: str) -> NDArray[np.float64]:
    """R as a number, variances or a matrix. Variances may be NaN, for missing observations."""
    root: Array
    if isinstance(value, SquareRoot):
        root = value.modes.reshape(len(value.modes), math.prod(value.modes.shape[1:]))
        p = root.shape[1]
        require_memory(8 * p * p, name, "its matrix", "Give variances instead.", copies=4)
    else:
        array = real_array(_dense(value, name), name)
        if array.ndim < 2:
            return _checked_variances(array, name)
        if array.ndim > 2 or array.shape[0] != array.shape[1]:
            raise InputError(
                f"{name} has shape {array.shape}. Expected a number, a vector of variances, a "
                "square matrix or a SquareRoot; for errors that change, a function of the step."
            )
        if _is_diagonal(array):
            return _checked_variances(array.diagonal(), name)
        root = matrix_root(finite_array(array, name), name)
    root = root.astype(np.float64, copy=False)
    return np.asarray(root.T @ root)


def error_of_present(error: Array, p: int, present: NDArray[np.intp], holder: str) -> Array:
    """R for the observations that are not missing: a matrix, or its diagonal as one row."""
    if error.ndim > 0 and len(error) != p:
        came = f"{len(error):,} variances" if error.ndim == 1 else f"shape {error.shape}"
        raise InputError(f"error has {came}, but {holder} has {p:,} observations.")
    if error.ndim == 2 and len(present):
        return error[np.ix_(present, present)]
    variances = error[present] if error.ndim == 1 else np.full(len(present), error.flat[0])
    if not np.isfinite(variances).all():
        index = present[np.argmin(np.isfinite(variances))]
        raise InputError(f"error is NaN or infinite for observation {index} of {holder}.")
    return variances[np.newaxis]


def _dense(value: Any, name: str) -> Any:
    """A SciPy sparse matrix as its diagonal, if that is all it has, or else as an array."""
    if not hasattr(value, "tocoo"):
        return value
    entries = value.tocoo()
    if entries.shape[0] == entries.shape[-1] and (entries.row == entries.col).all():
        return entries.diagonal()
    require_memory(8 * math.prod(value.shape), name, "its matrix", "Use a SquareRoot.", copies=4)
    return entries.toarray()


def _is_diagonal(matrix: Array) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()))


def _checked_variances(variances: Array, name: str) -> NDArray[np.float64]:
    if (variances < 0).any():
        raise InputError(
            f"{name} is not positive semidefinite: it has the negative variance "
            f"{np.nanmin(variances):g}."
        )
    return np.array(variances, np.float64)


def matrix_root(matrix: Array, name: str) -> NDArray[np.float64]:
    """Check that a matrix is a covariance, and return a square root of it."""
    rounding = float(np.finfo(matrix.dtype).eps)
    deviation = np.sqrt(_checked_variances(matrix.diagonal(), name))
    lopsided = np.abs(matrix - matrix.T) > math.sqrt(rounding) * np.outer(deviation, deviation)
    if lopsided.any():
        i, j = np.argwhere(lopsided)[0]
        raise InputError(
            f"{name} must be symmetric, but [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is "
            f"{matrix[j, i]:g}. If it is a square root, wrap it in SquareRoot."
        )
    try:
        return Kernels(np.float64).factor(matrix, rounding)
    except InputError as error:
        raise InputError(f"{name} {error}") from None
