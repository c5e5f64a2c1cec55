"""The one module that touches the compiled extensions."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cache
from importlib import import_module, util
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError, ModelError, NumericalError

try:
    _guard = import_module("pykalman900._guard")
except ModuleNotFoundError:
    raise ImportError(
        f"{Path(__file__).parents[1]} holds the sources of pykalman900 but not its compiled "
        "Fortran, and hides any installed copy. Start Python in another folder, or run "
        "scripts/setup and use .venv/bin/python."
    ) from None

VERSION: str = _guard.version
call_hook = _guard.call_hook
HAS_MPI = util.find_spec("pykalman900._core_double_mpi") is not None
SHARED_MARK = "_raised_on_all_ranks"  # an attribute of an exception


@dataclass(frozen=True)
class Tally:
    """What a call has lost or left out. See tally_type in fortran/linalg/status.f90."""

    dropped: float = 0.0
    worst_loss: float = 0.0
    analyses: float = 0.0
    observations: float = 0.0
    misfit: float = 0.0
    misfit_squares: float = 0.0
    shrinkage: float = 0.0
    shrinkage_squares: float = 0.0
    unreached: float = 0.0
    first_unreached: float = 0.0
    log_density: float = 0.0


# Mirrors report_type in fortran/python/bridge.f90 and the codes in fortran/linalg/status.f90.
_REPORT = np.dtype(
    [
        ("kept", "f8"),
        ("rounding", "f8"),
        ("tally", "f8", len(fields(Tally))),
        ("count", "i4"),
        ("code", "i4"),
        ("column", "i4"),
        ("observation", "i4"),
        ("routines", "u8", 2),
        ("model_matrix", "u8"),
        ("operator_matrix", "u8"),
        ("given", "u8"),
        ("periods", "u8"),
        ("near", "u8"),
        ("period_count", "i4"),
        ("thread_safe", "i4"),
        ("calling", "i4", 4),
        ("wants_density", "i4"),
        ("ranks_and_comm", "i4", 2),
        ("rank", "i4"),
        ("message", "S320"),
    ],
    align=True,
)
_NOT_RUN, _SUCCESS, _BAD_INPUT, _HOOK_FAILURE, _OUT_OF_MEMORY = -1, 0, 1, 3, 4
_FRESH_REPORT = np.zeros(1, _REPORT)
_FRESH_REPORT[["kept", "code", "rank"]] = 1.0, _NOT_RUN, -1


@cache
def extension(itemsize: int, parallel: bool) -> Any:
    """The build for this precision, for one process or MPI, and for this processor."""
    precision = "single" if itemsize == 4 else "double"
    name = f"pykalman900._core_{precision}{'_mpi' * parallel}"
    wider = (name + suffix for suffix in reversed(("_avx2", "_avx512")[: _guard.level]))
    return import_module(next(filter(util.find_spec, wider), name))


# Loaded at once, so that threadpoolctl finds their threads.
extension(4, False)
extension(8, False)


@contextlib.contextmanager
def inside_model() -> Iterator[None]:
    """If a user's compiled code ends the process in this block, say so, and exit with code 1."""
    _guard.count_models(1)
    try:
        yield
    finally:
        _guard.count_models(-1)


