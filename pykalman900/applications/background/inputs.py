"""Puts a model's run and a network's readings on one clock, side by side at the stations."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.warnings import warn
from pykalman900.applications.background.clock import DAY, Clock, choose_clock, records_by_row
from pykalman900.applications.background.covariates import RegionalMean, Scales
from pykalman900.applications.background.model_run import ModelRun
from pykalman900.applications.background.modelled import Modelled, done_part
from pykalman900.applications.background.settings import BackgroundSettings
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.experiment.outputs.kept import FinishedRun
from pykalman900.grids.plane import Plane
from pykalman900.grids.sphere import to_points
from pykalman900.io.doubts import listing
from pykalman900.io.layouts.request import Request
from pykalman900.io.measurements import matching_files
from pykalman900.network.hourly import HOUR, stamps_of
from pykalman900.network.listing import by_listed_names
from pykalman900.network.monitoring import cleaned, gross_errors, hours_of
from pykalman900.network.network import Network, every_row
from pykalman900.network.readings import read_at_stations
from pykalman900.network.screening import warn_if_constant, warn_if_far_apart


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a background run has read."""

    network: Network
    clock: Clock
    plane: Plane
    stations: pd.DataFrame  # latitude and longitude, by name
    modelled: dict[str, Modelled]
    at_sites: dict[str, Scales]  # (rows, a variable's sites)

    def kept_arrays(self, done_rows: Array) -> dict[str, Array]:
        """Return what spares a continued run the model's records, up to each site's done row."""
        arrays: dict[str, Array] = {}
        for name, modelled in self.modelled.items():
            sites = self.network.sites_of(name)
            stations = self.stations.loc[self.network.site_stations[sites]]
            own = modelled.kept(int(done_rows[sites[0]]), self.at_sites[name], stations)
            arrays |= {f"model {name} {key}": array for key, array in own.items()}
        return arrays


@OBSERVATION
def load_inputs(
    settings: BackgroundSettings, folder: Path, notes: list[str], finished: FinishedRun | None
) -> Inputs:
    """Read and screen the files. Stations and times that the model lacks are left out."""
    source = settings.observations
    run = ModelRun(settings.model, source.variables, folder, notes)
    station_list = None if source.stations is None else folder / source.stations
    paths = matching_files(source.files, folder, exclude=station_list)
    read = read_at_stations(
        paths, station_list, Request(source.variables, optional=()), source, notes
    )
    offset = read.found.utc_offset
    readings = read.readings.assign(hour=hours_of(read.readings))
    readings = _in_grid(cleaned(readings, read.found, source, notes), read.stations, run.plane)
    step, readings = _of_one_length(readings)
    readings = readings.assign(
        start=readings["time"].dt.normalize() if step == DAY else readings["hour"]
    )
    if step == HOUR and offset is None:
        notes.append(
            "The readings' times have no zone, and were taken to be on the model's clock, which "
            "is usually UTC. If they are local, set utc_offset_hours under [observations]."
        )

    by_row = {name: records_by_row(own, step, offset, notes) for name, own in run.records.items()}
    modelled_times = pd.DatetimeIndex(sorted({time for own in by_row.values() for time in own}))
    clock = choose_clock(
        settings, step, offset, modelled_times, pd.DatetimeIndex(readings["start"].unique()), notes
    )
    size = 8 * len(clock.times) * len(read.stations) * len(source.variables)
    require_memory(
        size, f"a period of {len(clock.times):,} times", "its series", "Set [period].", 60
    )
    is_timely = readings["start"].between(clock.times[0], clock.times[-1])
    if not is_timely.all():
        notes.append(
            f"{(~is_timely).sum():,} readings lie before or after the run, and were not used."
        )

    regional = RegionalMean(run.plane.points)
    tables, modelled, at_sites = {}, {}, {}
    for name in source.variables:
        own = readings[is_timely & (readings["variable"] == name)]
        if not len(own):
            raise InputError(f"no station in the grid has a reading of {name} in the period.")
        records = [by_row[name].get(time, []) for time in clock.times]
        unit = _unit(own, run, name, notes)
        table = own.groupby(["start", "station"])["value"].mean().unstack().reindex(clock.times)
        tables[name] = table[read.stations.index.intersection(table.columns, sort=False)]
        stations = read.stations.loc[tables[name].columns]
        done = done_part(finished, name, stations, run.plane, len(records))
        modelled[name] = Modelled(run, name, unit, records, regional, clock.step_hours, done)
        at_sites[name] = modelled[name].at_stations(stations, clock.times)
    inputs = Inputs(
        _network(tables, modelled, at_sites, clock, read.stations),
        clock,
        run.plane,
        read.stations,
        modelled,
        at_sites,
    )
    network = _screened(inputs, settings)
    return replace(inputs, network=finished.with_done_readings(network) if finished else network)


