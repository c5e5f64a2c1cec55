"""A model that is given as a matrix, or as one for each step."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, Shape, finite_array, real_array
from pykalman900._runtime.callbacks.base import Callback
from pykalman900._runtime.callbacks.matrices import Matrices
from pykalman900._runtime.native import Call
from pykalman900.errors import InputError

_NAME = "the model's matrix"


@dataclass
class MatrixCallback(Callback):
    """A linear model."""

    matrices: Matrices
    has_tangent = batched = stateless = True

    def attached(self, call: Call) -> contextlib.AbstractContextManager[Any]:
        call.point_to("model_matrix", self.matrices.description())
        return contextlib.nullcontext()


class MatrixStep:
    """The step, tangent and adjoint as functions, for code that wraps a model or checks it.

    They take any number of states along leading axes. Filters use ``callback`` instead.
    """

    def __init__(self, given: Any) -> None:
        self._matrices = _checked(given)
        steps = (self._matrices.steps,) if self._matrices.steps else ()
        self.shape = steps + self._matrices.shape

    def __call__(self, l: int, x: Array) -> Array:
        return self._product(self._matrix(l), x)

    def tangent(self, l: int, x: Array, dx: Array) -> Array:
        return self(l, dx)

    def adjoint(self, l: int, x: Array, dx: Array) -> Array:
        return self._product(self._matrix(l).T, dx)

    def callback(self, shape: Shape) -> Callback:
        """Return the hook for a filter whose state has this shape."""
        self._require_size(math.prod(shape))
        return MatrixCallback(self._matrices)

    def _require_size(self, n: int) -> None:
        if n != self.shape[-1]:
            raise InputError(
                f"{_NAME} has shape {self._matrices.shape}, but the state has {n:,} variables. "
                f"Expected ({n}, {n})."
            )

    def _matrix(self, l: int) -> Any:
        steps = self._matrices.steps
        if steps and not 0 <= l < steps:
            raise InputError(
                f"step {l}: the model's matrices end with the one from step {steps - 1}. Give one "
                "for each step, or run fewer steps."
            )
        return self._matrices.at(l)

    def _product(self, matrix: Any, states: Array) -> Array:
        states = real_array(states, "the state")
        n = self.shape[-1]
        if n not in np.cumprod(states.shape[::-1]):
            self._require_size(math.prod(states.shape[1:] or states.shape))
        product = (matrix @ states.reshape(-1, n).T).T
        return np.ascontiguousarray(product, states.dtype).reshape(states.shape)


def _checked(given: Any) -> Matrices:
    is_sequence = isinstance(given, list | tuple)
    if _is_sparse(given) or (is_sequence and any(map(_is_sparse, given))):
        return _checked_sparse(given if is_sequence else [given], len(given) if is_sequence else 0)
    if not is_sequence and np.ndim(given) == 0:
        raise InputError(f"step must be a function (l, x) or a matrix, not {type(given).__name__}.")
    array = finite_array(given, _NAME)
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2] or not array.size:
        raise InputError(
            f"{_NAME} has shape {array.shape}. Expected (n, n), or (steps, n, n) for one each step."
        )
    return Matrices.of_dense(array)


def _is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr")


def _checked_sparse(given: Any, steps: int) -> Matrices:
    from scipy.sparse import csr_array, vstack

    first = next(filter(_is_sparse, given)).shape
    for number, matrix in enumerate(given):
        if np.shape(matrix) != (first[0], first[0]) or not first[0]:
            which = f" from step {number}" if steps else ""
            raise InputError(
                f"{_NAME}{which} has shape {np.shape(matrix)}. Expected ({first[0]}, {first[0]})."
            )
    each = [csr_array(own if _is_sparse(own) else finite_array(own, _NAME)) for own in given]
    stacked = vstack(each, format="csr")
    finite_array(stacked.data, f"the data of {_NAME}")
    return Matrices.of_sparse(stacked, steps)
