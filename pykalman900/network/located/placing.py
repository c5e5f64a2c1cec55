"""From rows of observations to weights on the model's cells, and to the model's units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.grids.air import Air
from pykalman900.grids.catalogue import Catalogue
from pykalman900.grids.interpolation import multilinear
from pykalman900.grids.model_file import Grid
from pykalman900.grids.sphere import to_degrees
from pykalman900.io.doubts import Doubts
from pykalman900.io.names import POLLUTANTS
from pykalman900.io.units import is_in_air, needs_temperature, plain_unit
from pykalman900.network.located.rows import axis_column, described, leave_out

# The air at some places of a grid, so many levels up, which have these weights on its plane.
AirSource = Callable[[Grid, int, scipy.sparse.csr_array], Air]
USUAL_RELATIVE_ERROR = 0.1
_LEAST_SIZE = 0.25  # of a reading for its relative error, as a share of its forecast


@dataclass(frozen=True, eq=False)
class Placed:
    """``weights[name]`` is (rows, cells of that field), with an empty row for any other.

    The rows have gained ``level``, and ``model_value`` and ``model_error`` in the field's unit.
    A value there is ``scale`` times the row's own, plus a constant.
    """

    rows: pd.DataFrame
    weights: dict[str, scipy.sparse.csr_array]


def relative_errors(share: float, values: Array, forecast: Array) -> Array:
    """Return errors for readings with none. A reading near zero must not count as exact."""
    return np.asarray(share * np.maximum(np.abs(values), _LEAST_SIZE * np.abs(forecast)))


@dataclass(frozen=True, eq=False)
class Placer:
    """``records`` has the record of each field that a row with no place in time is of."""

    catalogue: Catalogue
    records: Mapping[str, int]
    air: AirSource
    doubts: Doubts

    def place(self, rows: pd.DataFrame) -> Placed:
        """Locate and convert the rows. One that lies outside its grid gets that as its reason."""
        rows = rows.reset_index(drop=True).assign(level=np.nan, scale=1.0)
        rows = rows.assign(model_value=rows["value"], model_error=rows["error"])
        weights = {}
        for name in rows["field"].unique():
            own = rows[rows["field"] == name]
            layout = self.catalogue.layouts[name]
            positions = self._positions(name, own)
            spread_out = [np.full(len(rows), np.nan) for _ in positions]
            for whole, position in zip(spread_out, positions.values(), strict=True):
                whole[own.index] = position
            is_own = (rows["field"] == name).to_numpy()
            found = multilinear(spread_out, layout.shape, len(rows))
            weights[name] = found if layout.dims else scipy.sparse.csr_array(is_own[:, None] * 1.0)
            grid = self._grid(name)
            if grid is not None:
                leave_out(
                    rows,
                    is_own & (np.diff(found.indptr) == 0),
                    f"outside the grid, which has {grid.plane.extent()},",
                )
                self._put_on_map(rows, own.index, grid, positions)
            self._convert(rows, name, grid)
        return Placed(rows, weights)

    def _grid(self, name: str) -> Grid | None:
        if self.catalogue.plane(name) is None:
            return None
        return self.catalogue.grid(name, self.records.get(name, 0))

    def _positions(self, name: str, rows: pd.DataFrame) -> dict[str, Array]:
        """Each row's fractional index along each axis, from the first way that it has."""
        layout, has_index = self.catalogue.layouts[name], rows["index"].notna().to_numpy()
        cells = np.unravel_index(rows["index"].fillna(0).to_numpy(np.intp), layout.shape or (1,))
        positions = {}
        for dim, extent, cell in zip(layout.dims, layout.shape, cells, strict=False):
            given = rows.get(axis_column(dim), np.nan if extent > 1 else 0.0)
            positions[dim] = np.where(has_index, cell, given)
        grid, records = self._grid(name), self.catalogue.records(name)
        if name in self.records and records is not None:
            _fill(positions, records.index(self.records[name]))
        lacks_place = np.zeros(len(rows), bool)
        if grid is not None:
            lacks_place = self._locate(grid, rows, positions)
            if grid.level_dim and axis_column(grid.level_dim) not in rows and not has_index.all():
                grid.warn_if_aloft()
            _fill(positions, {grid.level_dim: grid.index_of(0)} if grid.level_dim else {})
        for dim, position in positions.items():
            unknown = np.isnan(position) & ~lacks_place
            if unknown.any():
                self._refuse(rows[unknown].iloc[0], dim, grid)
        return positions

    def _locate(self, grid: Grid, rows: pd.DataFrame, positions: dict[str, Array]) -> Array:
        """Fill in the horizontal positions from degrees. Return which rows lie outside."""
        plane = grid.plane
        columns = [axis_column(dim) for dim in plane.dims if axis_column(dim) in rows]
        is_given = rows[["index", *columns]].notna().any(axis=1)
        by_degrees = (rows[["latitude", "longitude"]].notna().all(axis=1) & ~is_given).to_numpy()
        places = rows.loc[by_degrees, "latitude"] + 1j * rows.loc[by_degrees, "longitude"]
        codes, distinct = pd.factorize(places.to_numpy())
        is_outside = np.zeros(len(rows), bool)
        for dim, found in zip(plane.dims, plane.locate(distinct.real, distinct.imag), strict=True):
            positions[dim][by_degrees] = found[codes]
            is_outside[by_degrees] = np.isnan(found[codes])
        return is_outside

    def _refuse(self, row: pd.Series, dim: str, grid: Grid | None) -> None:
        name, records = row["field"], self.catalogue.records(row["field"])
        if records is not None and dim in records.dims and records.are_dated:
            raise InputError(
                f"{row['file']} needs a column {dim!r}, or index, to locate {name}, which has "
                f"{records.span()}. Or choose one with --time."
            )
        if not np.isnan(row["latitude"] + row["longitude"]):
            self.catalogue.grid(name).lowest()  # which says what is in the way
        if grid is not None and dim in grid.plane.dims:
            raise InputError(
                f"{described(row)} has no place. Give it latitude and longitude, there or in a "
                f"list of stations. Or the table needs a column {dim!r}, or index."
            )
        raise InputError(f"{row['file']} needs a column {dim!r}, or index, to locate {name}.")

    def _put_on_map(
        self, rows: pd.DataFrame, own: pd.Index, grid: Grid, positions: dict[str, Array]
    ) -> None:
        """Give each row its level, and degrees if it has none."""
        rows.loc[own, "level"] = grid.level_of(
            positions.get(grid.level_dim or "", np.zeros(len(own)))
        )
        lacks = rows.loc[own, "latitude"].isna().to_numpy()
        if lacks.any():
            across = [positions[dim][lacks] for dim in grid.plane.dims]
            points = multilinear(across, grid.plane.shape, int(lacks.sum())) @ grid.plane.points
            rows.loc[own[lacks], ["latitude", "longitude"]] = np.column_stack(to_degrees(points))

    def _convert(self, rows: pd.DataFrame, name: str, grid: Grid | None) -> None:
        target = plain_unit(self.catalogue.units.get(name, ""))
        own = rows[(rows["field"] == name) & (rows["reason"] == "")]
        own = own.assign(storey=own["level"].fillna(0).round().clip(lower=0))
        for (variable, unit, level), group in own.groupby(["variable", "unit", "storey"]):
            first = group.iloc[0]
            if plain_unit(unit) == target:
                continue
            if not unit:
                remark = f"it states no unit, so {name} was taken to be in its field's, {target}."
                self.doubts.add(first["file"], f"{remark} Set unit, or add a column unit.")
                continue
            air = Air(*np.full((2, len(group)), np.nan))
            if grid is not None and needs_temperature([plain_unit(unit), target]):
                weights = grid.plane.weights(*group[["latitude", "longitude"]].to_numpy().T)
                air = self.air(grid, int(level), weights)
            species = variable if variable in POLLUTANTS else self.catalogue.species(name)
            value, error = group["value"].to_numpy(), group["error"].to_numpy()
            try:
                both = air.converted(
                    np.array([value, value + error, value + 1]), species, unit, target
                )
            except InputError:
                self._keep_unit(first, target)
                continue
            converted = np.column_stack([both[0], both[1] - both[0], both[2] - both[0]])
            rows.loc[group.index, ["model_value", "model_error", "scale"]] = converted
            if needs_temperature([plain_unit(unit), target]):
                remark = f"{name} was converted from {unit} to {target} {air.conditions()}."
                self.doubts.add(first["file"], remark)

    def _keep_unit(self, row: pd.Series, target: str) -> None:
        """A concentration in the wrong unit is wrong by orders of magnitude, so that is refused."""
        own = f"its field is in {target!r}" if target else "its field states no unit"
        problem = f"{row['field']} is in {row['unit']!r}, but {own}."
        is_concentration = is_in_air(plain_unit(row["unit"]))
        if (is_concentration and target) or (row["is_measured"] and (is_concentration or target)):
            raise InputError(
                f"{row['file']}: {problem} That cannot be converted. State the model's unit with "
                "--model-units or with units under [model], or that of the readings with the "
                "setting units."
            )
        advice = "The values were used as they are. Convert them, or set units if that is right."
        self.doubts.add(row["file"], f"{problem} {advice}")


def _fill(positions: dict[str, Array], defaults: Mapping[str, Array | int]) -> None:
    for dim, default in defaults.items():
        positions[dim] = np.where(np.isnan(positions[dim]), default, positions[dim])
