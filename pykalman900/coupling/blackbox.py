"""A model that is an executable, reached only through its files."""

from __future__ import annotations

import concurrent.futures as futures
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, Shape, state_array, whole_number
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import as_flag
from pykalman900.coupling.hidden_state import HiddenStateCheck, restart_unless_next
from pykalman900.coupling.inputs import usual_values
from pykalman900.coupling.member_folders import MemberFolders
from pykalman900.coupling.member_setup import Job
from pykalman900.coupling.placeholders import PLACEHOLDER, check_unlisted, filled_name
from pykalman900.coupling.restart import FieldTemplate, Restart, check_inside, read_fields
from pykalman900.coupling.runs import Runs, Values, values_of, without_executor
from pykalman900.covariances import ErrorLike
from pykalman900.errors import InputError
from pykalman900.fields import Fields
from pykalman900.hooks import Model
from pykalman900.periods import checked_periods


class BlackBoxModel(Model):
    """An executable that advances its restart files by one step.

    Each run starts in a fresh copy of ``template``, with one member's state in the restart files.
    So whatever the model carries from step to step must be part of the state, unless the
    members ``persist``.

    Parameters
    ----------
    command : sequence of str
        A list of arguments. It runs in the member's folder, without a shell.
    template : str or path
        The folder with all that a run needs.
    restart : Restart or sequence of Restart
        Which fields of which files form the state.
    error : float, array_like, SquareRoot or callable, optional
        As in ``Model``.
    fill : sequence of str, optional
        Text files, such as namelists, in which ``{{name}}`` is filled in, as it is in ``command``
        and in the names of files. The names are ``step``, ``next_step``, ``member`` and those of
        ``values``. Each may have a format, as in ``{{time:%Y-%m-%d_%H}}`` or ``{{member:03d}}``.
    values : callable, optional
        A function of the step that returns further values by name, such as the time.
    executor : concurrent.futures.Executor, optional
        Runs the members. By default, a local process for each core.
    retries : int, default 1
        How often a failed run is tried again.
    timeout : float, optional
        The seconds after which a run counts as hung.
    on_failure : {"stop", "drop"}, default "stop"
        ``"stop"`` raises a ``ModelError``. With ``"drop"``, an ensemble goes on without the member.
    workdir : str or path, optional
        Where the members' folders are made. By default, the system's temporary folder. Those of
        members that persist stay in it.
    date_restarts : bool, optional
        Write the ``time`` of ``values`` into the NetCDF restarts before each run. By default that
        is done for those whose name has it.
    persist : bool, default False
        Each member of an ensemble keeps its folder from step to step. The restart files that it
        wrote are those that it reads next, with only the state's fields replaced.
    parameters : mapping of str to float or array_like, optional
        The usual values of the model's uncertain inputs, each filled in as ``{{name}}``.
        ``DualENKF`` gives each member its own values of those that it perturbs or estimates.
    check_hidden_state : bool, default True
        At each of the model's first two steps, run one member again in the same folder, and warn
        if the result differs.
    period : float or array_like, optional
        As in ``Model``.

    Examples
    --------
    A shell script that writes the number of the next step into its state:

    >>> from pathlib import Path
    >>> _ = Path("state.txt").write_text("0.0")
    >>> command = ["sh", "-c", "echo {{next_step}} > state.txt"]
    >>> model = pk.BlackBoxModel(command, ".", pk.Restart("state.txt", format="text"))
    >>> model.advance(6, model.state)
    array([7.])
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        template: str | os.PathLike[str],
        restart: Restart | Sequence[Restart],
        *,
        error: ErrorLike | None = None,
        fill: Sequence[str] = (),
        values: Callable[[int], Mapping[str, Any]] | None = None,
        executor: futures.Executor | None = None,
        retries: int = 1,
        timeout: float | None = None,
        on_failure: str = "stop",
        workdir: str | os.PathLike[str] | None = None,
        date_restarts: bool | None = None,
        persist: bool = False,
        parameters: Mapping[str, ArrayLike] | None = None,
        check_hidden_state: bool = True,
        period: Any = None,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise InputError('command must be a list of arguments, such as ["./model", "-q"].')
        if on_failure not in ("stop", "drop"):
            raise InputError(f'on_failure must be "stop" or "drop", not {on_failure!r}.')
        if timeout is not None and not timeout > 0:
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        self._error, self._values, self._executor = error, values, executor
        self._period = checked_periods(period)
        self._retries, self._drop = whole_number(retries, "retries", 0), on_failure == "drop"
        self._persist = as_flag(persist, "persist")
        self._firsts: list[tuple[Path, ...]] = []
        self._parameters = usual_values(parameters)
        is_checked = as_flag(check_hidden_state, "check_hidden_state") and not self._persist
        self._check = HiddenStateCheck(is_checked)

        folder = Path(template).resolve()
        work = None if workdir is None else Path(workdir).resolve()
        if work is not None:
            if work.is_relative_to(folder):
                raise InputError("workdir must be outside the template, which is copied into it.")
            work.mkdir(parents=True, exist_ok=True)
        fill = (fill,) if isinstance(fill, str) else tuple(fill)
        restarts = (restart,) if isinstance(restart, Restart) else tuple(restart)
        names = *fill, *(part.path for part in restarts)
        sources = {name: _source(folder, name, values) for name in names}
        for name in fill:
            if not (folder / sources[name]).is_file():
                raise InputError(f"there is no file {folder / sources[name]} to fill in.")
        check_unlisted(folder, set(sources.values()))
        self._template: dict[str, Any] = {}
        for part in restarts:
            found = read_fields(part, folder / sources[part.path])
            twice = found.keys() & self._template.keys()
            if twice:
                raise InputError(f"two fields are called {min(twice)!r}. Give each its own name.")
            self._template |= found
        fields = Fields({name: own.values for name, own in self.templates.items()})
        dated = _dated(restarts, date_restarts, values)
        described = tuple(map(str, command)), folder, restarts, fields, fill, timeout, work
        self._job = Job(*described, tuple(sources.items()), dated)
        self._own_runs = self.new_runs()  # of ``step``
        self._own_runs.expect_inputs({name: own.shape for name, own in self._parameters.items()})

    def __deepcopy__(self, memo: dict[int, Any]) -> BlackBoxModel:
        return self  # its settings never change, and an executor cannot be copied

    def __getstate__(self) -> dict[str, Any]:
        return without_executor(vars(self), "_executor") | {"_own_runs": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take a pickle. That of version 0.2.0 lacks the later settings."""
        self._persist = False
        self._firsts = []
        self._parameters = {}
        self._check = HiddenStateCheck(is_wanted=False)
        vars(self).update(state)
        self._own_runs = self.new_runs()

    def __repr__(self) -> str:
        job = self._job
        return short_repr(
            self,
            command=list(job.command),
            template=str(job.template),
            fields=list(self.fields.names),
        )

    @property
    def fields(self) -> Fields:
        """The places of the restart files' fields in the state."""
        return self._job.fields

    @property
    def templates(self) -> dict[str, FieldTemplate]:
        """Each field as the template has it: its values, its axes and its unit."""
        return {name: FieldTemplate(*found) for name, found in self._template.items()}

    @property
    def state(self) -> Array:
        """The state in the template. It is float32 if all the fields are."""
        return self.fields.pack({name: own.values for name, own in self.templates.items()}).copy()

    @property
    def hidden_state(self) -> str:
        """What the check for hidden state has warned of. It is empty if that found nothing."""
        return self._check.warning

    def restart_files(self) -> list[tuple[Restart, Path]]:
        """Return the restart files of the template.

        Returns
        -------
        list of (Restart, Path)
            Each description, with the file that it stands for.
        """
        job = self._job
        return [(restart, job.template / job.source(restart.path)) for restart in job.restarts]

    def with_error(self, error: ErrorLike | None) -> BlackBoxModel:
        """Return the same model with another error, which may depend on its ``fields``.

        Parameters
        ----------
        error : float, array_like, SquareRoot or callable
            As in ``Model``.

        Returns
        -------
        BlackBoxModel
            It shares the executor.
        """
        return self._with(_error=error)

    def starting_from(self, members: Sequence[Sequence[str | os.PathLike[str]]]) -> BlackBoxModel:
        """Return the same model, whose members that persist start from restart files of their own.

        The filter's state replaces its fields there. All else in them is then each member's own.

        Parameters
        ----------
        members : sequence of sequence of path
            For each member, a file for each ``Restart``.

        Returns
        -------
        BlackBoxModel
            It shares the executor.
        """
        if not self._persist:
            raise InputError("only members that persist start from files of their own.")
        firsts = [tuple(Path(file).resolve() for file in files) for files in members]
        for member, files in enumerate(firsts):
            if len(files) != len(self._job.restarts) or not all(map(Path.is_file, files)):
                raise InputError(f"member {member} needs a list with a file for each restart.")
        return self._with(_firsts=firsts)

    def _with(self, **changes: Any) -> BlackBoxModel:
        other: BlackBoxModel = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    def step(self, l: int, x: ArrayLike) -> Array:
        """Run the executable once, with no noise and the usual parameters, as for a spin-up.

        With ``persist``, calls for successive steps share a folder. Step 0 starts a new one.

        Parameters
        ----------
        l : int
            The step that it starts from.
        x : array_like
            A vector like ``state``.

        Returns
        -------
        ndarray
            The state one step later.
        """
        states = state_array(x).reshape(1, -1)
        self._require_size(states.size)
        l = whole_number(l, "step", 0)
        restart_unless_next(self._own_runs.members, l)
        return np.asarray(self._own_runs.advance(l, states)[0])

    def advance(self, step: int, state: ArrayLike) -> Array:
        """Do as ``step`` does, which is the name that all models share.

        Parameters
        ----------
        step : int
            The step that it starts from.
        state : array_like
            A vector like ``state``.

        Returns
        -------
        ndarray
            The state one step later.
        """
        return self.step(step, state)

    def new_runs(self, is_ensemble: bool = False) -> Runs:
        """Return what runs the executable for one filter, or for one free run.

        Parameters
        ----------
        is_ensemble : bool, default False
            Whether ``on_failure`` and ``starting_from`` apply.

        Returns
        -------
        Runs
            With folders of its own, if the members persist.
        """
        firsts = self._firsts if is_ensemble else []
        return Runs(
            job=self._job,
            values=self._values,
            parameters=self._parameters,
            executor=self._executor,
            retries=self._retries,
            may_lose_members=self._drop and is_ensemble,
            rounding=self._rounding(),
            check=self._check,
            members=MemberFolders(self._job, firsts) if self._persist else None,
        )

    def _require_size(self, n: int) -> None:
        if n != self.fields.size:
            raise InputError(
                f"the state has {n:,} values, but the restart files have {self.fields.size:,}."
            )

    def _rounding(self) -> float:
        """The relative rounding of a value in the restart files."""
        binary = [np.finfo(own.values.dtype).eps for own in self.templates.values()]
        forms = [restart.number_format for restart in self._job.restarts if restart.number_format]
        written = [3 * abs(3 * float(format(1 / 3, form)) - 1) for form in forms]
        return float(max(binary + written))

    def make_callback(self, shape: Shape, dtype: np.dtype[Any], may_drop: bool) -> Callback:
        """Return the hook by which a filter advances its states.

        Parameters
        ----------
        shape : tuple of int
            The shape of one state.
        dtype : numpy.dtype
            Its precision.
        may_drop : bool
            Whether the filter can do without a member whose run has failed.

        Returns
        -------
        Callback
            What the kernels call.
        """
        self._require_size(math.prod(shape))
        if self._drop and not may_drop:
            raise InputError(
                'on_failure="drop" needs an ensemble filter, and for DualENKF joint=True.'
            )
        return self.new_runs(is_ensemble=True)


def _source(template: Path, name: str, values: Values | None) -> Path:
    """The template has a file under its name as that is written, or else as it is at step 0."""
    check_inside(name)
    if "{{" not in name or (template / name).exists():
        return Path(name)
    return filled_name(name, values_of(0, values) | {"member": "0"})


def _dated(
    restarts: Sequence[Restart], wanted: bool | None, values: Values | None
) -> tuple[str, ...]:
    paths = [restart.path for restart in restarts if restart.format == "netcdf"]
    if wanted is None:
        return tuple(path for path in paths if "time" in dict(PLACEHOLDER.findall(path)))
    if wanted and not (paths and "time" in values_of(0, values)):
        raise InputError(
            "date_restarts needs a NetCDF restart and a time: from values, or in an experiment "
            "from start and step_seconds under [period]."
        )
    return tuple(paths) if wanted else ()
