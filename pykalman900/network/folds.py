"""The folds of a cross-validation, in which every station is withheld in turn."""

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900.builders import spread_out
from pykalman900.errors import InputError
from pykalman900.network.network import Network, NetworkType

_ONE_AT_A_TIME = 8  # up to so many stations
_FOLDS = 4  # for more


def folded(network: NetworkType, folds: list[list[str]] | None) -> list[NetworkType]:
    """Return the network once for each fold, with that fold's stations withheld."""
    networks = [network.withholding(fold, "folds") for fold in folds or _usual_folds(network)]
    twice = np.sum([fold.withheld for fold in networks], axis=0) > 1
    if twice.any():
        raise InputError(f"folds has the station {network.site_stations[twice.argmax()]!r} twice.")
    for fold in networks:
        fold.require_readings("Choose other folds under [observations].")
    return networks


def _usual_folds(network: Network) -> list[list[str]]:
    """If the stations have positions, those of one fold lie far apart."""
    reports = (network.due & ~np.isnan(network.values())).any(axis=0)
    reporting = set(network.site_stations[reports])
    names = [name for name in network.station_names if name in reporting]
    if len(names) < 2:
        raise InputError("--cross-validate needs two stations with readings in the period.")
    if network.positions is not None:
        position_of = dict(zip(network.site_stations, network.positions, strict=True))
        points = np.array([position_of[name] for name in names])
        turns = cdist(points, spread_out(points, len(points))).argmin(axis=1)
        names = [names[index] for index in np.argsort(turns, kind="stable")]
    count = len(names) if len(names) <= _ONE_AT_A_TIME else _FOLDS
    return [names[first::count] for first in range(count)]
