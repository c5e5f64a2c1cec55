"""The filter's state: the parts of the model's error, at the stations in use.

In order: the bias, the anomaly, any two amplitudes of the daily cycle, the coefficients of the
covariates, and the present departure of the slope.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.likelihood import Fit
from pykalman900.network.errors.statistics import DAILY_FREQUENCY

# The fit's coefficients count as this many times less sure, since the filter sees its readings too.
_DOUBT = 4.0


@dataclass(frozen=True, eq=False)
class Part:
    """Variables of the state that forget together. With no news they keep this covariance."""

    span: slice
    decay: float  # in one step
    covariance: Array


@dataclass(frozen=True, eq=False)
class ErrorState:
    """``km`` has the distances between the stations in use."""

    fit: Fit
    km: Array
    step_hours: float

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
        described.append((np.inf, _DOUBT * self.fit.covariance))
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
        mean[self.parts[-2].span] = self.fit.coefficients
        for part in self.parts:
            covariance[part.span, part.span] = part.covariance
        return mean, covariance

    def advance(self, mean: Array, covariance: Array) -> None:
        """Take both one step on, in place."""
        mean *= self.decay
        for part in self.parts:
            covariance[part.span] *= part.decay * self.decay
            covariance[part.span, part.span] += (1 - part.decay**2) * part.covariance

    def summary(self, hour: float) -> scipy.sparse.csr_array:
        """Return the matrix from the state to all that the error anywhere depends on, at this hour.

        That is the bias with its cycle and the anomaly, at each station, and the coefficients.
        """
        stations, coefficients = len(self.km), len(self.fit.coefficients)
        own = np.arange(stations)
        targets = [own, stations + own]
        weights = [np.ones(stations)] * 2
        if self.has_daily_cycle:
            targets += [own, own]
            weights += [
                np.full(stations, wave(DAILY_FREQUENCY * hour)) for wave in (np.cos, np.sin)
            ]
        targets += [2 * stations + np.arange(coefficients), np.array([2 * stations + 1])]
        weights += [np.ones(coefficients + 1)]
        places = np.concatenate(targets), np.arange(self.size)
        return scipy.sparse.csr_array((np.concatenate(weights), places))

    def operator(self, hour: float, covariates: Array) -> scipy.sparse.csr_array:
        """Return the matrix from the state to the error at each station in use."""
        each = scipy.sparse.eye_array(len(self.km))
        of_summary = scipy.sparse.hstack([each, each, np.nan_to_num(covariates)], format="csr")
        return scipy.sparse.csr_array(of_summary @ self.summary(hour))
