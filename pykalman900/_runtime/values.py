"""Where the observed values of each step come from: a table, a mapping or a function."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykalman900._runtime.arrays import Array, real_array, whole_number
from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError

_MOST_IN_A_TABLE = 2**22  # values of a mapping that a result keeps, to draw them

Arrange = Callable[[Any, Array], Array]  # from the caller's object and its numbers, to those to use


def _as_given(given: Any, values: Array) -> Array:
    return values


def observed_values(value: Any, name: str) -> NDArray[np.float64]:
    """A checked copy, with NaN for the missing."""
    values = np.array(real_array(value, name), np.float64)
    if np.isinf(values).any():
        where = np.argwhere(np.isinf(np.atleast_1d(values)))[0].tolist()
        raise InputError(f"{name} is infinite at {where}. Mark a missing observation with NaN.")
    return values


class FunctionValues:
    """A function of the step, which has no end."""

    def __init__(self, function: Callable[[int], Any]) -> None:
        self._function = function

    def __repr__(self) -> str:
        return getattr(self._function, "__name__", "<function>")

    def last_step(self) -> None:
        return None

    def rows(self, first: int, count: int, arrange: Arrange = _as_given) -> None:
        """It would have to be called again."""

    def at(self, step: int, arrange: Arrange = _as_given) -> Array | None:
        value = self._function(step)
        if value is None:
            return None
        return arrange(value, observed_values(value, f"values({step})").ravel())


class TableValues:
    """A copy of an array whose row ``k`` is step ``k + 1``. Later changes get a warning."""

    def __init__(self, given: Any) -> None:
        self.table = observed_values(given, "values")
        if self.table.ndim == 0:
            raise InputError(
                "values must be a (steps, p) array, a mapping or a function, not a number."
            )
        self._original = given if isinstance(given, np.ndarray | list) else None

    def __repr__(self) -> str:
        return f"<{len(self.table):,} steps>"

    def last_step(self) -> int:
        self.check_unchanged(slice(len(self.table), None))
        return len(self.table)

    def at(self, step: int, arrange: Arrange = _as_given) -> Array | None:
        if step < 1:
            return None
        self.check_unchanged(slice(step - 1, step))
        return self.table[step - 1].ravel() if step <= len(self.table) else None

    def rows(self, first: int, count: int, arrange: Arrange = _as_given) -> Array:
        """Return the values of so many steps from ``first`` on, with no copy if that can be."""
        rows = self.table[first - 1 : first - 1 + count]
        rows = rows.reshape(len(rows), math.prod(rows.shape[1:]))
        if len(rows) < count:
            return np.pad(rows, [(0, count - len(rows)), (0, 0)], constant_values=np.nan)
        rows.flags.writeable = False
        return rows

    def check_unchanged(self, rows: slice) -> None:
        """Warn once if the caller's array no longer has these rows of the copy."""
        if self._original is not None and _differs(self._original[rows], self.table[rows]):
            self._original = None
            warn(
                "values has changed since Observations copied it, and the changes are ignored. "
                "For values that arrive later, give a mapping from step to vector, or a function.",
                IgnoredInputWarning,
            )


class MappingValues:
    """A mapping from step to vector, which its owner may go on filling.

    An entry is copied when it is first seen, and again if another object takes its place.
    """

    def __init__(self, given: Mapping[int, Any]) -> None:
        self._given = given
        self._entries: dict[int, tuple[Any, Array]] = {}  # the caller's object, and our copy
        self.arrivals: list[int] = []  # the steps that were added after the start, in that order
        self._keys_seen = len(given)
        for step, vector in given.items():
            self._copy(step, vector)

    def __repr__(self) -> str:
        return f"<a mapping of {len(self._given):,} steps>"

    def _copy(self, step: Any, vector: Any) -> None:
        number = whole_number(step, "a step in values", 0)
        values = observed_values([] if vector is None else vector, f"values[{step}]")
        self._entries[number] = vector, values.ravel()

    def look_for_arrivals(self) -> None:
        """Copy the entries that are new."""
        if len(self._given) == self._keys_seen:
            return
        in_order = isinstance(self._given, dict)  # whose newest entries are its last
        for step in reversed(self._given) if isinstance(self._given, dict) else self._given:
            if step not in self._entries:
                self._copy(step, self._given[step])
                self.arrivals.append(int(step))
            elif in_order:
                break
        self._keys_seen = len(self._given)

    def last_step(self) -> int:
        self._keys_seen = -1  # one entry may have gone as another came
        self.look_for_arrivals()
        return max(self._entries, default=0)

    def at(self, step: int, arrange: Arrange = _as_given) -> Array | None:
        known, is_there = self._entries.get(step), step in self._given
        if is_there and (known is None or self._given[step] is not known[0]):
            self._copy(step, self._given[step])
        elif known and known[1].size and (not is_there or _differs(known[0], known[1])):
            warn(
                f"values[{step}] was removed or changed in place, but is used as it first was. "
                "To change an entry, assign a new vector to it, or None.",
                IgnoredInputWarning,
            )
        return arrange(*self._entries[step]) if step in self._entries else None

    def rows(self, first: int, count: int, arrange: Arrange = _as_given) -> Array | None:
        """Return the values of so many steps from ``first`` on, if they make a small table."""
        steps = [step for step in range(first, first + count) if step in self._entries]
        given = {step - first: arrange(*self._entries[step]) for step in steps}
        sizes = {len(values) for values in given.values()} - {0}
        if len(sizes) != 1 or count * max(sizes) > _MOST_IN_A_TABLE:
            return None
        table = np.full((count, max(sizes)), np.nan)
        for row, values in given.items():
            table[row, : len(values)] = values
        return table


Values = FunctionValues | TableValues | MappingValues


def values_of(given: Any) -> Values:
    """The ``values`` of ``Observations``, checked as far as they are known."""
    if callable(given):
        return FunctionValues(given)
    return MappingValues(given) if isinstance(given, Mapping) else TableValues(given)


def _differs(original: Any, copy: Array) -> bool:
    if type(original) is not np.ndarray or original.dtype != np.float64:
        try:
            original = real_array(original, "values").astype(np.float64)
        except InputError:
            return True
    return bool(original.tobytes() != copy.tobytes())
