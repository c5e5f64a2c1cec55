"""A model that is a compiled routine. Fortran calls it directly, with no Python in the loop."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pykalman900._runtime.arrays import Array, Shape, finite_array, whole_number
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.kernels import Kernels
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.coupling.hidden_state import HiddenStateCheck, restart_unless_next
from pykalman900.coupling.inputs import usual_values
from pykalman900.coupling.routines.in_process import InProcess, LoadedModel
from pykalman900.coupling.routines.in_workers import Isolated, MemberProcesses, Persistent
from pykalman900.coupling.routines.library import Routines, open_library
from pykalman900.covariances import ErrorLike
from pykalman900.errors import InputError
from pykalman900.hooks import Model
from pykalman900.periods import checked_periods

PathLike = str | os.PathLike[str]

_KEEPS = (
    "It keeps something from call to call, such as a clock, an open file or an older time level,"
)
_REMEDY = (
    "Set persist=True and use an ensemble filter: each member then has a process of its own. Or "
    "make all that the model keeps a part of the state."
)


class CompiledModel(Model):
    """A model from Fortran sources or a shared library, called with no Python in between.

    Its routine is ``subroutine routine(l, n, x, status)``, and advances ``x(n)`` in place from step
    ``l``. It reports a failure by setting ``status``, which it may also leave out of its arguments.

    Parameters
    ----------
    source : str, path or sequence of those
        A shared library, or source files in the order in which they compile.
    routine : str
        The routine's name.
    error : float, array_like, SquareRoot or callable, optional
        As in ``Model``.
    tangent : str, optional
        The name of ``subroutine tangent(l, n, x, dx, status)``, which advances ``dx`` in place.
    setup : str, optional
        The name of a routine with no arguments, called before the others to fill COMMON blocks.
    dtype : dtype, default float64
        The precision of ``x``. The filter's state must have the same.
    flags : sequence of str, optional
        Further arguments for the compiler.
    thread_safe : bool, default False
        The routine keeps nothing in COMMON, SAVE or module variables, so members may run at once.
    isolate : bool, default False
        Run each call in a fresh process. Nothing that one member leaves behind reaches another,
        and a crash becomes a ``ModelError``.
    persist : bool, default False
        Each member of an ensemble has its own process from step to step, in a copy of the working
        folder. So its clock, its open files and its variables outside the state are its own.
    parameters : mapping of str to float or array_like, optional
        The model's uncertain inputs, with their usual values. ``DualENKF`` gives each member its
        own values of those that it is told to perturb or to estimate.
    set_parameters : str, optional
        The name of ``subroutine set_parameters(k, values)``. Before each step of a member, it
        gets all ``k`` values in the order of ``parameters``, in the precision of ``x``.
    check_hidden_state : bool, default True
        Before its first step in a filter, check that the same state and step give the same result
        twice, and warn if not. That takes eight runs in a separate process, or more if they
        are quick.
    workdir : str or path, optional
        Where the folders of members that persist are made, and stay. By default they are temporary.
    period : float or array_like, optional
        As in ``Model``.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("halve.f90").write_text('''
    ... subroutine halve(l, n, x)
    ...    double precision x(n)
    ...    x = x / 2
    ... end''')
    >>> model = pk.CompiledModel("halve.f90", "halve")
    >>> pk.EKF(model, pk.Observations({}, error=1), [8.0], 1.0).run(2).mean
    array([[4.],
           [2.]])
    >>> model.step(0, [6.0])
    array([3.])
    """

    def __init__(
        self,
        source: PathLike | Sequence[PathLike],
        routine: str,
        *,
        error: ErrorLike | None = None,
        tangent: str | None = None,
        setup: str | None = None,
        dtype: DTypeLike = np.float64,
        flags: Sequence[str] = (),
        thread_safe: bool = False,
        isolate: bool = False,
        persist: bool = False,
        parameters: Mapping[str, ArrayLike] | None = None,
        set_parameters: str | None = None,
        check_hidden_state: bool = True,
        workdir: PathLike | None = None,
        period: Any = None,
    ) -> None:
        self._error = error
        self._period = checked_periods(period)
        self._dtype = np.dtype(dtype)
        if self._dtype not in (np.float32, np.float64):
            raise InputError(f"dtype must be float32 or float64, not {self._dtype}.")
        if isinstance(flags, str):
            raise InputError(f"flags must be a list, such as {flags.split()}.")
        self._parameters = usual_values(parameters)
        if bool(self._parameters) != (set_parameters is not None):
            raise InputError("parameters and set_parameters go together: the routine gets them.")
        thread_safe = as_flag(thread_safe, "thread_safe")
        if thread_safe and self._parameters:
            warn_no_effect("thread_safe", "members take turns, since set_parameters serves all")
            thread_safe = False
        self._isolate = as_flag(isolate, "isolate")
        self._persist = as_flag(persist, "persist")
        if self._isolate and self._persist:
            raise InputError("set isolate or persist, but not both: a process is fresh, or stays.")
        if workdir is not None and not self._persist:
            warn_no_effect("workdir", "only members that persist have folders")
        self._workdir = None if workdir is None else Path(workdir).resolve()
        fate = "and isolate throws that away." if self._isolate else "which members would share."
        is_checked = as_flag(check_hidden_state, "check_hidden_state") and not self._persist
        self._check = HiddenStateCheck(is_checked, f"{_KEEPS} {fate} {_REMEDY}")

        given = [source] if isinstance(source, str | os.PathLike) else source
        files = [Path(file).resolve() for file in given]
        names = {"tangent": tangent, "setup": setup, "set_parameters": set_parameters}
        recipe = files, {"step": routine, **names}, self._dtype, list(flags), thread_safe
        self._loaded: LoadedModel | None = None
        if self._isolate or self._persist:
            _, self._routines = open_library(*recipe)
        else:
            self._loaded = _loaded_model(*recipe)
            self._routines = self._loaded.routines
        self._own_run: Callback | None = None  # of ``step``

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_own_run": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take a pickle. That of version 0.2.0 holds a hook in place of the routines."""
        vars(self).update(state)
        hook = vars(self).pop("_hook", None)
        if isinstance(hook, _Isolated):
            symbols = hook.routine, hook.tangent, hook.setup
            self._routines = Routines(hook.library, self._dtype, *symbols, set_parameters="")
            self._isolate = True
            self._persist = False
            self._parameters = {}
            self._check = HiddenStateCheck(is_wanted=False)
            self._workdir = self._loaded = self._own_run = None

    def __repr__(self) -> str:
        return short_repr(self, dtype=self._dtype.name, error=self._error)

    def step(self, l: int, x: ArrayLike) -> Array:
        """Run the routine once, with no noise and the usual parameters, as for a spin-up.

        With ``persist``, calls for successive steps share a process. Step 0 starts a new one.

        Parameters
        ----------
        l : int
            The step that it starts from.
        x : array_like
            The state, which stays as it is.

        Returns
        -------
        ndarray
            The state one step later, in the model's precision.
        """
        l = whole_number(l, "l", 0)
        state = np.array(finite_array(x, "x"), self._dtype, order="C")
        if not state.size:
            raise InputError("x is empty.")
        if self._own_run is None:
            self._own_run = self.make_callback(state.shape, self._dtype, may_drop=False)
        run = self._own_run
        restart_unless_next(run.members, l)
        if self._isolate and run.needs_check:  # one run after another needs no check otherwise
            run.check_hidden_state(l, state, np.zeros_like(state))
        Kernels(self._dtype).advance(run, l, state.reshape(1, -1))
        return state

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
        if dtype != self._dtype:
            raise InputError(
                f"the state is {dtype}, but the compiled model takes {self._dtype}. Convert the "
                "state, or set the model's dtype."
            )
        shared: dict[str, Any] = {
            "routines": self._routines,
            "parameters": self._parameters,
            "check": self._check,
        }
        if self._loaded is not None:
            return InProcess(**shared, loaded=self._loaded)
        if self._persist:
            return Persistent(**shared, members=MemberProcesses(self._routines, self._workdir))
        return Isolated(**shared)


class _Isolated:
    """The hook in an isolated model's pickle of version 0.2.0, which names this class."""

    library: Path
    routine: str
    tangent: str
    setup: str


def _loaded_model(
    files: list[Path],
    names: dict[str, str | None],
    dtype: np.dtype[Any],
    flags: list[str],
    thread_safe: bool,
) -> LoadedModel:
    recipe = files, names, dtype, flags, thread_safe
    return LoadedModel(*open_library(*recipe), thread_safe, partial(_loaded_model, *recipe))
