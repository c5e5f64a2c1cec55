"""Cross-validation: every station is withheld in turn, and the errors there are pooled."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.builders import spread_out
from pykalman900.errors import InputError
from pykalman900.experiment.history import Outcome
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.experiment.scores import Scores, station_scores
from pykalman900.experiment.settings import Settings
from pykalman900.network.monitoring import Network

_FOLDS, _ONE_AT_A_TIME = 4, 8


def folded(network: Network, points: Array, settings: Settings) -> list[Network]:
    """The network once for each fold. By default a fold's stations lie far apart."""
    interval, folds = settings.filter.interval_hours, settings.observations.folds
    if folds is None:
        known = [network.due(name, interval) & ~np.isnan(y) for name, y in network.values.items()]
        reporting = np.flatnonzero(np.any(known, axis=(0, 1)))
        if len(reporting) < 2:
            raise InputError("--cross-validate needs two stations with readings in the period.")
        order = cdist(points[reporting], spread_out(points[reporting], len(reporting))).argmin(
            axis=1
        )
        names = list(network.stations.index[reporting[np.argsort(order, kind="stable")]])
        count = len(names) if len(names) <= _ONE_AT_A_TIME else _FOLDS
        folds = [names[first::count] for first in range(count)]
    networks = [network.withholding(fold, "folds") for fold in folds]
    if (twice := np.sum([fold.withheld for fold in networks], axis=0) > 1).any():
        raise InputError(f"folds has the station {network.stations.index[twice.argmax()]!r} twice.")
    for fold in networks:
        fold.require_readings(interval, "Choose other folds under [observations].")
    return networks


def pooled(outcomes: Sequence[Outcome]) -> tuple[StationSeries, Scores | None, pd.DataFrame]:
    """One variable's folds side by side, the scores at their withheld stations, and their rows."""
    parts, baselines = [outcome.series() for outcome in outcomes], [o.baselines() for o in outcomes]
    series = StationSeries(
        parts[0].variable,
        parts[0].unit,
        [name for part in parts for name in part.stations],
        np.hstack([part.withheld for part in parts]),
        np.hstack([part.stamps for part in parts]),
        {name: np.hstack([part.values[name] for part in parts]) for name in parts[0].values},
        parts[0].least,
    )
    together = {name: np.hstack([own[name] for own in baselines]) for name in baselines[0]}
    tables = [
        part.table().assign(fold=number, **{k: v[part.stamps != ""] for k, v in own.items()})
        for number, (part, own) in enumerate(zip(parts, baselines, strict=True), 1)
    ]
    return series, station_scores(series, together)["withheld"], pd.concat(tables)
