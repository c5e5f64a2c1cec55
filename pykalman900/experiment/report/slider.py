"""The frames of the report's moving maps, from analysis.nc. Each value is one byte."""

import base64
import math
from typing import Any

import matplotlib
import numpy as np
import xarray as xr

from pykalman900._runtime.arrays import Array
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.plots import readable_unit

_MOST_ACROSS, _MOST_FRAMES, _MOST_STATIONS = 64, 800, 300
_PANELS = {"analysis": "YlOrRd", "spread": "Blues", "emission": "Purples"}


def frames(
    fields: xr.Dataset, stem: str, series: StationSeries, times: Array, room: int
) -> dict[str, Any]:
    """They take about ``room`` bytes at most. Colours go by the square root of the value.

    ``times`` has the place in the file of each of the series' times.
    """
    block = math.ceil(max(fields.sizes["x"], fields.sizes["y"]) / _MOST_ACROSS)
    cells = math.ceil(fields.sizes["x"] / block) * math.ceil(fields.sizes["y"] / block)
    stations = min(len(series.stations), _MOST_STATIONS)
    most = max(2, min(_MOST_FRAMES, room // (4 * cells + 8 * stations + 40)))
    shown = np.flatnonzero((series.stamps != "").any(axis=1))
    shown = shown[:: math.ceil(len(shown) / most)]
    panels = []
    for kind, colours in _PANELS.items():
        field = fields[f"{stem}_{kind}"]
        surface = field.isel(z=0, time=times[shown], missing_dims="ignore")
        values = surface.coarsen(x=block, y=block, boundary="pad").reduce(np.nanmean).to_numpy()
        top = float(np.quantile(values, 0.998)) or 1.0
        levels = np.rint(255 * np.sqrt(np.clip(values[:, ::-1] / top, 0, 1))).astype(np.uint8)
        panels.append(
            {
                "title": field.long_name.partition(",")[0],
                "unit": readable_unit(field.attrs.get("units", "")),
                "top": top,
                "colours": matplotlib.colormaps[colours](np.arange(256), bytes=True)[
                    :, :3
                ].tolist(),
                "levels": base64.b64encode(levels.tobytes()).decode(),
            }
        )
    spacing = float(fields["x"][1] - fields["x"][0])
    ny, nx = values.shape[1:]
    east = (fields["station_x"] - fields["x"][0] + spacing / 2) / (spacing * block * nx)
    north = (fields["station_y"] - fields["y"][0] + spacing / 2) / (spacing * block * ny)
    places = zip(
        series.stations[:stations], east.values, north.values, series.withheld, strict=False
    )
    readings = series.screened[shown, :stations]
    return {
        "nx": nx,
        "ny": ny,
        "km": round(spacing * block * nx / 1000, 1),
        "times": [max(stamps) for stamps in series.stamps[shown]],
        "start": int(np.nan_to_num(readings).sum(axis=1).argmax()),  # the worst hour
        "panels": panels,
        "stations": [[name, float(x), 1 - float(y), bool(out)] for name, x, y, out in places],
        "readings": [[None if v != v else float(f"{v:.4g}") for v in row] for row in readings],
    }
