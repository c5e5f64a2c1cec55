"""What the runner needs to know of a kind of model. Each has a subclass in applications/."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900.errors import InputError
from pykalman900.experiment.cycle import Cycle, FilterCycle
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.inputs import existing_files
from pykalman900.experiment.outputs.kept import AFRESH, FinishedRun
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

    def gathered(self) -> dict[str, Array]:
        """Return what it has gathered from the maps of the present cycle, for a kept state."""
        return {}

    def take_over(self, gathered: Mapping[str, Array]) -> None:  # noqa: B027
        """Go on from that. The records that it covers will come without their maps."""

    @abstractmethod
    def close(self) -> None:
        """Close the files, also after a failure."""

    def join_earlier(self) -> None:  # noqa: B027
        """Once they are closed, put the fields of the run that is continued before the new ones."""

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
    # Whether `run --continue` can take it on. Its constructor then takes the finished run too.
    can_continue: ClassVar[bool] = False

    title: str
    description: str
    network: Network
    forecast_plan: ForecastPlan | None = None
    # After a product, BLAS threads spin for a while and slow a model's own threads.
    blas_threads: int | None = None

    def __init__(
        self,
        settings: Any,
        path: Path | None,
        communicator: Communicator,
        finished: FinishedRun | None = None,
    ) -> None:
        self.finished = finished  # which this run continues
        self.settings = settings  # a checkpoint must have been made with the same
        self.given_settings = settings  # before any is completed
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
        named += [settings.output.points] if hasattr(settings, "output") else []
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

    def system_after(self, network: Any, is_fold: bool, kept: Mapping[str, Array]) -> System:
        """Return the same, for a kind that can save work with the arrays of a kept state."""
        return self.system(network, is_fold)

    def cycle(
        self, network: Network, is_fold: bool, kept: Mapping[str, Array] | None = None
    ) -> Cycle:
        """Return the run of such a part. ``kept`` has the arrays of any state that it has kept."""
        checks_readings = bool(self.settings.observations.quality_control)
        plan = None if is_fold else self.forecast_plan
        system = self.system_after(network, is_fold, kept or {})
        return FilterCycle(system, checks_readings, plan, self.communicator)

    @abstractmethod
    def output(self, stage: Path) -> Output:
        """Return the writer of analysis.nc, and of any further files of its own, in this folder."""

    def kept_arrays(self, done_rows: Array) -> dict[str, Array]:
        """Return what a continued run needs beside the readings, given each site's done row."""
        return {}

    @property
    def earlier_fields(self) -> Path | None:
        """The analysis.nc that this run adds to, if it continues a run that has the same axes."""
        if self.finished is None or not self.has_axes_of(self.finished):
            return None
        path = self.finished.folder / "analysis.nc"
        if not path.exists():
            raise InputError(f"{path} is missing, and has the steps that are done. {AFRESH}")
        return path

    def has_axes_of(self, finished: FinishedRun) -> bool:
        """Say whether that run's fields are on this one's grid, which the stations may decide."""
        return True

    @property
    def mapped_variables(self) -> list[str]:
        """Those whose fields have latitudes and longitudes, if [output] can ask for points."""
        return list(self.network.units)

    def rivals(self, variable: str) -> Mapping[str, Array]:
        """Return further baselines, with a value for each row and each site of this variable."""
        return {}

    def forecast_columns(self, row: int) -> Mapping[str, Array]:
        """Return further columns of forecast.csv, for each step of the forecast from this row."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release whatever the constructor has started."""
