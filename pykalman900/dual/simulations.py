"""Runs a user's simulation for each member of a calibration, and tells which have failed."""

from collections.abc import Callable, Generator
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, real_array
from pykalman900._runtime.callbacks import Buffers
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.errors import InputError, ModelError
from pykalman900.labels import axes_of, check_arrangement, in_order, names_of

Values = Array | dict[str, Array]  # of all members, along a first axis


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The runs of one iteration."""

    predicted: Array  # (members, p), with NaN for a run that has raised an exception
    failures: dict[int, Exception | None]  # by row: the exception, or None for NaN or infinity


class Simulations:
    """``y`` is the user's. ``is_needed`` says which of the ``p`` predictions must be finite."""

    def __init__(
        self,
        simulate: Callable[[Any], Any],
        y: Any,
        is_needed: Array,
        vectorized: Any,
        executor: Any,
    ) -> None:
        if not callable(simulate):
            raise InputError("simulate must be a function from parameters to predictions.")
        if executor is not None and not hasattr(executor, "submit"):
            kind = type(executor).__name__
            raise InputError(f"executor must have submit, as an Executor has. A {kind} has none.")
        self._simulate, self._is_needed = simulate, is_needed
        self._axes, self._shape = axes_of(y), np.shape(y)
        self._is_vectorized = as_flag(vectorized, "vectorized")
        self._executor: Executor | None = executor
        if self._is_vectorized and executor is not None:
            warn_no_effect("executor", "a vectorized simulate takes all members in one call")
        self._buffers = Buffers()

    def run(self, values: Values, count: int, stops_at_failure: bool) -> Outcomes:
        """Return those of so many members. Each run gets arrays of its own."""
        raised: dict[int, Exception] = {}
        if self._is_vectorized:
            predicted = self._checked(self._called_on(values, slice(None)), (count,))
        else:
            predicted = np.full((count, len(self._is_needed)), np.nan)
            runs = self._runs(values, count)
            try:
                for row, run in enumerate(runs):
                    try:
                        value = run()
                    except BrokenExecutor:
                        raise
                    except Exception as error:
                        raised[row] = error
                        if stops_at_failure:
                            return Outcomes(predicted, {row: error})
                    else:
                        predicted[row] = self._checked(value, ())
            except BrokenExecutor as error:
                raise ModelError(
                    "the executor has broken down, as when a run crashes its whole process. Let "
                    "simulate start such a program with subprocess, so that only its member fails. "
                    "With a checkpoint, the iterations so far are kept."
                ) from error
            finally:
                runs.close()
        failed = np.flatnonzero(~np.isfinite(predicted[:, self._is_needed]).all(axis=1)).tolist()
        return Outcomes(predicted, {row: raised.get(row) for row in failed})

    def _runs(self, values: Values, count: int) -> Generator[Callable[[], Any], None, None]:
        """For each member, what gives its result. Runs that are not waited for are cancelled."""
        if self._executor is None:
            yield from (partial(self._called_on, values, row) for row in range(count))
            return
        futures = []
        try:
            for row in range(count):
                futures.append(self._executor.submit(self._simulate, _copy_of(values, row)))
            yield from (future.result for future in futures)
        finally:
            for future in futures:
                future.cancel()

    def _called_on(self, values: Values, rows: int | slice) -> Any:
        if isinstance(values, dict):
            return self._simulate(_copy_of(values, rows))
        loan = self._buffers.lend_copy(values[rows], values[rows].shape)
        # A copy, since a view of the argument would count as keeping it.
        result = _detached(self._simulate(loan.array()))
        self._buffers.take_back(loan)
        return result

    def _checked(self, value: Any, leading: tuple[int, ...]) -> Array:
        value = in_order(value, names_of(self._axes))
        check_arrangement(axes_of(value)[len(leading) :], self._axes, "The result of simulate")
        predicted, p = real_array(value, "the result of simulate"), len(self._is_needed)
        own, wanted = _long_axes(predicted.shape[len(leading) :]), _long_axes(self._shape)
        if own != wanted and min(len(own), len(wanted)) > 1:
            raise InputError(
                f"simulate returned shape {predicted.shape}, but y has {self._shape}. Expected "
                f"{(*leading, *self._shape)}."
            )
        if predicted.shape[: len(leading)] != leading or predicted.size != np.prod([*leading, p]):
            raise InputError(
                f"simulate returned shape {predicted.shape}, but y has {p:,} observations. "
                f"Expected {(*leading, p)}."
            )
        return np.array(predicted.reshape(*leading, p), float)


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length > 1]


def _copy_of(values: Values, rows: int | slice) -> Any:
    if isinstance(values, dict):
        return {name: own[rows].copy() for name, own in values.items()}
    return values[rows].copy()


def _detached(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray) and value.base is not None else value
