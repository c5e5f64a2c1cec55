"""What [output] asks for beside the usual files. All of it is made from the finished fields."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.experiment.application import Application
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.daily import (
    Days,
    daily_table,
    days_of,
    days_over_limit,
    limits_of,
    write_daily_fields,
)
from pykalman900.experiment.outputs.points import Addresses
from pykalman900.experiment.report.findings import Details
from pykalman900.experiment.settings import OutputSettings
from pykalman900.io.stations import read_stations
from pykalman900.io.writing import write_table

NAMES = ("points.csv", "points_forecast.csv", "daily.csv", "daily.nc")
_POINTS_ADVICE = "The file of points under [output] takes the columns name, latitude and longitude."


def product_names(settings: Any, other_outputs: Sequence[str]) -> list[str]:
    """Return the files that these settings ask for."""
    chosen = getattr(settings, "output", OutputSettings())
    has_forecast = bool(chosen.points) and "forecast.nc" in other_outputs
    is_wanted = (bool(chosen.points), has_forecast, chosen.daily, chosen.daily)
    return [name for name, wanted in zip(NAMES, is_wanted, strict=True) if wanted]


class Products:
    """The constructor checks what is asked for, so that a mistake costs no run."""

    def __init__(self, application: Application, notes: list[str]) -> None:
        self._application, self._network = application, application.network
        settings = application.settings
        chosen = getattr(settings, "output", OutputSettings())
        self._names = product_names(settings, application.outputs(settings))
        self._points = None
        if chosen.points:
            if not application.mapped_variables:
                raise InputError(
                    "points under [output] needs an observed field with latitude, longitude and a "
                    "lowest level. Leave it out, or withhold stations at those places."
                )
            path = application.folder / chosen.points
            self._points = read_stations(path, notes=notes, advice=_POINTS_ADVICE)
        self._days: Days | None = None
        self._days_of_readings: Days | None = None
        if chosen.daily:
            self._days, self._days_of_readings = days_of(self._network)
        self._limits = limits_of(chosen, list(self._network.units)) if chosen.daily else {}
        if self._days and self._days.step_hours > 1:
            notes.append(
                f"The daily figures rest on one analysis every {self._days.step_hours:g} hours, "
                "so they are rough, above all the maxima. The observed ones take every reading."
            )
        self._tables: dict[str, list[pd.DataFrame]] = {}

    def add(self, stage: Path, history: History, details: Details) -> dict[str, Any]:
        """Work out one variable's rows. Return its further entries of scores.json."""
        name, at_points = history.series.variable, None
        if self._points is not None and name in self._application.mapped_variables:
            addresses = Addresses(self._points, name, self._network, details.own_error)
            at_points = addresses.analyses(stage / "analysis.nc")
            self._tables.setdefault("points.csv", []).append(at_points)
            plan = self._application.forecast_plan
            if plan and "points_forecast.csv" in self._names:
                ahead = addresses.forecasts(stage / "forecast.nc", plan)
                self._tables.setdefault("points_forecast.csv", []).append(ahead)
        if self._days is None:
            return {}
        table = self._daily_rows(self._days, history, at_points)
        self._tables.setdefault("daily.csv", []).append(table)
        limit = self._limits.get(name)
        return {"days_over_limit": days_over_limit(table, limit)} if limit else {}

    def _daily_rows(
        self, days: Days, history: History, at_points: pd.DataFrame | None
    ) -> pd.DataFrame:
        """A station that reports daily means has only those."""
        assert self._days_of_readings is not None
        series, rows, own = history.series, self._network.analysis_rows, history.network
        name, is_daily = series.variable, own.spans > 1
        analyses = np.full((len(rows), len(series.stations)), np.nan)
        has_analysis = series.stamps != ""
        analyses[rows.searchsorted(history.rows)] = np.where(
            has_analysis, series.values["analysis"], np.nan
        )
        readings = own.values()[: own.end]  # also between analyses, and before the period
        readings[history.rows] = np.where(has_analysis, series.screened, readings[history.rows])
        figures: dict[str, Array] = {}
        for prefix, by, values in (
            ("", days, analyses),
            ("observed_", self._days_of_readings, readings),
        ):
            found = by.figures(values)
            found["mean"][:, is_daily] = by.last_of_each(values)[:, is_daily]
            figures |= {prefix + figure: table for figure, table in found.items()}
        limit = self._limits.get(name)
        tables = [
            daily_table(days, name, "station", np.array(series.stations, object), figures, limit)
        ]
        if at_points is not None and self._points is not None:
            found = days.figures(at_points["analysis"].to_numpy().reshape(len(rows), -1))
            tables.append(
                daily_table(days, name, "point", self._points.index.to_numpy(object), found, limit)
            )
        return pd.concat(tables)

    def write(self, stage: Path) -> None:
        """Write the files, once every variable has been added."""
        for name, tables in self._tables.items():
            write_table(stage / name, tables)
        if self._days:
            write_daily_fields(stage, self._days, list(self._network.units), self._limits)
