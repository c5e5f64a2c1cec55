"""What is kept in memory of a run: its values at the sites, and from those the tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.experiment.records import AT_SITES, StepRecord
from pykalman900.experiment.scores import Scores, station_scores
from pykalman900.network.baselines import baselines
from pykalman900.network.forecasts import ForecastPlan
from pykalman900.network.network import Network

_GROSS_ERROR = "a gross error: it lies far beyond all other readings"


def without_fields(record: StepRecord) -> StepRecord:
    """Return the part of a record that is small enough to keep for a whole run."""
    outlook = record.outlook and replace(record.outlook, fields={})
    return replace(record, fields={}, outlook=outlook)


@dataclass(frozen=True, eq=False)
class History:
    """One variable's run. The arrays have a row for each record, and a column for each station."""

    network: Network  # of this variable alone
    rows: Array  # of the network
    series: StationSeries
    baselines: dict[str, Array]
    readings: Array  # in all of the network's rows, without those that the filter has rejected
    records: Sequence[StepRecord]  # of the whole cycle
    sites: Array  # this variable's among the cycle's

    def scores(self) -> dict[str, Scores | None]:
        """Return them by group of readings. A group without any has None."""
        return station_scores(self.series, self.baselines)

    def forecast_table(
        self, plan: ForecastPlan, further_columns: Callable[[int], Mapping[str, Array]]
    ) -> pd.DataFrame:
        """Return the rows of forecast.csv. The probability is that of a reading, with its error.

        ``further_columns`` gives, for a forecast's row, arrays with a value for each step ahead.
        """
        network, stations = self.network, len(self.sites)
        comparable = np.where(network.spans > 1, np.nan, network.values())
        leads = np.arange(1, plan.steps + 1)
        tables = []
        for record in self.records:
            if record.outlook is None:
                continue
            values = record.outlook.values[:, self.sites].ravel()
            spread = record.outlook.spread[:, self.sites].ravel()
            error = record.outlook.error[:, self.sites].ravel()
            columns = {
                "start": network.stamps[record.row],
                "time": np.repeat(network.stamps[record.row + leads], stations),
                f"lead_{plan.unit}": np.repeat(leads, stations),
                "station": np.tile(network.site_stations, len(leads)),
                "variable": self.series.variable,
                "observed": comparable[record.row + leads].ravel(),
                "forecast": values,
                "spread": spread,
                "error": error,
                "probability": plan.probability(self.series.variable, values, spread, error),
            }
            for name, by_lead in further_columns(record.row).items():
                columns[name] = np.repeat(by_lead, stations)
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables)


def history_of(
    variable: str, network: Network, records: Sequence[StepRecord], rivals: Mapping[str, Array]
) -> History:
    """Gather a variable from a cycle's records. ``rivals`` are further baselines, for all rows."""
    sites, own = network.sites_of(variable), network.of_variables([variable])
    rows = np.array([record.row for record in records])
    values = {
        name: np.array([getattr(record, name) for record in records])[:, sites] for name in AT_SITES
    }
    # No baseline gets a reading that the filter has rejected.
    counting = own.values()
    counting[rows] = np.where(values["flag"] == "rejected", np.nan, counting[rows])

    due = own.due[rows]
    gross = own.set_aside[rows] & due
    values["observed"] = np.where(due, own.as_read[rows], np.nan)
    values["flag"] = np.where(gross, "rejected", values["flag"])
    values["reason"] = np.where(gross, _GROSS_ERROR, values["reason"])
    starts = own.stamps[rows[:, np.newaxis] - (own.spans - 1)]  # of what each reading is a mean of
    series = StationSeries(
        variable,
        own.units[variable],
        list(own.site_stations),
        own.withheld,
        np.where(due, starts, ""),
        values,
        own.least,
        unscored=int(np.count_nonzero(rows < own.first + own.spin_up)),
    )
    others = baselines(own, counting, rows) | {name: rival[rows] for name, rival in rivals.items()}
    return History(own, rows, series, others, counting, records, sites)


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """One variable's folds, side by side."""

    series: StationSeries
    scores: Scores | None  # at the stations that each fold withheld
    table: pd.DataFrame  # the rows of cross_validation.csv


def pooled(folds: Sequence[History]) -> CrossValidation:
    """Put a variable's folds together."""
    parts = [fold.series for fold in folds]
    series = replace(
        parts[0],
        stations=[name for part in parts for name in part.stations],
        withheld=np.hstack([part.withheld for part in parts]),
        stamps=np.hstack([part.stamps for part in parts]),
        values={name: np.hstack([part.values[name] for part in parts]) for name in parts[0].values},
    )
    together = {
        name: np.hstack([own.baselines[name] for own in folds]) for name in folds[0].baselines
    }
    tables = []
    for number, fold in enumerate(folds, 1):
        has_row = fold.series.stamps != ""
        columns = {name: values[has_row] for name, values in fold.baselines.items()}
        tables.append(fold.series.table().assign(fold=number, **columns))
    return CrossValidation(series, station_scores(series, together)["withheld"], pd.concat(tables))
