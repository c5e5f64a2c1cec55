"""The named parameters of a compiled or black-box model, of which each member may have its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, Shape, finite_array
from pykalman900.errors import InputError


def usual_values(parameters: Any) -> dict[str, Array]:
    """Check a model's argument ``parameters``, and return a copy in double precision."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping) or not all(isinstance(key, str) for key in parameters):
        raise InputError("parameters must map each name to its usual value, as in {'rate': 1.0}.")
    return {
        name: np.array(finite_array(value, f"the model's parameter {name!r}"), float)
        for name, value in parameters.items()
    }


def check_shapes(usual: Mapping[str, Array], shapes: Mapping[str, Shape]) -> None:
    """Refuse members' values of another shape than the usual ones."""
    for name, shape in shapes.items():
        if name in usual and usual[name].shape != shape:
            raise InputError(
                f"the model's parameter {name!r} has shape {usual[name].shape}, but the filter "
                f"gives each member one of shape {shape}."
            )


def values_of_member(
    usual: Mapping[str, Array], inputs: Mapping[str, Array] | None, member: int
) -> dict[str, Array]:
    """Return a member's own values where it has any, and else the usual ones, in their order."""
    return {**usual, **{name: values[member] for name, values in (inputs or {}).items()}}
