"""One analysis of member files, for a model that owns its time loop.

The weights come first, from the observed cells alone. Then the copies of the files are updated
slab by slab, so memory does not grow with the state. The inputs are only read, and the folder of
results appears in one step.
"""

import contextlib
import math
import os
import resource
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from pykalman900._runtime.arrays import Array, Shape, seed_value
from pykalman900._runtime.kernels import Kernels
from pykalman900._runtime.warnings import warn, warn_no_effect
from pykalman900.analysis import Weights, analysis_options
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.io.doubts import Doubts
from pykalman900.io.located import IDLE_SETTINGS, SETTINGS_OF_STEPS, LocatedReader
from pykalman900.io.netcdf.files import naming, opened
from pykalman900.io.netcdf.variables import Layout, Variable
from pykalman900.io.options import ReadingOptions
from pykalman900.io.stencils import without_masked
from pykalman900.quality import FAR_OFF

SLAB_VALUES = 2**22  # of all members together


@dataclass
class Summary:
    """What an analysis of member files reports."""

    observations: int
    seed: int
    misfit_before: float  # RMS of the innovations over their errors
    notes: list[str]


@dataclass(frozen=True, eq=False)
class _Observed:
    """The rows of all tables in a file. ``weights[name]`` is (rows, cells of that field)."""

    value: Array
    error: Array  # standard deviations
    lines: Array
    weights: dict[str, scipy.sparse.csr_array]


def analyse_files(
    members: Sequence[Path],
    table: Path,
    variables: Sequence[str],
    output: Path,
    method: str,
    inflation: float,
    seed: int | None,
    progress: Callable[[str, int, int | None], None] = lambda *_: None,
    options: ReadingOptions | None = None,
) -> Summary:
    """Analyse the members' files with a table of observations, and write them to ``output``."""
    progress("Reading the members", 0, None)
    names = _output_names(members)
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise InputError(f"{output} exists already. Choose a new folder with --output.")
    if seed is not None and method != "enkf":
        warn_no_effect("--seed", f"{method} draws no random numbers")
    variables, seed = list(dict.fromkeys(variables)), seed_value(seed)
    _allow_open_files(2 * len(members) + 64)

    notes: list[str] = []
    layouts, units = _fields(members[0], variables)
    located = _read_table(table, layouts, units, options or ReadingOptions(), notes)
    needed = {name: layouts[name] for name in (*variables, *located.weights)}
    predicted = _predict(members, needed, located)
    usable = ~np.isnan(predicted).any(axis=0)
    if not usable.any():
        raise InputError(f"every observation in {table} lies in masked cells.")
    y = np.where(usable, located.value, np.nan)
    weights = Weights(predicted, y, located.error**2, analysis_options(method, inflation), seed)
    scaled = (y - predicted.mean(axis=0))[usable] / np.maximum(located.error[usable], 1e-300)
    summary = Summary(
        int(usable.sum()), seed, float(np.hypot.reduce(scaled) / len(scaled) ** 0.5), notes
    )
    expected = np.hypot(predicted.std(axis=0, ddof=1), located.error)
    far = np.abs(y - predicted.mean(axis=0)) > FAR_OFF * expected
    if far.any():
        warn(
            f"{far.sum():,} of the observations lie over {FAR_OFF} standard deviations from the "
            f"forecast, and were used. The first is {y[far][0]:g}, on line "
            f"{located.lines[far.argmax()]}. If they are errors, remove them.",
            ApproximationWarning,
        )
    if not usable.all():
        line = located.lines[usable.argmin()]
        summary.notes.append(
            f"{(~usable).sum():,} observations lie in masked cells and were not used. The first "
            f"is on line {line}."
        )

    with naming(output, writing=True):
        output.parent.mkdir(parents=True, exist_ok=True)
        holder = Path(tempfile.mkdtemp(prefix=f".{output.name}.unfinished-", dir=output.parent))
    try:
        stage = holder / "members"
        for done, (member, name) in enumerate(zip(members, names, strict=True)):
            progress("Copying the members", done, len(members))
            with naming(output / name, writing=True):
                (stage / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(member, stage / name)
        for done, variable in enumerate(variables):
            progress("Updating the variables", done, len(variables))
            _update(stage, output, names, variable, weights, summary.notes)
        for name in names:
            with naming(output / name, writing=True), (stage / name).open("rb") as file:
                os.fsync(file.fileno())
        stage.replace(output)
    finally:
        shutil.rmtree(holder, ignore_errors=True)
    return summary


def _output_names(members: Sequence[Path]) -> list[Path]:
    """Paths below the members' common folder, so that 01/restart.nc and 02/restart.nc both fit."""
    if len(members) < 2:
        raise InputError("an analysis needs at least 2 member files.")
    paths = [Path(os.path.normpath(member.absolute())) for member in members]
    twice = [member for member, path in zip(members, paths, strict=True) if paths.count(path) > 1]
    if twice:
        raise InputError(f"{twice[0]} is given twice.")
    common = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(common) for path in paths]


