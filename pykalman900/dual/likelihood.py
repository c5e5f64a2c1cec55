"""A filter's log-likelihood as a function of unbounded numbers, which an optimizer can vary."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, finite_array, real_array
from pykalman900.dual.layout import Layout, could_be_covariance
from pykalman900.dual.priors import Transform
from pykalman900.errors import InputError
from pykalman900.filters.base import Filter
from pykalman900.labels import is_from

_OPEN = Transform(-math.inf, math.inf, log=False)
_POSITIVE = Transform(0.0, math.inf, log=False)


class Likelihood:
    """The arguments are those of ``fit``.

    A value with a bound varies as its unbounded form, less that of its start. Any other varies in
    units of its own size. So a step of 1 is a large change, but no absurd one.
    """

    def __init__(
        self,
        build: Callable[..., Filter],
        start: Any,
        bounds: Mapping[str, Any],
        steps: int | None,
        skip: int,
    ) -> None:
        if not callable(build):
            raise InputError("build must be a function of the parameters that returns a filter.")
        start = start.to_dict() if is_from(start, "pandas", "Series") else start
        if not isinstance(start, Mapping) or not start:
            raise InputError('start must map each name to a first guess, as in {"q": 1.0}.')
        unknown = [name for name in bounds if name not in start]
        if unknown:
            raise InputError(f"bounds has {unknown[0]!r}, which start lacks.")
        self._build, self._steps, self._skip = build, steps, skip
        self.evaluations = 0
        self._costs: dict[bytes, float] = {}
        first = {name: finite_array(own, f"start[{name!r}]") for name, own in start.items()}
        self.is_rough = False  # whether it jumps between neighbouring values
        self._layout = Layout(first, [])
        self._require_repeatable(self._layout.start)
        covariances = [name for name in first if name not in bounds and self._is_covariance(name)]
        self._layout = Layout(first, covariances)
        values = self._layout.start
        self._transforms: list[Transform] = []
        for name in first:
            entries = np.flatnonzero(np.array(self._layout.names) == name)
            if name in bounds:
                self._transforms += _within(bounds[name], name, first[name])
            elif name in covariances:
                self._transforms += [_POSITIVE if own else _OPEN for own in values[entries]]
            else:
                self._transforms += [self._usual(values, int(entry)) for entry in entries]
        pairs = zip(self._transforms, values, strict=True)
        self._origin = np.array([transform.unbounded(value) for transform, value in pairs])
        self._is_bounded = np.array([transform != _OPEN for transform in self._transforms])
        self._units = np.where(self._is_bounded | (values == 0), 1, np.abs(values))
        self.start = np.zeros(len(values))

    def _require_repeatable(self, values: Array) -> None:
        """The start's own errors reach the user as they are."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            once, again = (self.of(self._parameters_of(values)) for _ in range(2))
        if once == 0:
            raise InputError("no observation counts for the likelihood. Check skip and steps.")
        if not math.isclose(once, again, rel_tol=1e-9):
            raise InputError(
                f"the same parameters gave the log-likelihoods {once:.6g} and {again:.6g}. Let "
                "build return a new filter each time, and give one with members a seed."
            )

    def _parameters_of(self, values: Array) -> dict[str, Any]:
        return self.by_name(self._layout.flat(values))

    def _is_covariance(self, name: str) -> bool:
        """Whether it starts as one, and ``build`` refuses it once it is not symmetric."""
        values = self._layout.start.copy()
        matrix = np.asarray(self._parameters_of(values)[name])
        if not could_be_covariance(matrix):
            return False
        values[self._layout.names.index(name) + 1] += 0.1 * np.sqrt(matrix[0, 0] * matrix[1, 1])
        return not math.isfinite(self._cost_of(values))

    def _usual(self, values: Array, entry: int) -> Transform:
        """That of an entry with no bounds of the user's."""
        negative = values.copy()
        negative[entry] = -1e-3 * values[entry] or -1e-6
        if values[entry] < 0 or math.isfinite(self._cost_of(negative)):
            return _OPEN
        if values[entry] == 0:
            name = self._layout.names[entry]
            raise InputError(f"{name!r} cannot be negative, so it must start above 0, not at it.")
        return _POSITIVE

    def of(self, parameters: Mapping[str, Any]) -> float:
        """Return the log-likelihood of these parameters."""
        self.evaluations += 1
        kf = self._build(**parameters)
        if not isinstance(kf, Filter):
            raise InputError(f"build must return a filter, not {type(kf).__name__}.")
        result = kf.run(self._steps, likelihood=True)
        self.is_rough = result.effective_size is not None
        assert result.log_likelihood is not None
        assert result.step_log_likelihood is not None
        return (
            math.fsum(result.step_log_likelihood[self._skip :])
            if self._skip
            else result.log_likelihood
        )

    def _cost_of(self, values: Array) -> float:
        """Infinity for values that the filter refuses. A trial's warnings are not the user's."""
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                cost = -self.of(self._parameters_of(values))
            except (ValueError, ArithmeticError):
                return math.inf
        return cost if math.isfinite(cost) else math.inf

    def cost(self, point: Array) -> float:
        """Return minus the log-likelihood at a point of the optimizer's."""
        values = self.values(point)
        key = values.tobytes()
        if key not in self._costs:
            self._costs[key] = self._cost_of(values)
        return self._costs[key]

    def values(self, point: Array) -> Array:
        """Return the values that a point stands for."""
        pairs = zip(self._transforms, self._origin + self._units * point, strict=True)
        with np.errstate(over="ignore"):
            return np.array([transform.value(own) for transform, own in pairs])

    def parameters(self, point: Array) -> dict[str, Any]:
        """Return those that a point stands for."""
        return self._parameters_of(self.values(point))

    def slopes(self, point: Array) -> Array:
        """Return the derivatives of all flattened parameters, with a column for each entry."""
        steps, flat = 1e-5 * np.eye(len(point)), self._layout.flat
        changes = [flat(self.values(point + own)) - flat(self.values(point - own)) for own in steps]
        return np.asarray(np.transpose(changes) / 2e-5)

    def rescaled_at(self, point: Array) -> Array:
        """Let a value with no bound that has outgrown its unit take a new one. Return the point."""
        sizes = np.abs(self.values(point))
        units = np.where(self._is_bounded, self._units, np.maximum(self._units, sizes))
        rescaled: Array = point * (self._units / units)
        self._units = units
        return rescaled

    def is_bounded_along(self, axis: Array) -> bool:
        """Say whether the entry that this unit vector varies has a bound."""
        return bool(self._is_bounded[axis.argmax()])

    def by_name(self, flat: Array) -> dict[str, Any]:
        """Return numbers for all entries as each parameter's own number or array."""
        return self._layout.by_name(flat)

    def names_of(self, chosen: Array) -> str:
        """Return for a message the parameters of some entries."""
        return ", ".join(
            dict.fromkeys(repr(self._layout.names[entry]) for entry in np.flatnonzero(chosen))
        )


def _within(bounds: Any, name: str, start: Array) -> list[Transform]:
    """That of each of a parameter's values."""
    try:
        lows, highs = (
            np.broadcast_to(real_array(np.nan if own is None else own, name), start.shape).ravel()
            for own in bounds
        )
    except (TypeError, ValueError):
        raise InputError(
            f"bounds[{name!r}] must be (low, high), each None, a number or one for every value, "
            f"not {bounds!r}."
        ) from None
    transforms = []
    for low, high, value in zip(
        np.fmax(lows, -np.inf), np.fmin(highs, np.inf), start.flat, strict=True
    ):
        if not low < value < high:
            raise InputError(
                f"{name!r} must start inside its bounds {low:g} and {high:g}, not at {value:g}."
            )
        transforms.append(Transform(float(low), float(high), log=False))
    return transforms
