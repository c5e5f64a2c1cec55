"""What a run is asked to keep, and the gathering of its steps into a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from pykalman900._runtime.warnings import as_flag
from pykalman900.filters.result import Estimate, ParameterEstimate, Result, Window
from pykalman900.quality import Innovations, stacked

# What an estimate and a result both have. A result keeps those that it has made room for.
_BY_STEP = {
    "mean": "mean",
    "variance": "variance",
    "variance_kept": "variance_kept",
    "filtered_mean": "filtered_mean",
    "filtered_variance": "filtered_variance",
    "log_likelihood": "step_log_likelihood",
    "covariance": "covariance",
    "effective_size": "effective_size",
}


@dataclass(frozen=True)
class Wanted:
    """What is kept beside each step's mean and variance."""

    innovations: bool = False
    likelihood: bool = False
    covariance: bool = False

    @classmethod
    def checked(cls, **flags: bool) -> "Wanted":
        """Return that of the user's arguments."""
        return cls(**{name: as_flag(value, name) for name, value in flags.items()})


class Recorder:
    """Fills in an empty result, estimate by estimate."""

    def __init__(self, empty: Result, wanted: Wanted) -> None:
        self._result, self._wanted = empty, wanted
        self._records: list[Innovations | None] = []
        self._parameters: list[Mapping[str, ParameterEstimate]] = []
        self._windows: list[Window] = []
        rows = {name: getattr(empty, in_result) for name, in_result in _BY_STEP.items()}
        self._rows = {name: array for name, array in rows.items() if array is not None}

    def add(self, estimate: Estimate) -> None:
        """Take that of one of the result's steps."""
        row = estimate.step - self._result.steps[0]
        for name, array in self._rows.items():
            array[row] = getattr(estimate, name)
        self._records.append(estimate.innovations)
        if estimate.parameters:
            self._parameters.append(estimate.parameters)
        if estimate.window and estimate.window not in self._windows[-1:]:
            self._windows.append(estimate.window)

    def result(self) -> Result:
        """Return the result, once all its steps are there."""
        has_record = self._wanted.innovations or any(self._records)
        return replace(
            self._result,
            innovations=stacked(self._records) if has_record else None,
            parameters=_over_time(self._parameters) if self._parameters else None,
            windows=tuple(self._windows),
        )


def _over_time(steps: Sequence[Mapping[str, ParameterEstimate]]) -> dict[str, ParameterEstimate]:
    """Each parameter's estimates, with the steps along a first axis."""
    figures = [field.name for field in fields(ParameterEstimate)]
    return {
        name: ParameterEstimate(
            *(np.array([getattr(step[name], figure) for step in steps]) for figure in figures)
        )
        for name in steps[0]
    }
