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
    if is_sequence and given and (_is_sparse(given[0]) or np.ndim(given[0]) == 2):
        return _checked_sequence(given)
    if _is_sparse(given):
        _require_square(given.shape, _NAME, "(n, n), or a list of one for each step")
        return Matrices.of_sparse(_finite_sparse(given, _NAME))
    if not is_sequence and np.ndim(given) == 0:
        raise InputError(f"step must be a function (l, x) or a matrix, not {type(given).__name__}.")
    array = finite_array(given, _NAME)
    each = array.shape[1:] if array.ndim == 3 and len(array) else array.shape
    _require_square(each, _NAME, "(n, n), or (steps, n, n) for one each step")
    return Matrices.of_dense(array)


def _checked_sequence(given: Any) -> Matrices:
    names = [f"{_NAME} from step {step}" for step in range(len(given))]
    shapes = [own.shape if _is_sparse(own) else np.shape(own) for own in given]
    _require_square(shapes[0], names[0], "(n, n)")
    for name, shape in zip(names, shapes, strict=True):
        if shape != shapes[0]:
            raise InputError(f"{name} has shape {shape}. Expected {shapes[0]}, as the first has.")
    if not any(map(_is_sparse, given)):
        return Matrices.of_dense(finite_array(given, _NAME))
    from scipy.sparse import vstack

    each = list(map(_finite_sparse, given, names))
    return Matrices.of_sparse(vstack(each, format="csr"), len(given))


def _require_square(shape: Shape, name: str, expected: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise InputError(f"{name} has shape {shape}. Expected {expected}.")


def _is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocsr")


def _finite_sparse(matrix: Any, name: str) -> Any:
    """A dense or sparse matrix in CSR form."""
    from scipy.sparse import coo_array

    entries = coo_array(matrix if _is_sparse(matrix) else real_array(matrix, name))
    is_bad = ~np.isfinite(real_array(entries.data, name))
    if is_bad.any():
        where = [int(entries.row[is_bad][0]), int(entries.col[is_bad][0])]
        raise InputError(f"{name} must be finite, but has NaN or infinity at {where}.")
    return entries.tocsr()
