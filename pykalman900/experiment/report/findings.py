"""What a run has found, as scores.json and the report give it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.experiment.scores import Scores
from pykalman900.experiment.settings import ExperimentFile


@dataclass(frozen=True)
class Picture:
    """A figure of the report."""

    heading: str
    caption: str
    source: str  # a data URI


@dataclass(frozen=True, eq=False)
class Details:
    """What a kind of model adds to the findings on one variable."""

    settings: ExperimentFile  # with all that was found from the data
    pictures: list[Picture] = field(default_factory=list)
    counts: dict[str, Any] = field(default_factory=dict)  # further entries of scores.json
    scores: dict[str, Scores | None] = field(default_factory=dict)  # further groups
    frames: dict[str, Any] | None = None  # of the moving maps
    notes: list[str] = field(default_factory=list)
    # For values on the map: the standard deviation of what a reading there would add to its cell.
    own_error: Callable[[Array], Array] = np.zeros_like


@dataclass(frozen=True, eq=False)
class VariableFindings:
    """One variable's part."""

    series: StationSeries
    scores: dict[str, Scores | None]  # by group of readings
    least_variance_kept: float
    details: Details
    tested: StationSeries  # which has the withheld readings to rank: with folds, all of those


@dataclass(frozen=True, eq=False)
class Findings:
    """The whole run."""

    title: str
    description: str
    variables: list[VariableFindings]
    notes: list[str]
    warnings: list[str]
