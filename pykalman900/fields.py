"""Named fields, and their places in the state vector."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, Shape, real_array
from pykalman900._runtime.reprs import short_repr
from pykalman900.errors import InputError

if TYPE_CHECKING:
    import xarray


class Fields:
    """Maps several fields to one state vector, one after another in C order, and back.

    Parameters
    ----------
    template : mapping or xarray.Dataset
        Each field by name. Its NaN and masked cells, such as land in an ocean model, are left out
        of the state.
    masks : mapping, optional
        For some of the fields, an array that is True in further cells to leave out.

    Examples
    --------
    >>> fields = pk.Fields({"T": [[1.0, np.nan], [3.0, 4.0]], "height": [9.0]})
    >>> fields.pack({"T": [[1, 2], [3, 4]], "height": [9]})
    array([1., 3., 4., 9.])
    """

    def __init__(
        self, template: Mapping[Any, Any], masks: Mapping[str, ArrayLike] | None = None
    ) -> None:
        masks = masks or {}
        if not template:
            raise InputError("template has no fields.")
        unknown = set(masks) - set(template)
        if unknown:
            raise InputError(f"masks has {min(unknown)!r}, which is not a field of template.")
        self._dataset: Any = template if hasattr(template, "data_vars") else None
        self._shapes: dict[str, Shape] = {}
        self._active: dict[str, Array | None] = {}  # flat indices; None if all cells are
        self._slices: dict[str, slice] = {}
        self._size = 0
        for name in template:
            field = real_array(template[name], f"field {name!r}")
            try:
                left_out = np.isnan(field) | np.broadcast_to(masks.get(name, False), field.shape)
            except (TypeError, ValueError):
                raise InputError(
                    f"the mask of {name!r} must be booleans that broadcast to {field.shape}."
                ) from None
            count = field.size - int(left_out.sum())
            self._shapes[name] = field.shape
            self._active[name] = np.flatnonzero(~left_out) if count < field.size else None
            self._slices[name] = slice(self._size, self._size + count)
            self._size += count

    def __repr__(self) -> str:
        return short_repr(self, shapes=self._shapes, size=self._size)

    @property
    def size(self) -> int:
        """The length of the state vector."""
        return self._size

    @property
    def names(self) -> tuple[str, ...]:
        """The fields, in the order of the state."""
        return tuple(self._shapes)

    @property
    def shapes(self) -> dict[str, Shape]:
        """The shape of each field, by name."""
        return dict(self._shapes)

    def pack(self, fields: Mapping[Any, Any]) -> Array:
        """Put fields into a state vector.

        One contiguous field with no mask is not copied. Nor are the views that ``unpack`` gave.

        Parameters
        ----------
        fields : mapping or xarray.Dataset
            Each field by name. All may have the same leading axes, such as members.

        Returns
        -------
        ndarray
            ``(..., size)``.
        """
        if isinstance(fields, _Unpacked) and fields.unchanged(self):
            return fields.state
        parts: list[Array] = []
        for name, shape in self._shapes.items():
            if name not in fields:
                raise InputError(f"field {name!r} is missing.")
            value = fields[name]
            if self._dataset is not None and hasattr(value, "dims"):
                value = value.transpose(..., *self._dataset[name].dims, missing_dims="ignore")
            field = real_array(value, f"field {name!r}")
            leading = field.shape[: max(field.ndim - len(shape), 0)]
            expected = (parts[0].shape[:-1] if parts else leading) + shape
            if field.shape != expected:
                raise InputError(f"field {name!r} has shape {field.shape}, not {expected}.")
            flat, active = field.reshape(*leading, math.prod(shape)), self._active[name]
            parts.append(flat if active is None else flat[..., active])
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def unpack(self, state: ArrayLike) -> dict[str, Array]:
        """Take a state vector apart.

        Parameters
        ----------
        state : array_like
            ``(..., size)``.

        Returns
        -------
        dict of str to ndarray
            Views of the state or, for masked fields, copies with NaN there.
        """
        vector = real_array(state, "state")
        if vector.shape[-1:] != (self._size,):
            raise InputError(f"state has shape {vector.shape}, but the fields have {self._size:,}.")
        fields = {}
        for name, shape in self._shapes.items():
            part = vector[..., self._slices[name]]
            active = self._active[name]
            if active is not None:
                whole = np.full((*vector.shape[:-1], math.prod(shape)), np.nan, vector.dtype)
                whole[..., active] = part
                part = whole
            fields[name] = part.reshape(vector.shape[:-1] + shape)
        return _Unpacked(fields, self, vector)

    def indices(self, name: str) -> Array:
        """Return each cell's place in the state, as for an observation operator.

        Parameters
        ----------
        name : str
            A field.

        Returns
        -------
        ndarray
            In that field's shape. A masked cell has ``size``, which an operator refuses as out of
            range.
        """
        if name not in self._shapes:
            raise InputError(f"there is no field {name!r}. The fields are {', '.join(self.names)}.")
        places = np.full(math.prod(self._shapes[name]), self._size)
        active, span = self._active[name], self._slices[name]
        places[slice(None) if active is None else active] = np.arange(span.start, span.stop)
        return places.reshape(self._shapes[name])

    def to_xarray(self, state: ArrayLike, leading: str = "step") -> xarray.Dataset:
        """Return a state's fields, with the template's labels if it had any.

        Parameters
        ----------
        state : array_like
            One vector, or a stack of them.
        leading : str, default "step"
            The name of the stack's axis.

        Returns
        -------
        xarray.Dataset
            With a variable for each field.
        """
        import xarray

        variables = {}
        for name, field in self.unpack(state).items():
            rank = len(self._shapes[name])
            if field.ndim > rank + 1:
                raise InputError("state must be one vector, or a stack of vectors.")
            dims, attributes = [f"{name}_axis_{axis}" for axis in range(rank)], {}
            if self._dataset is not None:
                dims, attributes = list(self._dataset[name].dims), self._dataset[name].attrs
            variables[name] = ([leading] * (field.ndim - rank) + dims, field, attributes)
        if self._dataset is None:
            return xarray.Dataset(variables)
        return xarray.Dataset(variables, self._dataset.coords, self._dataset.attrs)


class _Unpacked(dict[str, Array]):
    """Fields that remember the state that they are views of."""

    def __init__(self, fields: dict[str, Array], layout: Fields, state: Array) -> None:
        super().__init__(fields)
        self._original, self._layout, self.state = fields, layout, state

    def unchanged(self, layout: Fields) -> bool:
        return layout is self._layout and all(
            self.get(name) is view and np.may_share_memory(view, self.state)
            for name, view in self._original.items()
        )
