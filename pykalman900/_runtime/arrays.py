"""Arguments are checked and normalized once, here at the Python edge."""

import operator
import secrets
import sys
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pykalman900.errors import InputError

Array = NDArray[Any]
Shape = tuple[int, ...]

MOST_STATES = 2**31 - 1025  # BLAS counts rows in 32 bits, and a pass runs one block past the end


def real_array(value: Any, name: str) -> Array:
    """The value as float32 or float64, with masks and pd.NA as NaN. It may share its memory."""
    if isinstance(value, dict):
        raise InputError(f"{name} must be numbers, not a dict. For names, give pd.Series of it.")
    try:
        nested = isinstance(value, list | tuple) and any(map(_holds_mask, value))
        if nested:
            value = [real_array(item, name) if _holds_mask(item) else item for item in value]
        array: Any = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
        if array.dtype == object and value is not None:
            array = _without_pandas_na(array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        came = "None" if value is None else f"of type {array.dtype.name}"
        raise InputError(f"{name} must be real numbers, but is {came}.")
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    array = array.astype(np.float32 if single else np.float64, copy=False)
    return np.asarray(array.filled(np.nan) if hasattr(array, "filled") else array)


def _without_pandas_na(objects: Array) -> Array:
    pandas = sys.modules.get("pandas")  # without which there is no pd.NA
    return objects if pandas is None else np.where(pandas.isna(objects), np.nan, objects)


def _holds_mask(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_holds_mask, item))
    return isinstance(item, np.ma.MaskedArray)


def finite_array(value: Any, name: str) -> Array:
    array = real_array(value, name)
    if not np.isfinite(array).all():
        where = [int(index) for index in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]]
        raise InputError(f"{name} must be finite, but has NaN, infinity or a mask at {where}.")
    return array


def in_precision(array: Array, dtype: DTypeLike, name: str) -> Array:
    """Finite numbers, contiguous in the state's precision."""
    if array.dtype == dtype:
        return np.ascontiguousarray(array)
    with np.errstate(over="ignore"):
        result = np.ascontiguousarray(array, dtype)
    if not np.isfinite(result).all():
        raise InputError(f"{name} is too large for single precision. Use a float64 state.")
    return result


def state_array(value: Any) -> Array:
    """A private, contiguous copy of a state."""
    state = np.atleast_1d(real_array(value, "state"))
    check_size(state.size, "state")
    return np.array(finite_array(state, "state"), order="C")


def check_size(n: int, name: str) -> None:
    if not 0 < n <= MOST_STATES:
        raise InputError(f"{name} must have 1 to {MOST_STATES:,} values, but has {n:,}.")


def whole_number(value: Any, name: str, least: int, most: int = 2**31 - 2) -> int:
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if number > most:
        raise InputError(f"{name} must be at most {most:,}, not {number:,}.")
    return number


def real_number(value: Any, name: str, least: float, most: float) -> float:
    number = np.array(np.nan) if isinstance(value, str | bool) else real_array(value, name)
    if number.ndim or not least <= number <= most:
        limits = f"from {least:g} to {most:g}" if most < 1e300 else f"of at least {least:g}"
        raise InputError(f"{name} must be a number {limits}, not {value!r}.")
    return float(number)


def seed_value(seed: Any) -> int:
    return secrets.randbits(63) if seed is None else whole_number(seed, "seed", 0, 2**63 - 1)
