"""The bounds that members are kept within."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pykalman900._runtime.arrays import Array, Shape, real_array
from pykalman900.errors import InputError


@dataclass(frozen=True, eq=False)
class Bounds:
    """Flat arrays, with an infinity for a variable that has no such bound."""

    minimum: Array
    maximum: Array


def bounds_of(
    minimum: ArrayLike | None, maximum: ArrayLike | None, shape: Shape, dtype: DTypeLike
) -> Bounds | None:
    """Check the user's bounds against a state of this shape."""
    if minimum is None and maximum is None:
        return None
    least = _bound(minimum, "minimum", -np.inf, shape, dtype)
    most = _bound(maximum, "maximum", np.inf, shape, dtype)
    crossed = least > most
    if crossed.any():
        first = crossed.argmax()
        raise InputError(f"minimum is {least[first]:g}, which is above maximum, {most[first]:g}.")
    return Bounds(least, most)


def _bound(
    given: ArrayLike | None, name: str, none: float, shape: Shape, dtype: DTypeLike
) -> Array:
    if isinstance(given, Mapping):
        raise InputError(f"{name} takes no names. Give a number, or numbers of shape {shape}.")
    values = real_array(none if given is None else given, name)
    if values.shape not in ((), shape) or not (np.isfinite(values) | (values == none)).all():
        raise InputError(
            f"{name} must be a number, or numbers of shape {shape}, with {none} for none."
        )
    return np.full(shape, values, dtype).ravel()
