"""One variable of the model, row by row, and what a continued run keeps of it."""

import copy
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.applications.background.covariates import RegionalMean, ScaleReader, Scales
from pykalman900.applications.background.model_run import ModelRun, Record
from pykalman900.errors import IgnoredInputWarning
from pykalman900.experiment.outputs.kept import AFRESH, FinishedRun
from pykalman900.experiment.records import with_prefix
from pykalman900.grids.interpolation import sampled
from pykalman900.grids.plane import Plane
from pykalman900.io.headers.roles import POSITION

_DIFFERS = -1  # in place of a row's signature, so that the next run compares it again
_BOOKMARKS = 12  # each holds three fields


@dataclass(frozen=True, eq=False)
class Modelled:
    """Its values are in the readings' unit."""

    run: ModelRun
    variable: str
    unit: str
    records: list[list[Record]]  # of each row
    regional: RegionalMean
    step_hours: float
    done: Mapping[str, Array]  # what ``kept`` gave, if a run is continued
    _bookmarks: dict[int, ScaleReader] = field(default_factory=dict, init=False)  # by their row

    def scale_reader(self) -> ScaleReader:
        """Return a reader of its fields, which starts at row 0 or at the last that is done."""
        reader = ScaleReader(self._surface, self.regional, self.step_hours)
        if self.done:
            reader.restore(self.done)
        return reader

    def _surface(self, row: int) -> Array | None:
        if not self.records[row]:
            return None
        return self.run.surface(self.variable, self.records[row], self.unit)

    def at_stations(self, stations: pd.DataFrame, times: pd.DatetimeIndex) -> Scales:
        """Return its scales, (rows, stations). Rows that are done keep those that they have had."""
        weights = self.run.plane.weights(*(stations[role].to_numpy() for role in POSITION))
        tables = np.full((3, len(self.records), len(stations)), np.nan)
        done = self.done.get("tables", tables[:, :0])
        tables[:, : done.shape[1]] = done
        reader = self.scale_reader()
        new_rows = range(done.shape[1], len(self.records))
        marked_rows = new_rows[:: len(new_rows) // _BOOKMARKS + 1]
        for row in new_rows:
            scales = reader.at(row)
            if row in marked_rows:  # so that ``kept`` need not read all records again
                self._bookmarks[row] = copy.copy(reader)
            if scales is not None:
                fields = scales.model, scales.regional, scales.recent
                tables[:, row] = [sampled(weights, own) for own in fields]
        if self.done:
            self._warn_of_changes(weights, times)
        return Scales(*tables)

    @cached_property
    def _signatures(self) -> Array:
        """For each row, a number that changes when one of its files is written or replaced."""
        paths = {record.path for records in self.records for record in records}
        marks = {path: (path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths}
        of_rows = [repr([marks[record.path] for record in records]) for records in self.records]
        return np.array([zlib.crc32(own.encode()) for own in of_rows])

    def _warn_of_changes(self, weights: scipy.sparse.csr_array, times: pd.DatetimeIndex) -> None:
        """Read again those of the done rows whose files are not as they were."""
        earlier, used = self.done["signatures"], self.done["tables"][0]
        for row in np.flatnonzero(earlier != self._signatures[: len(earlier)]).tolist():
            surface = self._surface(row)
            if surface is not None and not np.allclose(
                sampled(weights, surface), used[row], rtol=1e-6, atol=0, equal_nan=True
            ):
                self._signatures[row] = _DIFFERS
        changed = np.flatnonzero(self._signatures == _DIFFERS)
        if len(changed):
            warn(
                f"The model's {self.variable} has changed at {len(changed):,} times that are "
                f"already done. The latest is {times[changed[-1]].isoformat()}, in "
                f"{self.records[changed[-1]][0].path}. The outputs keep what was used. {AFRESH}",
                IgnoredInputWarning,
            )

    def kept(self, row: int, at_stations: Scales, stations: pd.DataFrame) -> dict[str, Array]:
        """Return what spares a continued run the records up to this row."""
        earlier = [own for own in self._bookmarks if own <= row]
        reader = copy.copy(self._bookmarks[max(earlier)]) if earlier else self.scale_reader()
        reader.at(row)
        tables = np.array([at_stations.model, at_stations.regional, at_stations.recent])
        return reader.stored() | {
            "tables": tables[:, : row + 1],
            "signatures": self._signatures[: row + 1],
            "places": stations[list(POSITION)].to_numpy(float),
        }


def done_part(
    finished: FinishedRun | None, variable: str, stations: pd.DataFrame, plane: Plane, rows: int
) -> Mapping[str, Array]:
    """Return what that run has kept of the model, if it had these stations and this grid."""
    kept = with_prefix(finished.arrays, f"model {variable} ") if finished else {}
    if not kept or not np.array_equal(kept["places"], stations[list(POSITION)]):
        return {}
    fits = kept["total"].size in (1, plane.latitude.size) and kept["tables"].shape[1] <= rows
    return kept if fits else {}
