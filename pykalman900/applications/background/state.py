"""The filter's state: the parts of the model's error, at the stations in use.

In order: the bias, the anomaly, any two amplitudes of the daily cycle, the coefficients of the
covariates, and the present departure of the slope.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.likelihood import COEFFICIENT, Fit
from pykalman900.network.errors.statistics import DAILY_FREQUENCY

# The factor on the covariance of the fit's coefficients. The fit's neighbourhoods miss what all
# stations have in common, so it is too sure of them, and the filter sees its readings once more.
_COEFFICIENT_INFLATION = 25.0


@dataclass(frozen=True, eq=False)
class Part:
    """Variables of the state that forget together. With no news they keep this covariance."""

    span: slice
    decay: float  # in one step
    covariance: Array


@dataclass(frozen=True, eq=False)
class ErrorState:
    """``km`` has the distances between the stations in use.

    The last ``shrunk`` coefficients start from their prior and not from the fit, so that they are
    drawn towards no effect.
    """

    fit: Fit
    km: Array
    step_hours: float
    shrunk: int = 0

    @property
    def has_daily_cycle(self) -> bool:
        """Whether the bias has one."""
        return self.step_hours < 24 and self.fit.statistics.daily_cycle > 0

    @cached_property
    def parts(self) -> list[Part]:
        """All of them, in order."""
        statistics = self.fit.statistics
        bias, anomaly = statistics.field("bias"), statistics.field("anomaly")
        lasting = bias.among(self.km)
        described = [(bias.memory_hours, lasting), (anomaly.memory_hours, anomaly.among(self.km))]
        if self.has_daily_cycle:
            described += [(bias.memory_hours, statistics.daily_cycle**2 * lasting)] * 2
        fitted = len(self.fit.coefficients) - self.shrunk
        of_fitted = _COEFFICIENT_INFLATION * self.fit.covariance[:fitted, :fitted]
        of_shrunk = COEFFICIENT**2 * np.eye(self.shrunk)
        described.append((np.inf, scipy.linalg.block_diag(of_fitted, of_shrunk)))
        described.append((statistics.slope_memory_hours, np.array([[statistics.slope**2]])))
        parts, start = [], 0
        for memory, covariance in described:
            span = slice(start, start + len(covariance))
            parts.append(Part(span, float(np.exp(-self.step_hours / memory)), covariance))
            start = span.stop
        return parts

    @property
    def size(self) -> int:
        """The number of its variables."""
        return int(self.parts[-1].span.stop)

    @cached_property
    def decay(self) -> Array:
        """What is left of each variable after a step."""
        return np.concatenate([np.full(len(part.covariance), part.decay) for part in self.parts])

    def prior(self) -> tuple[Array, Array]:
        """Return the mean and the covariance before any reading."""
        mean, covariance = np.zeros(self.size), np.zeros((self.size, self.size))
        fitted = len(self.fit.coefficients) - self.shrunk
        mean[self.parts[-2].span][:fitted] = self.fit.coefficients[:fitted]
        for part in self.parts:
            covariance[part.span, part.span] = part.covariance
        return mean, covariance

    def advance(self, mean: Array, covariance: Array) -> None:
        """Take both one step on, in place."""
        mean *= self.decay
        for part in self.parts:
            covariance[part.span] *= part.decay * self.decay
            covariance[part.span, part.span] += (1 - part.decay**2) * part.covariance

    def _waves(self, hour: float) -> list[float]:
        """The weights of the daily cycle's amplitudes at this hour."""
        angle = DAILY_FREQUENCY * hour
        return [np.cos(angle), np.sin(angle)] if self.has_daily_cycle else []

    def summary(self, hour: float, values: Array) -> Array:
        """Reduce the state, along the last axis, to all that the error anywhere depends on.

        That is the bias with its cycle and the anomaly, at each station, and the coefficients.
        """
        bias, anomaly, *amplitudes, coefficients, slope = (part.span for part in self.parts)
        reduced = np.concatenate([values[..., : anomaly.stop], values[..., coefficients]], axis=-1)
        for wave, amplitude in zip(self._waves(hour), amplitudes, strict=True):
            reduced[..., bias] += wave * values[..., amplitude]
        reduced[..., anomaly.stop + 1] += values[..., slope.start]
        return reduced

    def operator(self, hour: float, covariates: Array) -> tuple[Array, Array]:
        """Return the variables that each station's error is a sum of, and their weights."""
        count, fields = len(self.km), [1.0, 1.0, *self._waves(hour)]
        own = np.arange(count)[:, np.newaxis] + count * np.arange(len(fields))
        shared = np.arange(self.parts[-2].span.start, self.size)
        variables = np.hstack([own, np.tile(shared, (count, 1))])
        return variables, np.hstack([np.tile(fields, (count, 1)), covariates, covariates[:, 1:2]])
