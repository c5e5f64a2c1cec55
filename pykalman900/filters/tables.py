"""A result as a DataFrame or a Dataset, with the labels that its inputs had."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.labels import Labels, names_of

BAND = 1.6448536269514722  # standard deviations to each side, for 90%
_NO_LABELS = Labels(None, (), None, None, None, None)
_OF_STATE = ("mean", "variance", "probability", "filtered_mean", "filtered_variance")
_OF_COVARIANCE = ("covariance_row", "covariance_column")
_OF_OBSERVATIONS = ("observed", "forecast", "forecast_variance", "analysis", "flag")


def labels_of(result: Any) -> Labels:
    """Return its labels. A result that was made by hand, or by version 0.2, has none."""
    labels: Labels = result.labels or _NO_LABELS
    return labels


def row_index(result: Any) -> pd.Index:
    """Return the label of each row, or else its step."""
    times = labels_of(result).times
    return pd.Index(result.steps, name="step") if times is None else times.labels


def variable_names(result: Any) -> list[Hashable]:
    """Return those of the flattened state. With none, one is called as what measures it is."""
    labels = labels_of(result)
    own = names_of(labels.state)
    if own is not None:
        return list(own)
    names: list[Hashable] = list(range(int(np.prod(result.mean.shape[1:]))))
    if labels.observed is not None and labels.measured is not None:
        counts = np.bincount(labels.measured[labels.measured >= 0], minlength=len(names))
        for name, variable in zip(labels.observed, labels.measured, strict=False):
            if variable >= 0 and counts[variable] == 1 and isinstance(name, str):
                names[variable] = name
    return names


def observation_names(result: Any, count: int) -> list[Hashable]:
    """Return their names, or else their numbers."""
    names = labels_of(result).observed
    return list(names) if names is not None and len(names) == count else list(range(count))


def observation_arrays(result: Any) -> dict[str, Array]:
    """Return what is known of each observation at each step."""
    if result.innovations is not None:
        return {name: getattr(result.innovations, name) for name in _OF_OBSERVATIONS}
    readings = labels_of(result).readings
    return {} if readings is None else {"observed": readings}


def _state_arrays(result: Any) -> dict[str, Array]:
    arrays = {name: getattr(result, name) for name in _OF_STATE}
    return {name: array for name, array in arrays.items() if array is not None}


def _step_arrays(result: Any) -> dict[str, Array]:
    arrays = {"log_likelihood": result.step_log_likelihood, "effective_size": result.effective_size}
    return {name: array for name, array in arrays.items() if array is not None}


def as_frame(result: Any) -> pd.DataFrame:
    """Return the table of ``Result.to_pandas``."""
    index, variables = row_index(result), variable_names(result)
    half_width = BAND * np.sqrt(result.variance)
    band = {"lower": result.mean - half_width, "upper": result.mean + half_width}
    parts = {
        quantity: pd.DataFrame(array.reshape(len(index), len(variables)), columns=variables)
        for quantity, array in (_state_arrays(result) | band).items()
    }
    for quantity, array in observation_arrays(result).items():
        parts[quantity] = pd.DataFrame(array, columns=observation_names(result, array.shape[1]))
    single = {name: own for name, own in (result.parameters or {}).items() if own.mean.ndim == 1}
    for figure in ("mean", "spread") if single else ():
        figures = {name: getattr(own, figure) for name, own in single.items()}
        parts[f"parameter_{figure}"] = pd.DataFrame(figures)
    for quantity, array in _step_arrays(result).items():
        parts[quantity] = pd.DataFrame({"": array})
    return pd.concat(parts, axis=1).set_axis(index).copy()


def as_dataset(result: Any, dims: Sequence[str] | None, labelled: bool) -> Any:
    """Return the Dataset of ``Result.to_xarray``."""
    import xarray

    labels, state_dims = labels_of(result), _state_dims(result, dims, labelled)
    arrays = {name: (["step", *state_dims], own) for name, own in _state_arrays(result).items()}
    of_steps = {"variance_kept": result.variance_kept} | _step_arrays(result)
    arrays |= {name: (["step"], own) for name, own in of_steps.items()}
    of_observations = observation_arrays(result)
    arrays |= {name: (["step", "observation"], own.copy()) for name, own in of_observations.items()}
    if result.covariance is not None:
        arrays["covariance"] = ["step", *_OF_COVARIANCE], result.covariance
    dataset = xarray.Dataset(arrays, coords={"step": result.steps})

    named: list[tuple[Any, Any, Any]] = []  # a dimension, its coordinate's name, and the labels
    if labels.times is not None:
        named.append(("step", labels.times.name or "time", labels.times.labels))
    for dim, axis in zip(state_dims, labels.state, strict=False):
        named.append((dim, dim if labelled else axis.name or "name", axis.labels))
    if of_observations and labels.observed is not None:
        named.append(("observation", "observation", labels.observed))
    if result.covariance is not None:
        named += [(dim, dim, names_of(labels.state)) for dim in _OF_COVARIANCE]
    for dim, name, index in named:
        is_taken = name != dim and (name in dataset.variables or name in dataset.dims)
        if index is not None and len(index) == dataset.sizes[dim]:
            own = f"{dim}_{name}" if is_taken else name
            dataset = _with_coordinate(dataset, dim, own, _storable(index), labelled)
    return dataset


def _storable(index: Any) -> Any:
    """The labels in a form that netCDF can hold: numbers, text, or times in UTC with no zone."""
    index = index.to_flat_index()
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type in ("date", "datetime", "datetime64"):
        return pd.to_datetime(index, utc=True).tz_localize(None)
    plain = np.asarray(index)
    return pd.Index(plain if plain.dtype.kind in "fiubm" else list(map(str, plain)))


def _with_coordinate(dataset: Any, dim: str, name: Hashable, index: Any, labelled: bool) -> Any:
    dataset = dataset.assign_coords({name: (dim, index.to_numpy())})
    if name == dim:
        return dataset
    return dataset.swap_dims({dim: name}) if labelled else dataset.set_xindex(name)


def _state_dims(result: Any, dims: Sequence[str] | None, labelled: bool) -> list[Any]:
    rank = result.mean.ndim - 1
    if dims is not None:
        names = [dims] if isinstance(dims, str) else list(dims)
        if len(names) != rank:
            raise InputError(f"dims has {len(names)} names, but the state has {rank} axes.")
        return names
    plain = ["state"] if rank == 1 else [f"axis_{axis}" for axis in range(rank)]
    axes = labels_of(result).state
    if labelled and len(axes) == rank:
        return [axis.name or usual for axis, usual in zip(axes, plain, strict=True)]
    return plain
