"""The members' files, as the ranks share them out: their checks, and what they predict."""

import os
import resource
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.warnings import warn
from pykalman900.analysis import centred_on
from pykalman900.coupling.member_files.slabs import shape_of, slabs, whole
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.grids.air import Air
from pykalman900.grids.catalogue import Catalogue
from pykalman900.grids.interpolation import without_masked
from pykalman900.grids.likeness import require_same_field
from pykalman900.grids.model_file import Grid, ModelFile
from pykalman900.io.netcdf.variables import Variable

T = TypeVar("T")
_VALUES_A_READ = 2**17


@dataclass(frozen=True, eq=False)
class Members:
    """Each rank opens only its own, which are neighbours in the list.

    With ``has_background``, the first is the one forecast. The others then stand for its error,
    may be of any time, and are only read.
    """

    paths: Sequence[Path]
    communicator: Communicator
    has_background: bool = False

    def is_updated(self, number: int) -> bool:
        """Say whether this file has an analysis."""
        return number == 0 or not self.has_background

    @property
    def own(self) -> range:
        """The numbers of this rank's members."""
        ranks, count = self.communicator, len(self.paths)
        return range(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)

    def of_each(self, read: Callable[[ModelFile], T]) -> list[T]:
        """Return on every rank what a function reads of each member."""
        found = []
        for number in self.own:
            with ModelFile.open(self.paths[number]) as file:
                found.append(read(file))
        return [value for of_rank in self.communicator.allgather(found) for value in of_rank]

    def output_names(self) -> list[Path]:
        """Paths below their common folder, so that 01/restart.nc and 02/restart.nc both fit."""
        members = self.paths[self.has_background :]
        if len(members) < 2:
            raise InputError("an analysis needs at least 2 member files.")
        paths = [Path(os.path.normpath(member.absolute())) for member in members]
        for member, path in zip(members, paths, strict=True):
            if paths.count(path) > 1:
                raise InputError(f"{member} is given twice.")
        if self.has_background:
            return [Path(self.paths[0].name)]
        common = os.path.commonpath([path.parent for path in paths])
        return [path.relative_to(common) for path in paths]

    def allow_open_files(self) -> None:
        """Raise the limit of open files to what an update needs."""
        count = 2 * len(self.own) + 64
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= hard < count:
            raise InputError(f"this many members need {count} open files. Raise `ulimit -n`.")
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))

    def air(self, grid: Grid, level: int, weights: scipy.sparse.csr_array) -> Air:
        """Return the members' mean air at some places."""
        each = self.of_each(lambda file: file.air(grid, level).at(weights))
        each = each[:1] if self.has_background else each
        temperatures, pressures = [own.temperature for own in each], [own.pressure for own in each]
        return Air(np.mean(temperatures, axis=0), np.mean(pressures, axis=0))

    def require_alike(self, catalogue: Catalogue, names: Sequence[str]) -> None:
        """Refuse a member whose fields have other cells or units than the first's."""
        first = self.paths[0]

        def differing_time(file: ModelFile) -> str:
            for name in names:
                require_same_field(file, catalogue.files[name], name)
            ours = catalogue.records(names[0])
            if ours is None or not ours.are_dated or self.has_background:
                return ""
            theirs = file.records(names[0])
            if np.array_equal(theirs.times, ours.times, equal_nan=True):
                return ""
            return f"{file.path} has {theirs.span()}, but {first} has {ours.span()}"

        others = [text for text in self.of_each(differing_time) if text]
        if others:
            warn(
                f"{others[0]}. {len(others):,} members differ so, and all were taken to be of the "
                "first's time. Check that none is left from another cycle.",
                ApproximationWarning,
            )

    def predict(self, weights: Mapping[str, scipy.sparse.csr_array]) -> Array:
        """Return (members, rows), with NaN where no cell is valid in all members."""
        cells = {name: np.unique(own.indices) for name, own in weights.items()}
        each = self.of_each(
            lambda file: {name: _at_cells(file.variable(name), own) for name, own in cells.items()}
        )
        predicted = np.full((len(each), next(iter(weights.values())).shape[0]), np.nan)
        for name, used in cells.items():
            values = np.array([own[name] for own in each])
            valid = np.asarray(np.isfinite(values).all(axis=0))
            own = weights[name]  # whose columns SciPy would pick with an array as long as the field
            entries = own.data, np.searchsorted(used, own.indices), own.indptr
            kept = without_masked(scipy.sparse.csr_array(entries, (own.shape[0], len(used))), valid)
            rows = np.diff(kept.indptr) > 0
            predicted[:, rows] = (kept @ np.where(valid, values, 0).T).T[:, rows]
        is_empty = [not any(np.isfinite(values).any() for values in own.values()) for own in each]
        if any(is_empty) and not all(is_empty):
            raise InputError(
                f"{self.paths[is_empty.index(True)]} has NaN or fill values in all observed cells, "
                "where other members have numbers. Run it again, or leave it out."
            )
        return centred_on(predicted[0], predicted[1:]) if self.has_background else predicted


def _at_cells(variable: Variable, cells: Array) -> Array:
    """Only the slabs that have some of these cells are read. They are in rising order."""
    values, first = np.empty(len(cells)), 0
    chunks = variable.stored.chunking()
    most = max(_VALUES_A_READ, int(np.prod(chunks)) if isinstance(chunks, list) else 0)
    for slab in slabs(whole(variable.layout.shape), most):
        size = int(np.prod(shape_of(slab)))
        inside = slice(*np.searchsorted(cells, [first, first + size]))
        if inside.stop > inside.start:
            stored = np.ravel(variable.stored[slab or ...])
            values[inside] = variable.decode(stored[cells[inside] - first])
        first += size
    return values