class Call:
    """One call into Fortran, and what it reported."""

    def __init__(
        self, count: int = 0, comm: int | None = None, rank: int = 0, size: int = 1
    ) -> None:
        self._report = _FRESH_REPORT.copy()
        self._report["count"] = count
        if comm is not None:
            self._report["ranks_and_comm"] = size, comm
        self._rank = rank
        self._caught: list[BaseException] = []
        self._pointed_to: list[Array] = []  # which must live as long as the call
        self.started = False  # whether Fortran was entered, with a hook
        self.members = 0  # in the whole ensemble, of which a callback may see a few
        self.lost: list[int] = []  # members that the model gave up on
        self.moved: Array | None = None  # the members, if the model has kept their array
        self.loop_shrinkages: Array | None = None  # which a loop fills, a row an analysis
        self.buffer = self._report.view(np.int8)

    @property
    def succeeded(self) -> bool:
        return bool(self._report["code"][0] == _SUCCESS)

    @property
    def count(self) -> int:
        return int(self._report["count"][0])

    @property
    def kept(self) -> float:
        return float(self._report["kept"][0])

    @property
    def tally(self) -> Tally:
        return Tally(*self._report["tally"][0].tolist())

    @property
    def shrinkages(self) -> list[list[float]]:
        """The tally's ``shrinkage`` and ``shrinkage_squares`` of each analysis in turn."""
        tally = self.tally
        if self.loop_shrinkages is not None:
            return list(self.loop_shrinkages[: int(tally.analyses)].tolist())
        return [[tally.shrinkage, tally.shrinkage_squares]] if tally.analyses else []

    @property
    def message(self) -> str:
        return str(self._report["message"][0].decode(errors="replace").strip())

    def use_compiled(self, step: int, tangent: int, thread_safe: bool) -> None:
        """Have Fortran call the routines at these addresses, in place of the callback."""
        self._report["routines"] = step, tangent
        self._report["thread_safe"] = thread_safe

    def point_to(self, field: str, array: Array) -> None:
        """Give Fortran the address of an array, in this field of the report."""
        self._pointed_to.append(array)
        self._report[field] = array.ctypes.data

    def describe_hook(
        self, batched: bool, split: bool, one_at_a_time: bool, pinned: bool = False
    ) -> None:
        """See hook_type in fortran/parallel/hook.f90."""
        self._report["calling"] = batched, split, one_at_a_time, pinned

    @property
    def log_density(self) -> float | None:
        """That of the observations under their forecast, if it was asked for."""
        return self.tally.log_density if self._report["wants_density"][0] else None

    def ask_for_density(self) -> None:
        self._report["wants_density"] = True

    def describe_periods(self, periods: Array, near: Array | None) -> None:
        """For a hook whose results wrap. See hook_type in fortran/parallel/hook.f90."""
        self._report["period_count"] = len(periods)
        self.point_to("periods", np.ascontiguousarray(periods, np.float64))
        if near is not None:
            self.point_to("near", np.ascontiguousarray(near, np.float64))

    def describe_rounding(self, rounding: float) -> None:
        """For a hook whose numbers have fewer digits than the state's."""
        self._report["rounding"] = rounding

    def reword(self, message: str) -> None:
        """Give a failure a message that says more than Fortran could know."""
        self._report["message"] = message.encode()

    def reject(self) -> None:
        self._report["code"] = _HOOK_FAILURE

    def guard(self, callback: Callable[..., None]) -> Any:
        """Wrap a callback so that its exception waits until Fortran has returned."""
        return _guard.guard(callback, self._caught)

    def check(
        self,
        step: int | None = None,
        column_name: str = "member",
        present: NDArray[np.intp] | None = None,
    ) -> None:
        """Raise what went wrong. ``present`` maps Fortran's observations to the user's.

        Of several ranks only the one at fault raises, and its communicator passes that on.
        """
        _, _, _, _, code, column, observation, *_, rank, _ = self._report[0].item()
        if rank not in (-1, self._rank):
            return
        if self._caught:
            vars(self._caught[-1]).pop(
                SHARED_MARK, None
            )  # a hook's own communicator is another one
            raise _without_fortran_views(self._caught.pop())
        if self.succeeded:
            return
        places = [] if step is None else [f"step {step}"]
        if column:
            places.append(f"{column_name} {column - 1}")
        if observation and present is not None:
            places.append(f"observation {present[observation - 1]}")
        ending = self.message if self.message.endswith("?") else self.message + "."
        message = ": ".join(filter(None, [", ".join(places), ending]))
        if code == _BAD_INPUT:
            raise InputError(message)
        if code == _OUT_OF_MEMORY:
            raise MemoryError(message)
        kind = ModelError if code == _HOOK_FAILURE else NumericalError
        raise kind(message, step, column - 1 if column else None)


def _without_fortran_views(error: BaseException) -> BaseException:
    """Empty our callbacks' frames: a debugger would read their views of memory now freed."""
    pending: list[BaseException | None] = [error]
    seen: set[int] = set()
    while pending:
        link = pending.pop()
        if link is None or id(link) in seen:
            continue
        seen.add(id(link))
        pending += [link.__cause__, link.__context__]
        for frame, _ in traceback.walk_tb(link.__traceback__):
            module = frame.f_globals.get("__name__", "")
            is_apply = module.startswith("pykalman900.") and frame.f_code.co_name == "apply"
            if is_apply or module.startswith("pykalman900._runtime.callbacks"):
                frame.clear()
    return error