def _allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < count:
        raise InputError(f"this many members need {count} open files. Raise `ulimit -n`.")
    if 0 <= soft < count:
        resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))


def _fields(path: Path, variables: Sequence[str]) -> tuple[dict[str, Layout], dict[str, str]]:
    """The layouts and units of the variables to update, and of all that could be observed."""
    with opened(path) as dataset, naming(path):
        found = {name: Variable(dataset, name, path) for name in variables}
        for name in sorted(dataset.variables.keys() - found.keys() - dataset.dimensions.keys()):
            with contextlib.suppress(InputError):
                found[name] = Variable(dataset, name, path)
    layouts = {name: variable.layout for name, variable in found.items()}
    return layouts, {name: variable.unit for name, variable in found.items()}


def _read_table(
    path: Path,
    layouts: dict[str, Layout],
    units: dict[str, str],
    options: ReadingOptions,
    notes: list[str],
) -> _Observed:
    for name in (*IDLE_SETTINGS, *SETTINGS_OF_STEPS):
        if getattr(options, name) is not None:
            warn_no_effect(f"--set {name}", "each row is one observation, of the files' own time")
    doubts = Doubts()
    tables = LocatedReader(layouts, units, options, doubts, notes).read(path)
    notes += doubts.messages()
    weights = {}
    for name in dict.fromkeys(name for table in tables for name in table.weights):
        size = math.prod(layouts[name].shape)
        parts = [
            own.weights.get(name, scipy.sparse.csr_array((len(own.value), size))) for own in tables
        ]
        weights[name] = scipy.sparse.vstack(parts, format="csr")
    return _Observed(
        np.concatenate([table.value for table in tables]),
        np.concatenate([table.error for table in tables]),
        np.concatenate([table.table.lines for table in tables]),
        weights,
    )


