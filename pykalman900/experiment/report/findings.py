"""What every kind of experiment gets from the run command, and what it gives back."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.communicator import Communicator
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.experiment.outputs.workspace import Process, Record, journaled
from pykalman900.experiment.scores import Scores
from pykalman900.experiment.settings import Experiment

Progress = Callable[[str, int, int | None], None]  # what is going on, steps done, steps in all


@dataclass(frozen=True)
class Context:
    stage: Path  # where analysis.nc goes
    progress: Progress
    comm: Any  # None for one process
    communicator: Communicator

    def records(
        self, process: Process, number: int, settings: Experiment, notes: list[str], *inputs: Any
    ) -> Iterator[Record]:
        """The run's records, resumed if it has a checkpoint for these settings and inputs."""
        digest = hashlib.sha256()
        for part in inputs:
            digest.update(np.ascontiguousarray(part).tobytes())
        content = settings.model_dump(mode="json")
        identity = {
            f"{key} under [{section}]": value
            for section, keys in content.items()
            if isinstance(keys, dict)
            for key, value in keys.items()
            if key not in _FREE_TO_CHANGE
        }
        identity["the checksum of the input data"] = digest.hexdigest()[:12]
        stem, every = self.stage / f"run{number}", settings.filter.checkpoint_seconds
        return journaled(process, stem, identity, every, self.communicator, notes)


# These change how a run goes, but not what it gives.
_FREE_TO_CHANGE = {"checkpoint_seconds", "workers", "dask_scheduler", "retries", "timeout_seconds"}


@dataclass(frozen=True)
class Picture:
    heading: str
    caption: str
    source: str  # a data URI


@dataclass(frozen=True, eq=False)
class VariableFindings:
    series: StationSeries
    scores: dict[str, Scores | None]
    counts: dict[str, Any]  # further entries of scores.json
    pictures: list[Picture]
    settings: Experiment
    frames: dict[str, Any] | None = None  # of the moving maps
    tested: StationSeries | None = None  # the folds of a cross-validation


@dataclass(frozen=True, eq=False)
class Findings:
    title: str
    description: str
    variables: list[VariableFindings]
    notes: list[str]
    twin: bool = False
    warnings: Sequence[str] = ()
