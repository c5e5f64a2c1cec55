"""A black-box model's fields: in analysis.nc on the model's own axes, and in the report."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import collecting
from pykalman900.applications.blackbox.parameters import OF_PARAMETER
from pykalman900.applications.blackbox.settings import BlackBoxSettings
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.experiment.application import Output
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.netcdf import OutputFile, time_attributes
from pykalman900.experiment.records import StepRecord, with_prefix
from pykalman900.experiment.report import figures
from pykalman900.experiment.report.findings import Details, Picture
from pykalman900.experiment.report.grid_maps import KINDS, GridMaps
from pykalman900.experiment.report.parameters import FIGURES, ParameterCourses
from pykalman900.grids.catalogue import Catalogue
from pykalman900.grids.model_file import Grid
from pykalman900.grids.plane import Plane
from pykalman900.io.netcdf.lock import LIBRARY_LOCK
from pykalman900.io.netcdf.variables import Layout
from pykalman900.io.writing import write_table
from pykalman900.plots.style import BLUE

_PANELS = {"analysis": "Analysis", "free_run": "Free run", "spread": "Spread of the analysis"}
_STEPS_A_CHUNK = 1000  # of a parameter


@dataclass(frozen=True, eq=False)
class Geography:
    """The grids of the fields that have one, and the maps of those that stations observe."""

    grids: dict[str, Grid]
    maps: dict[str, GridMaps]
    stations: pd.DataFrame  # those that have a latitude and a longitude, by name


def geography_of(catalogue: Catalogue, sites: pd.DataFrame, rows: Array) -> Geography:
    """Return it for a run with these sites, and an analysis in these rows."""
    with collecting():  # any doubt about the levels was said as the sites were placed
        grids = {name: catalogue.grid(name) for name in catalogue.layouts if catalogue.plane(name)}
    maps, observed = {}, sites["field"].unique()
    for name in (name for name in observed if name in grids):
        grid, own = grids[name], sites[sites["field"] == name]
        is_at_ground = (own["level"] <= 0).all() and grid.has_one_ground
        if is_at_ground and grid.plane.latitude.size > 1:
            maps[name] = GridMaps(grid.plane, own, rows, len(observed))
    stations = sites.dropna(subset="latitude").drop_duplicates("station").set_index("station")
    return Geography(grids, maps, stations)


class BlackBoxOutput(Output):
    """Each field's analysis and spread, step by step."""

    def __init__(
        self,
        path: Path,
        title: str,
        settings: BlackBoxSettings,
        model: BlackBoxModel,
        geography: Geography,
        earlier: Path | None = None,
    ) -> None:
        self._settings, self._fields = settings, model.fields
        self._geography = geography
        self._last_states: dict[str, Array] = {}
        self._courses = ParameterCourses("steps")
        self._table = path.with_name("parameters.csv")
        self._has_reported_parameters = False
        self._file = OutputFile(path, title, settings, earlier)
        self._places: dict[Plane, str] = {}  # the names of each one's coordinates
        templates = model.templates
        uses_time = any("time" in template.layout.dims for template in templates.values())
        with self._file.writing():
            clock = self._add_clock("date" if uses_time else "time")
            self._file.list_stations(geography.stations)
            for name, template in templates.items():
                dims = ["step", *self._add_axes(template.layout)]
                grid = geography.grids.get(name)
                renamed = dict(zip(template.layout.dims, dims[1:], strict=True))
                places = self._add_places(grid, renamed)
                for kind in ("analysis", "spread"):
                    field = self._file.add_field(name, kind, dims, template.unit, "f8")
                    if clock or places:
                        field.coordinates = " ".join(filter(None, [clock, places]))
                    if grid is not None and grid.has_one_ground:
                        lowest = {renamed[dim]: index for dim, index in grid.lowest().items()}
                        field.lowest_level = json.dumps(lowest)
            for name in settings.parameters or ():
                for kind in ("analysis", "spread"):
                    field = self._file.add_field(name, kind, ["step"], "", "f8", _STEPS_A_CHUNK)
                    if clock:
                        field.coordinates = clock

    def _add_clock(self, name: str) -> str | None:
        """Add the steps and, under this name, their times if the period has any."""
        period = self._settings.period
        steps = np.arange(1, (period.steps or 0) + 1)
        self._file.dataset.createDimension("step", None)  # a continued run adds to it
        self._file.add("step", ("step",), steps, long_name="model step")
        if not (period.start and period.step_seconds):
            return None
        attributes = time_attributes("seconds", period.start)
        seconds = steps * period.step_seconds
        self._file.add(name, ("step",), seconds, **attributes, standard_name="time")
        return name

    def _add_axes(self, layout: Layout) -> list[str]:
        """Return their names, with underscores after one that is taken for something else."""
        known, names = self._file.dataset.dimensions, []
        for dim, extent in zip(layout.dims, layout.shape, strict=True):
            while dim == "step" or (dim in known and len(known[dim]) != extent):
                dim += "_"
            names.append(dim)
            if dim not in known:
                values = layout.coordinates.get(dim, np.arange(extent))
                self._file.add(dim, (dim,), values, long_name=f"the model's axis {dim}")
        return names

    def _add_places(self, grid: Grid | None, renamed: dict[str, str]) -> str:
        """Add a field's latitude and longitude along its renamed axes, and return their names."""
        if grid is None:
            return ""
        if grid.plane not in self._places:
            own = [renamed[dim] for dim in grid.plane.dims]
            self._places[grid.plane] = self._file.add_plane(grid.plane, own)[1]
        return self._places[grid.plane]

    def write(self, record: StepRecord) -> None:
        """Write one step."""
        parameters = with_prefix(record.fields, OF_PARAMETER)
        for name, own in parameters.items():
            self._courses.add(name, own)
        if not record.has_maps:
            return
        self._last_states = record.fields
        kinds = KINDS if self._geography.maps else ("analysis", "spread")
        states = {kind: self._fields.unpack(record.fields[kind]) for kind in kinds}
        with LIBRARY_LOCK:
            for kind in ("analysis", "spread"):
                for name, values in states[kind].items():
                    self._file.write(name, kind, record.row, values)
            for name, own in parameters.items():
                self._file.write(name, "analysis", record.row, own[0])
                self._file.write(name, "spread", record.row, own[1])
        for name, maps in self._geography.maps.items():
            grid = self._geography.grids[name]
            lowest = tuple(grid.lowest().get(dim, slice(None)) for dim in grid.layout.dims)
            maps.add(record.row, {kind: own[name][lowest].ravel() for kind, own in states.items()})

    def gathered(self) -> dict[str, Array]:
        """Return the sums and the frames for the report's maps."""
        return {
            f"{name} {key}": array
            for name, maps in self._geography.maps.items()
            for key, array in maps.gathered().items()
        }

    def take_over(self, gathered: Mapping[str, Array]) -> None:
        """Go on from those. A field that no station had observed starts its maps now."""
        for name, maps in self._geography.maps.items():
            if f"{name} totals" in gathered:
                maps.take_over(with_prefix(gathered, f"{name} "))

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def join_earlier(self) -> None:
        """Put the times that were done before the new ones, in analysis.nc."""
        self._file.join_earlier()

    def details(self, history: History) -> Details:
        """Return the field's pictures and, with the first variable, any parameters' courses."""
        details = self._of_field(history)
        if not self._settings.parameters:
            return details
        details = replace(details, counts={"parameters": self._courses.last()})
        if self._has_reported_parameters:
            return details
        self._has_reported_parameters = True
        table = self._parameter_table()
        write_table(self._table, [table])
        steps = table.drop_duplicates("step")
        times = pd.Index(steps["step"])
        if "time" in steps:  # on the input's clock, like the other pictures
            times = pd.DatetimeIndex(steps["time"]).tz_localize(None)
        caption = "The members' mean, and the range of 90% of them, after each step's analysis."
        if not self._settings.filter.row.is_filter:
            caption = "The members' mean, and the range of 90% of them. They hold for all steps."
        pictures = [*details.pictures, self._courses.picture(times, caption)]
        return replace(details, pictures=pictures, notes=self._parameter_notes())

    def _parameter_table(self) -> pd.DataFrame:
        """A row for each parameter and step."""
        period = self._settings.period
        clock: dict[str, Any] = {"step": range(1, (period.steps or 0) + 1)}
        if "time" in period.clock(0):
            clock["time"] = [period.clock(step)["time"] for step in clock["step"]]
        return pd.concat(
            pd.DataFrame(
                clock | {"parameter": name} | {kind: getattr(course, kind) for kind in FIGURES}
            )
            for name, course in self._courses.courses().items()
        )

    def _parameter_notes(self) -> list[str]:
        given, notes = self._settings.parameters or {}, []
        for name, last in self._courses.last().items():
            how = "is estimated at" if given[name].estimate else "was only perturbed, around"
            notes.append(
                f"The parameter {name} {how} {last['mean']:.4g}, with a 90% interval from "
                f"{last['lower']:.4g} to {last['upper']:.4g}."
            )
        return notes + self._courses.notes()

    def _of_field(self, history: History) -> Details:
        """Maps or, for a field with no place on one, a picture of the last step."""
        name, unit = history.series.variable, history.series.unit
        maps = self._geography.maps.get(name)
        if maps is not None:
            frames = maps.frames(history.series, history.rows)
            return Details(self._settings, [maps.picture(history.series)], frames=frames)
        fields = {kind: self._fields.unpack(self._last_states[kind])[name] for kind in _PANELS}
        caption = (
            "The field by cell index. With more than two axes, the mean over the leading ones."
        )
        drawn = figures.embedded(lambda: _last_fields(fields, unit))
        return Details(self._settings, [Picture("last step", caption, drawn)])


def _last_fields(fields: dict[str, Array], unit: str) -> Figure:
    """Two estimates of one field on a shared scale, and a spread."""
    figure = Figure((11, 3.2), layout="constrained")
    both = np.array([fields["analysis"], fields["free_run"]])
    for number, (kind, title) in enumerate(_PANELS.items(), 1):
        field = np.atleast_1d(fields[kind].squeeze())
        axes = figure.add_subplot(1, 3, number, title=title)
        if field.ndim == 1:
            axes.plot(field, color=BLUE, marker="." if field.size < 50 else "")
            axes.set(xlabel="cell", ylabel=unit)
            if kind == "free_run":
                axes.sharey(figure.axes[0])
            continue
        layers = field.reshape(-1, *field.shape[-2:])
        counts = np.count_nonzero(~np.isnan(layers), axis=0)
        plane = np.nansum(layers, axis=0) / np.where(counts, counts, np.nan)
        image = axes.imshow(plane, origin="lower", aspect="auto")
        if kind == "spread":
            image.set_cmap("Blues")
        else:
            image.set_clim(np.nanmin(both), np.nanmax(both))
        figure.colorbar(image, label=unit)
    return figure
