"""What the runner needs to know of a kind of model. Each has a subclass in applications/."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900.experiment.cycle import Cycle, FilterCycle
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.inputs import existing_files
from pykalman900.experiment.records import StepRecord
from pykalman900.experiment.report.findings import Details
from pykalman900.experiment.settings import ExperimentFile
from pykalman900.experiment.system import System
from pykalman900.network.forecasts import ForecastPlan
from pykalman900.network.network import Network


class Output(ABC):
    """Writes a kind's own files as the main run's records arrive, on the first rank."""

    def start(self, cycle: Any) -> None:  # noqa: B027
        """Prepare for the records of one of the application's cycles."""

    @abstractmethod
    def write(self, record: StepRecord) -> None:
        """Take the next record of that cycle."""

    @abstractmethod
    def close(self) -> None:
        """Close the files, also after a failure."""

    @abstractmethod
    def details(self, history: History) -> Details:
        """Return what the report shows of a variable beyond the usual, once all is closed."""


class Application(ABC):
    """One experiment of some kind. Its constructor reads the inputs, and sets the attributes.

    The runner does the rest: the cycle, quality control, withheld stations, folds, forecasts,
    checkpoints, series, scores and the report.
    """

    schema: ClassVar[type[ExperimentFile]]
    file_keys: ClassVar[tuple[str, ...]] = ()  # those under [model] that name input files

    title: str
    description: str
    network: Network
    forecast_plan: ForecastPlan | None = None
    # After a product, BLAS threads spin for a while and slow a model's own threads.
    blas_threads: int | None = None

    def __init__(self, settings: Any, path: Path | None, communicator: Communicator) -> None:
        self.settings = settings  # a checkpoint must have been made with the same
        self.folder = Path() if path is None else path.parent
        self.file_name = "" if path is None else path.name
        self.communicator = communicator
        self.notes: list[str] = []

    @classmethod
    def outputs(cls, settings: Any) -> tuple[str, ...]:
        """Return the files that a run writes beside the usual four."""
        return ("forecast.csv",) if settings.forecast else ()

    @classmethod
    def input_files(
        cls, settings: Any, folder: Path, scratch: Path, earlier_outputs: Collection[Path]
    ) -> Iterator[Path]:
        """Yield the files that a run reads, so that it replaces none of them.

        A kind that reads a whole folder passes over ``scratch`` and ``earlier_outputs`` there.
        """
        source = settings.observations
        named = [getattr(settings.model, key) for key in cls.file_keys]
        named += [*source.files, getattr(source, "stations", None)]
        return existing_files([name for name in named if name], folder)

    @classmethod  # noqa: B027
    def write_starter(cls, folder: Path) -> None:
        """Add to the copy of its folder starter/ whatever has to be computed."""

    def networks(self, whole: Network) -> list[Network]:
        """Split the network, or a fold of it, into the parts that have a cycle each."""
        return [whole]

    def system(self, network: Any, is_fold: bool) -> System:
        """Return the model for such a part. That of a fold need not make any fields.

        A kind whose filter does not run step by step overrides ``cycle`` instead.
        """
        raise TypeError(f"{type(self).__name__} must have a system or a cycle of its own")

    def cycle(self, network: Network, is_fold: bool) -> Cycle:
        """Return the run of such a part."""
        checks_readings = bool(self.settings.observations.quality_control)
        plan = None if is_fold else self.forecast_plan
        return FilterCycle(self.system(network, is_fold), checks_readings, plan, self.communicator)

    @abstractmethod
    def output(self, stage: Path) -> Output:
        """Return the writer of analysis.nc, and of any further files of its own, in this folder."""

    def rivals(self, variable: str) -> Mapping[str, Array]:
        """Return further baselines, with a value for each row and each site of this variable."""
        return {}

    def forecast_columns(self, row: int) -> Mapping[str, Array]:
        """Return further columns of forecast.csv, for each step of the forecast from this row."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release whatever the constructor has started."""
