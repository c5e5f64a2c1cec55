"""``pykalman900 run`` as a function, for notebooks and scripts."""

import html
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pykalman900._runtime.timing import stopwatch
from pykalman900._runtime.warnings import as_flag, warn
from pykalman900.applications.loading import experiment_of, load_experiment
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.experiment import run as runner
from pykalman900.io.writing import read_table


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The outputs of a finished experiment. Each file is read when it is first asked for.

    Parameters
    ----------
    folder : pathlib.Path
        Where the files are.
    scores : dict
        The content of scores.json: for each variable the verdict and the scores, and the notes
        and warnings.
    timings : dict or None
        The seconds spent on the model, the observations, the analysis and the output, if they
        were asked for.

    Examples
    --------
    With the starting point ``air-quality`` in the working folder:

    >>> run = pk.run_experiment("experiment.toml", output="from_python", overwrite=True)
    >>> run.series.query("withheld")["station"].unique().tolist()
    ['Centre']
    """

    folder: Path
    scores: dict[str, Any]
    timings: dict[str, float] | None = None

    @cached_property
    def series(self) -> pd.DataFrame:
        """The content of series.csv: a row for each time, station and variable."""
        return self.table("series")

    @cached_property
    def fields(self) -> xr.Dataset:
        """The content of analysis.nc, in memory. For a large one, open that file with xarray."""
        return xr.load_dataset(self.folder / "analysis.nc", engine="netcdf4")

    @property
    def report(self) -> Path:
        """The path of report.html."""
        return self.folder / "report.html"

    def table(self, name: str) -> pd.DataFrame:
        """Read one of the run's tables, with its times as dates and its names as text.

        Parameters
        ----------
        name : str
            Such as "forecast", "points", "daily" or "cross_validation".

        Returns
        -------
        pandas.DataFrame
            The content of the CSV file of that name.
        """
        tables = [
            own.removesuffix(".csv") for own in self.scores["outputs"] if own.endswith(".csv")
        ]
        if name not in tables:
            raise InputError(f"this run has no table {name!r}. It has {', '.join(tables)}.")
        return read_table(self.folder / f"{name}.csv")

    def __fspath__(self) -> str:
        """A run stands for its folder, as in ``pk.plots.maps(run)``."""
        return str(self.folder)

    def __repr__(self) -> str:
        return f"Run(folder={self.folder.name!r}, variables={list(self.scores['variables'])})"

    def _repr_html_(self) -> str:
        """The report, in a frame of its own so that its styles stay out of the notebook."""
        page = html.escape(self.report.read_text("utf-8"))
        return f'<iframe srcdoc="{page}" style="width: 100%; height: 40rem; border: 0"></iframe>'


def run_experiment(
    experiment: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] = "output",
    *,
    cross_validate: bool = False,
    overwrite: bool = False,
    resume: bool = False,
    continue_: bool = False,
    timings: bool = False,
    comm: Any = None,
) -> Run | None:
    """Do what ``pykalman900 run`` does. Its warnings are issued as Python's.

    Parameters
    ----------
    experiment : str, path or mapping, optional
        An experiment file, or its sections as a mapping of mappings. Paths in a mapping start at
        the working folder. With none, it runs the Santiago twin.
    output : str or path, default "output"
        The folder for the outputs.
    cross_validate : bool, default False
        Also withhold every station in turn, and score the analysis there.
    overwrite : bool, default False
        Replace an earlier run in that folder.
    resume : bool, default False
        Go on from the checkpoint of a run that was killed.
    continue_ : bool, default False
        Take a finished run on through new readings, as ``--continue`` does.
    timings : bool, default False
        Give the result its ``timings``.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work. All of them must make this call.

    Returns
    -------
    Run
        With the series, the scores, the fields and the report. Ranks other than the first get
        None.

    Examples
    --------
    With the starting point ``air-quality`` in the working folder:

    >>> readings = {"files": "readings.csv", "stations": "stations.csv", "variables": ["CO"]}
    >>> period = {"start": "2024-01-11T00:00:00", "days": 1}
    >>> run = pk.run_experiment({"observations": readings, "period": period}, output="day")
    >>> run.fields["CO_surface"].dims
    ('time', 'y', 'x')
    """
    given = {"overwrite": overwrite, "resume": resume, "continue_": continue_}
    chosen = [name for name, value in given.items() if as_flag(value, name)]
    if len(chosen) > 1:
        raise InputError(f"give only one of {' and '.join(chosen)}.")
    if isinstance(experiment, Mapping):
        load = partial(experiment_of, _as_in_toml(experiment), Path("the experiment"))
    elif experiment is None or isinstance(experiment, str | os.PathLike):
        load = partial(load_experiment, None if experiment is None else Path(experiment))
    else:
        kind = type(experiment).__name__
        raise InputError(f"experiment must be a path or a mapping of sections, not a {kind}.")
    validates = as_flag(cross_validate, "cross_validate")
    options = runner.RunOptions(
        Path(output), bool(overwrite), bool(resume), validates, bool(continue_)
    )

    with stopwatch() as seconds:
        summary = runner.run_experiment(load, options, lambda *_: None, comm)
    if summary is None:
        return None
    for message in summary["warnings"]:
        warn(message, ApproximationWarning)
    return Run(options.folder.resolve(), summary, seconds if as_flag(timings, "timings") else None)


def _as_in_toml(value: Any) -> Any:
    """A copy with the types that a file would give. A key that is None is left out."""
    if isinstance(value, Mapping):
        return {key: _as_in_toml(own) for key, own in value.items() if own is not None}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, pd.Timestamp):
        return value.to_pydatetime()
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value).to_pydatetime()
    if isinstance(value, list | tuple | set | np.ndarray | pd.Index | pd.Series):
        return [_as_in_toml(own) for own in value]
    return value.item() if isinstance(value, np.generic) else value