def _slabs(shape: Shape, most: int) -> Iterator[tuple[Any, int, int]]:
    """Contiguous pieces of at most ``most`` values: their index, first flat cell and size."""
    if not shape:
        yield ..., 0, 1
        return
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= most)
    row, first = math.prod(shape[axis + 1 :]), 0
    for outer in np.ndindex(*shape[:axis]) if row else ():
        for start in range(0, shape[axis], most // row):
            stop = min(start + most // row, shape[axis])
            yield (*outer, slice(start, stop)), first, (stop - start) * row
            first += (stop - start) * row


def _predict(members: Sequence[Path], layouts: dict[str, Layout], located: _Observed) -> Array:
    """(members, observations), with NaN where no cell is valid in all members."""
    cells = {name: np.unique(weights.indices) for name, weights in located.weights.items()}
    values = {name: np.empty((len(members), len(used))) for name, used in cells.items()}
    for row, path in enumerate(members):
        with opened(path) as dataset, naming(path):
            for name, layout in layouts.items():
                variable = Variable(dataset, name, path)
                _require_same_grid(variable.layout, layout, f"{path}: {name}", members[0])
                for index, first, size in (
                    _slabs(layout.shape, SLAB_VALUES) if name in cells else ()
                ):
                    inside = (cells[name] >= first) & (cells[name] < first + size)
                    if inside.any():
                        stored = np.ravel(variable.stored[index])[cells[name][inside] - first]
                        values[name][row, inside] = variable.decode(stored)

    predicted = np.full((len(members), len(located.value)), np.nan)
    for name, used in cells.items():
        valid = np.asarray(np.isfinite(values[name]).all(axis=0))
        weights = without_masked(located.weights[name][:, used], valid)
        rows = np.diff(weights.indptr) > 0
        predicted[:, rows] = (weights @ np.where(valid, values[name], 0).T).T[:, rows]
    return predicted


def _require_same_grid(layout: Layout, first: Layout, what: str, first_path: Path) -> None:
    if (layout.dims, layout.shape) != (first.dims, first.shape):
        mine, theirs = (dict(zip(one.dims, one.shape, strict=True)) for one in (layout, first))
        raise InputError(f"{what} is on another grid: {mine}, where {first_path} has {theirs}.")
    for dim, axis in first.coordinates.items():
        tolerance = 1e-6 * np.abs(axis).max(initial=0)
        if len(axis) > 1 and not np.allclose(
            layout.coordinates.get(dim, np.nan), axis, 0, tolerance, True
        ):
            raise InputError(f"{what} is on another grid: its {dim} differs from {first_path}'s.")


def _update(
    stage: Path, output: Path, names: Sequence[Path], name: str, weights: Weights, notes: list[str]
) -> None:
    with contextlib.ExitStack() as stack:
        variables, stores = [], []
        for file in names:
            dataset = stack.enter_context(opened(stage / file, True, output / file))
            variables.append(Variable(dataset, name, file))
            stores.append(stack.enter_context(_random_access(variables[-1], stage, output / file)))
        dtype = np.result_type(*(variable.dtype for variable in variables))
        uneven = cut = 0
        most = max(SLAB_VALUES // len(names), 1)
        buffer = np.empty(most * len(names), dtype)
        for index, _, size in _slabs(variables[0].layout.shape, most):
            slab, before = buffer[: size * len(names)].reshape(len(names), size), []
            for row, variable, store, file in zip(slab, variables, stores, names, strict=True):
                with naming(file):
                    before.append(np.asarray(store[index]))
                row[:] = variable.decode(before[-1]).ravel()
            masked = Kernels(dtype).first_nonfinite(slab) is not None
            if masked:
                gaps = np.count_nonzero(~np.isfinite(slab), axis=0)
                uneven += int(np.count_nonzero((gaps > 0) & (gaps < len(names))))
                slab[:, gaps > 0] = 0
            weights.apply(slab)
            if masked:
                slab[:, gaps > 0] = np.nan
            for row, variable, store, old, file in zip(
                slab, variables, stores, before, names, strict=True
            ):
                new, outside = variable.encode(row.reshape(old.shape), old)
                cut += outside
                with naming(output / file, writing=True):
                    store[index] = new
    if uneven:
        notes.append(
            f"{uneven:,} cells of {name} are masked in some members only, and are unchanged."
        )
    if cut:
        notes.append(f"{cut:,} values of {name} were cut to the range that the files can hold.")


@contextlib.contextmanager
def _random_access(variable: Variable, scratch: Path, shown: Path) -> Iterator[Any]:
    """Compressed chunks would be unpacked for every slab, so those go through a plain file."""
    stored = variable.stored
    chunks = stored.chunking()
    if not isinstance(chunks, list):
        yield stored
        return
    stored.set_var_chunk_cache(size=1)
    if not any((stored.filters() or {}).values()):
        yield stored
        return
    # Whole rows of chunks, along the first axis on which a chunk is thicker than one cell.
    axis = next((axis for axis, extent in enumerate(chunks) if extent > 1), 0)
    pieces = list(_slabs(stored.shape, chunks[axis] * math.prod(stored.shape[axis + 1 :])))
    with tempfile.TemporaryFile(dir=scratch, buffering=0) as file:
        spool = _Spool(file.fileno(), stored.shape, stored.dtype)
        with naming(shown, writing=True):
            for index, *_ in pieces:
                spool[index] = stored[index]
        yield spool
        with naming(shown, writing=True):
            for index, *_ in pieces:
                stored[index] = spool[index]


@dataclass
class _Spool:
    """An array in a file, read and written by the indices that ``_slabs`` gives."""

    file: int
    shape: Shape
    dtype: np.dtype[Any]

    def _offset(self, index: Any) -> int:
        corner = (*index[:-1], index[-1].start) + (0,) * (len(self.shape) - len(index))
        return int(np.ravel_multi_index(corner, self.shape)) * self.dtype.itemsize

    def __getitem__(self, index: Any) -> Array:
        values = np.empty((index[-1].stop - index[-1].start, *self.shape[len(index) :]), self.dtype)
        view, done = values.reshape(-1).view(np.uint8), 0
        while done < len(view):
            done += os.preadv(self.file, [view[done:].data], self._offset(index) + done)
        return values

    def __setitem__(self, index: Any, values: Array) -> None:
        view, done = np.ascontiguousarray(values, self.dtype).reshape(-1).view(np.uint8), 0
        while done < len(view):
            done += os.pwrite(self.file, view[done:].data, self._offset(index) + done)
