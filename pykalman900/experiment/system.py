"""What the cycle needs to know of a model. Each kind of model has a subclass."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.experiment.records import Fields, Outlook, StepRecord
from pykalman900.filters.base import Filter
from pykalman900.filters.result import Estimate
from pykalman900.network.network import Network
from pykalman900.observations import Observations


@dataclass(frozen=True, eq=False)
class AtSites:
    """An estimate at each of the network's sites, with its standard deviation."""

    mean: Array
    spread: Array


class System(ABC):
    """A model with its errors, and its relation to the sites of ``network``.

    A subclass sets the first three attributes, and supplies the abstract methods. The others are
    for what only some models have.
    """

    network: Network
    operator: Any  # from the state to the sites, as Observations takes it
    free_state: Array  # of the run with no assimilation
    label = ""  # for messages, where an experiment may have several systems
    filter: Filter  # which the cycle sets

    @abstractmethod
    def new_filter(self, observations: Observations, comm: Any) -> Filter:
        """Return the filter at step 0."""

    @abstractmethod
    def advance_free_run(self, step: int) -> None:
        """Advance ``free_state`` from this step."""

    @abstractmethod
    def reading_errors(self, row: int, expected: Array) -> Array:
        """Return the standard deviation of each site's reading, given what is expected there."""

    @abstractmethod
    def inputs(self) -> list[Array]:
        """Return the data that a run must have in common with the checkpoint it goes on from."""

    def sample(self, state: Array) -> Array:
        """Return a state's values at the sites. By default ``operator`` has their indices."""
        return np.asarray(state.ravel()[self.operator], float)

    def at_sites(self, step: int, mean: Array, variance: Array) -> AtSites:
        """Return the estimate of this step at the sites."""
        return AtSites(self.sample(mean), np.sqrt(self.sample(variance)))

    def forecast_fields(self, step: int) -> Fields:
        """Return what the outputs need of a step, as it is before the analysis."""
        return {}

    def analysis_fields(self, estimate: Estimate, earlier: Fields) -> Fields:
        """Return the record's fields, from the final estimate and what ``forecast_fields`` gave."""
        return earlier

    def refined(self, record: StepRecord) -> StepRecord:
        """Return a final record as the outputs are to have it."""
        return record

    def after_analysis(self, row: int, accepted: Array) -> None:  # noqa: B027
        """Follow every step, with the readings that the filter had and did not reject."""

    def looking_ahead(self, row: int) -> contextlib.AbstractContextManager[Any]:
        """Surround a free forecast from this row."""
        return contextlib.nullcontext()

    def outlook(self, step: int, mean: Array, variance: Array) -> Outlook:
        """Return one step of a free forecast."""
        found = self.at_sites(step, mean, variance)
        errors = self.reading_errors(self.network.row_of(step), found.mean)
        return Outlook(found.mean, found.spread, errors)

    def corrected(self, row: int, outlook: Outlook) -> Outlook:
        """Return a whole free forecast from this row as the outputs are to have it."""
        return outlook

    def basis(self) -> dict[str, Array]:
        """Return what it was set up with. A run goes on from a shorter one only with the same."""
        return {}

    def warnings(self) -> list[str]:
        """Return what the model itself has warned of."""
        return []

    def stored(self) -> dict[str, Array]:
        """Return what a checkpoint must hold beside the filter and the free run."""
        return {}

    def can_restore(self, arrays: Mapping[str, Array]) -> bool:
        """Say whether this model can go on from a checkpoint with these arrays."""
        return True

    def restore(self, arrays: Mapping[str, Array]) -> None:  # noqa: B027
        """Take back what ``stored`` gave."""

    def older_inputs(self) -> list[Array]:
        """Return ``inputs`` in another form that a checkpoint of format 1 may have had."""
        return self.inputs()

    def from_format_1(self, stored: Mapping[str, Array], row: int) -> list[StepRecord]:
        """Convert an entry of an older journal, which starts at this row.

        Only a kind that version 0.2 had needs this.
        """
        raise TypeError(f"{type(self).__name__} has no journals of format 1")


def plain_flags(readings: Array) -> dict[str, Any]:
    """Return the fields ``flag`` and ``reason`` of a record whose readings had no check."""
    flag = np.where(np.isnan(readings), "missing", "used")
    return {"flag": flag, "reason": np.full(flag.shape, "")}
