"""The labels of inputs from pandas and xarray, which a result gives back.

Neither library is imported here unless an input has come from it.
"""

import sys
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a labelled array."""

    name: Hashable | None
    labels: Any  # a pandas Index, or None


@dataclass(frozen=True, eq=False)
class Labels:
    """What a result knows of its problem, beside the numbers."""

    times: Axis | None  # of its rows
    state: tuple[Axis, ...]  # or none
    observed: Any  # the observations' names, as a pandas Index, or None
    readings: Array | None  # (rows, p), unless they came from a function
    measured: Array | None  # the variable that each observation measures as it is, or -1
    periods: Array | None  # of the flattened state


def is_from(value: Any, library: str, *classes: str) -> bool:
    """Say whether a value is of one of these classes, with no import of their library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, own) for own in classes))


def axes_of(value: Any) -> tuple[Axis, ...]:
    """Return those of a Series, a DataFrame or a DataArray. Anything else has none."""
    if is_from(value, "pandas", "Series", "DataFrame"):
        return tuple(Axis(index.name, index) for index in value.axes)
    if is_from(value, "xarray", "DataArray"):
        return tuple(Axis(dim, value.indexes.get(dim)) for dim in value.dims)
    return ()


def names_of(axes: tuple[Axis, ...]) -> Any:
    """Return the labels of a vector, if it has any."""
    return axes[0].labels if len(axes) == 1 else None


def as_table(values: Any) -> Any:
    """Return a Dataset or a list of named rows as a DataFrame, and all else as it is."""
    if isinstance(values, list | tuple) and values and all(map(_is_named_row, values)):
        return _table_of_rows(values)
    for name, dtype in values.dtypes.items() if is_from(values, "pandas", "DataFrame") else ():
        if dtype.kind in "Mm":
            raise InputError(
                f"the column {name!r} of values holds times. Make it the index, as with "
                f"set_index({name!r})."
            )
    if not is_from(values, "xarray", "Dataset"):
        return values
    if len({own.dims for own in values.data_vars.values()}) != 1 or len(values.dims) != 1:
        raise InputError(
            "a Dataset of values must have series along one dimension, but has the dimensions "
            f"{', '.join(map(str, values.dims))}. Give one of its variables, with time first."
        )
    return values.to_dataframe()[list(values.data_vars)]


def _table_of_rows(rows: Any) -> Any:
    """Rows of one length with other names go by position, as version 0.2.0 took them."""
    table = sys.modules["pandas"].DataFrame(list(rows)).reset_index(drop=True)
    lengths = {len(row) for row in rows}
    if len(lengths) > 1 or lengths == {len(table.columns)}:
        return table
    warn(
        "The rows of values have different names, and are matched by position. To match them by "
        "name, give pd.DataFrame(values).",
        IgnoredInputWarning,
    )
    return rows


def _is_named_row(value: Any) -> bool:
    if not is_from(value, "pandas", "Series"):
        return False
    return bool(value.index.inferred_type == "string" and value.index.is_unique)


def column_names(values: Any) -> Any:
    """Return the name of each series in a table of values, if they have any."""
    is_series = is_from(values, "pandas", "Series") or is_from(values, "xarray", "DataArray")
    if is_series and values.ndim == 1:
        return None if values.name is None else sys.modules["pandas"].Index([values.name])
    return names_of(axes_of(values)[1:])


def places_among(names: Any, known: Any) -> Array | None:
    """Return where each name is among the known ones, if all are. Only words count as names."""
    if names is None or known is None or not (known.is_unique and names.is_unique):
        return None
    if not all(isinstance(name, str) for name in names):
        return None
    places = np.asarray(known.get_indexer(names))
    if (places >= 0).all():
        return places
    is_elsewhere = (places >= 0) & (places != np.arange(len(places)))
    if is_elsewhere.any() and len(names) == len(known):
        warn(
            f"{names[places.argmin()]!r} is not among {list(known)}, so these inputs are matched "
            f"by position, though {names[is_elsewhere.argmax()]!r} is then in another place. Give "
            "both the same names.",
            IgnoredInputWarning,
        )
    return None


def in_order(value: Any, names: Any) -> Any:
    """Return a labelled vector or square matrix in the order of these names, if it has them all."""
    for axis, own in enumerate(axes_of(value)):
        places = places_among(own.labels, names)
        if places is not None and len(places) == len(names):
            value = np.take(value, np.argsort(places), axis=axis)
    return value


def one_row(value: Any) -> Any:
    """Return a DataFrame of one row as that row, and all else as it is."""
    return value.iloc[0] if is_from(value, "pandas", "DataFrame") and len(value) == 1 else value


def check_arrangement(own: tuple[Axis, ...], known: tuple[Axis, ...], name: str) -> None:
    """Warn of an input that goes by position, though its labels say otherwise."""
    if len(own) != len(known):
        return
    dims = [axis.name for axis in own], [axis.name for axis in known]
    is_transposed = dims[0] != dims[1] and set(dims[0]) == set(dims[1]) and None not in dims[0]
    if is_transposed or any(map(_is_shuffled, own, known)):
        warn(
            f"{name} is taken by position, but has its {'axes' if is_transposed else 'labels'} in "
            "another order than what it belongs to. Arrange them alike, as with transpose and "
            "reindex.",
            IgnoredInputWarning,
        )


def _is_shuffled(own: Axis, known: Axis) -> bool:
    first, second = own.labels, known.labels
    if first is None or second is None or len(first) != len(second) or first.equals(second):
        return False
    return bool(first.isin(second).all())


class Columns:
    """Brings the labelled vectors of single steps into the order of a filter's observations.

    ``axes`` are those of one step's values, or none if they are not known.
    """

    def __init__(self, axes: tuple[Axis, ...]) -> None:
        self._axes, self.names = axes, names_of(axes)

    def __call__(self, given: Any, values: Array) -> Array:
        """Return ``values``, the numbers of ``given``, with NaN for each name that it lacks."""
        own = axes_of(one_row(given))
        if not own:
            return values
        places = places_among(names_of(own), self.names)
        if places is None:
            self._axes = self._axes or own
            check_arrangement(own, self._axes, "A step's values")
            return values
        arranged = np.full(len(self.names), np.nan)
        arranged[places] = values
        return arranged
