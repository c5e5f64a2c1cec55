"""The model's place on the map, chosen to cover the stations."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.settings import ModelSettings, TransportSettings
from pykalman900.errors import InputError
from pykalman900.models.grid import Grid, stretched_layers
from pykalman900.network.errors.spatial import usual_spacing

_WIDEST = 3.0e6  # m; beyond it, one flat grid distorts too much
_MOST_CELLS = 20_000_000


@dataclass(frozen=True, eq=False)
class Domain:
    """The grid, its map projection, and the stations on it."""

    grid: Grid
    projection: pyproj.Proj
    centre_latitude: float
    centre_longitude: float
    stations: Array  # (x, y) in metres

    @property
    def width(self) -> float:
        """The longer side, in metres."""
        return max(self.grid.nx, self.grid.ny) * self.grid.spacing


def choose_domain(
    settings: TransportSettings, stations: pd.DataFrame
) -> tuple[Domain, TransportSettings]:
    """Return the domain, and the settings with its grid filled in."""
    model = settings.model
    longitudes, latitudes = stations["longitude"].to_numpy(), stations["latitude"].to_numpy()
    if model.centre_latitude is None or model.centre_longitude is None:
        unwrapped = longitudes[0] + (longitudes - longitudes[0] + 180) % 360 - 180
        longitude = round((float(unwrapped.min() + unwrapped.max()) / 2 + 180) % 360 - 180, 5)
        latitude = round(float(latitudes.min() + latitudes.max()) / 2, 5)
    else:
        longitude, latitude = model.centre_longitude, model.centre_latitude
    projection = pyproj.Proj(proj="aeqd", lat_0=latitude, lon_0=longitude, datum="WGS84")
    points = np.column_stack(projection(longitudes.tolist(), latitudes.tolist()))
    span = 2 * np.abs(points).max(axis=0)
    if span.max() > _WIDEST:
        outlier = stations.index[np.hypot(*(points - np.median(points, axis=0)).T).argmax()]
        raise InputError(
            f"the stations need a grid {span.max() / 1000:,.0f} km wide, and the limit is "
            f"{_WIDEST / 1000:,.0f} km. Check the position of {outlier!r} and the grid's centre."
        )

    extent = span + 2 * max(constants.MARGIN * span.max(), constants.LEAST_MARGIN_M)
    fine_enough = max(1000 * constants.COARSE_CELL_KM, usual_spacing(cdist(points, points)))
    limits = constants.CELLS_ACROSS, constants.MOST_CELLS_ACROSS
    across, layers = float(np.clip(extent.max() / fine_enough, *limits)), constants.LAYERS
    if settings.filter.row.holds == "matrix":
        across, layers = constants.CELLS_ACROSS_FOR_MATRIX, constants.LAYERS_FOR_MATRIX
    given = [
        length / cells for length, cells in zip(extent, (model.nx, model.ny), strict=True) if cells
    ]
    usual_cell_km = max(given, default=extent.max() / across) / 1000
    cell_km = model.cell_km or float(f"{usual_cell_km:.2g}")
    nx, ny = (
        cells or max(2, math.ceil(length / (1000 * cell_km)))
        for length, cells in zip(extent, (model.nx, model.ny), strict=True)
    )
    layers = model.layers or layers
    if nx * ny * layers > _MOST_CELLS:
        raise InputError(
            f"a grid of {nx} x {ny} x {layers} cells is past the limit of {_MOST_CELLS:,}. "
            "Raise cell_km under [model]."
        )
    grid = Grid(nx, ny, 1000 * cell_km, stretched_layers(layers, model.top_m))
    inside = grid.contains(points)
    if not inside.all():
        raise InputError(
            f"station {stations.index[inside.argmin()]!r} is outside the grid of {nx} x {ny} cells "
            f"of {cell_km:g} km. Raise nx, ny or cell_km under [model]."
        )
    chosen = {"centre_latitude": latitude, "centre_longitude": longitude, "cell_km": cell_km}
    chosen |= {"nx": nx, "ny": ny, "layers": layers}
    chosen["horizontal_diffusivity"] = round(
        constants.DIFFUSIVITY_PER_KM * cell_km * max(nx, ny), 0
    )
    return Domain(grid, projection, latitude, longitude, points), settings.completed(model=chosen)


def notes_on_cells(given: ModelSettings, domain: Domain) -> list[str]:
    """Return the note that coarse cells need, unless they are the user's choice."""
    cell_km = domain.grid.spacing / 1000
    if given.cell_km or given.nx or given.ny or cell_km <= constants.COARSE_CELL_KM:
        return []
    spacing_km = usual_spacing(cdist(domain.stations, domain.stations)) / 1000
    return [
        f"The cells are {cell_km:g} km wide, to cover {domain.width / 1000:,.0f} km, and the "
        f"stations are about {spacing_km:.0f} km apart. A map shows nothing "
        "smaller than a cell. For a finer one, set cell_km under [model]: half the width takes "
        "four to eight times as long."
    ]