def _in_grid(readings: pd.DataFrame, stations: pd.DataFrame, plane: Plane) -> pd.DataFrame:
    own = stations.loc[readings["station"].unique()]
    weights = plane.weights(own["latitude"].to_numpy(), own["longitude"].to_numpy())
    outside = list(own.index[np.diff(weights.indptr) == 0])
    problem = f"outside the model's grid, which has {plane.extent()}"
    if outside and len(outside) == len(own):
        raise InputError(f"all stations lie {problem}. Check the signs of their positions.")
    if outside:
        message = f"{len(outside):,} stations lie {problem}, and were left out: {listing(outside)}."
        warn(f"{message} If they belong there, check their positions.", IgnoredInputWarning)
    return readings[~readings["station"].isin(outside)]


def _of_one_length(readings: pd.DataFrame) -> tuple[pd.Timedelta, pd.DataFrame]:
    """A run is by the day or by the hour, whichever more of its stations report by."""
    stations = readings.drop_duplicates(["station", "variable", "hours"])["hours"]
    hours = 24 if (stations == 24).mean() > 0.5 else 1
    others, kept = readings[readings["hours"] != hours], readings[readings["hours"] == hours]
    kind = "daily" if hours == 1 else "hourly"
    lost = set(others["variable"]) - set(kept["variable"])
    if lost:
        name = min(lost)
        raise InputError(f"{name} alone has {kind} readings. Give it an experiment of its own.")
    if len(others):
        warn(
            f"{len(others):,} {kind} readings were left out, as most stations report otherwise: "
            f"those of {listing(list(others['station'].unique()))}. Run them by themselves.",
            IgnoredInputWarning,
        )
    return hours * HOUR, kept


def _unit(readings: pd.DataFrame, run: ModelRun, variable: str, notes: list[str]) -> str:
    unit = str(max(readings["unit"].unique()))
    if not unit:
        unit = run.unit_of(variable)
        notes.append(
            f"The readings of {variable} state no unit, and were taken to be in the model's"
            f"{f', {unit}' * bool(unit)}. Set unit under [observations]."
        )
    return unit


def _network(
    tables: dict[str, pd.DataFrame],
    modelled: dict[str, Modelled],
    at_sites: dict[str, Scales],
    clock: Clock,
    stations: pd.DataFrame,
) -> Network:
    """A site has an analysis wherever the model has a value for it."""
    fields = every_row(
        np.hstack([own.to_numpy(float) for own in tables.values()]), clock.first, clock.end
    )
    fields["due"] &= ~np.isnan(np.hstack([own.model for own in at_sites.values()]))
    names = np.concatenate([own.columns.to_numpy(object) for own in tables.values()])
    places = stations.loc[names]
    return Network(
        **fields,
        site_stations=names,
        site_variables=np.repeat(
            np.array(list(tables), object), [own.shape[1] for own in tables.values()]
        ),
        units={name: own.unit for name, own in modelled.items()},
        stamps=stamps_of(clock.times, clock.utc_offset),
        positions=to_points(places["latitude"].to_numpy(), places["longitude"].to_numpy()),
        least=0.0,
        absent=tuple(stations.index),
    )


def _screened(inputs: Inputs, settings: BackgroundSettings) -> Network:
    source, network = settings.observations, inputs.network
    named = [*source.withhold, *source.in_folds]
    network = replace(network, aliases=by_listed_names(named, inputs.stations))
    if source.quality_control:
        network = replace(network, screen=partial(gross_errors, network.first))
    network = network.withholding(source.withhold)
    network.warn_of_gross_errors()
    period = slice(network.first, network.end)
    unmatched = ~np.isnan(network.as_read[period]) & ~network.due[period]
    if unmatched.any():
        row, site = np.argwhere(unmatched)[0]
        warn(
            f"{unmatched.sum():,} readings were left out, as the model has no value for their time "
            f"or their cell. The first is at {network.site_stations[site]} for "
            f"{network.stamps[network.first + row]}. To use them, add those records, or "
            "check the stations' positions.",
            IgnoredInputWarning,
        )
    for name in source.variables:
        warn_if_constant(name, network.values(name))
        both = inputs.at_sites[name].model, network.values(name)
        warn_if_far_apart(name, network.units[name], *both, "units under [model]")
    return network
