"""Readings at fixed sites on one clock: what every kind of experiment assimilates."""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.io.text import name_key
from pykalman900.network.screening import describe

NetworkType = TypeVar("NetworkType", bound="Network")
# Given a variable, its readings and which of its sites are in use: where the gross errors are.
Screen = Callable[[str, Array, Array], Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class Network:
    """A site is one variable at one station. Tables are (rows, sites), with NaN for gaps.

    The period is the rows from ``first`` to before ``end``, and the model's step 1 ends in row
    ``first``. Earlier rows serve a first guess and the baselines, and later ones a forecast.
    """

    site_stations: Array  # each site's names
    site_variables: Array
    units: dict[str, str]  # of each variable, in the order of the outputs
    stamps: Array  # each row's time, as it is written
    first: int
    end: int
    as_read: Array  # with the gross errors too
    set_aside: Array  # where those are
    withheld: Array  # for each site
    due: Array  # where a site has an analysis, whether it has a reading there or not
    spans: Array  # for each site, the rows that a reading is the mean of. It stands in the last.
    interval: int = 1  # rows between analyses, for a span of 1
    # (sites, axes). Stations that are closer than one unit count as being in the same place.
    positions: Array | None = None
    screen: Screen | None = None
    least: float = -np.inf  # that the variables can be
    spin_up: int = 0  # rows at the period's start that are not scored
    aliases: dict[str, str] = field(default_factory=dict)  # from a user's name to the station's
    absent: tuple[str, ...] = ()  # stations that exist but have no site, and so need no withholding

    @property
    def steps(self) -> int:
        """The length of the period."""
        return self.end - self.first

    def row_of(self, step: int) -> int:
        """Return the row in which a step of the model ends."""
        return self.first - 1 + step

    @property
    def analysis_rows(self) -> Array:
        """The rows in which any site has an analysis."""
        return np.flatnonzero(self.due.any(axis=1))

    @property
    def station_names(self) -> list[str]:
        """Each station once, in the order of the sites."""
        return list(dict.fromkeys(self.site_stations))

    @property
    def withheld_names(self) -> list[str]:
        """The same, of the withheld stations."""
        return list(dict.fromkeys(self.site_stations[self.withheld]))

    def sites_of(self, variable: str) -> Array:
        """Return the columns of one variable."""
        return np.flatnonzero(self.site_variables == variable)

    def values(self, variable: str | None = None) -> Array:
        """Return the readings less their gross errors, of one variable or of all."""
        sites = slice(None) if variable is None else self.sites_of(variable)
        return np.where(self.set_aside[:, sites], np.nan, self.as_read[:, sites])

    def usable(self, variable: str | None = None) -> Array:
        """Return those with the withheld ones blanked too: all that may reach the analysis."""
        withheld = self.withheld if variable is None else self.withheld[self.sites_of(variable)]
        return np.where(withheld, np.nan, self.values(variable))

    def measured_to(self, row: int) -> list[Array]:
        """Return all that has been measured up to this row."""
        return [self.as_read[: row + 1]]

    def of_variables(self: NetworkType, variables: Sequence[str]) -> NetworkType:
        """Return the sites of some variables, one variable after another."""
        sites = np.concatenate([self.sites_of(name) for name in variables])
        return replace(
            self,
            site_stations=self.site_stations[sites],
            site_variables=self.site_variables[sites],
            units={name: self.units[name] for name in variables},
            as_read=self.as_read[:, sites],
            set_aside=self.set_aside[:, sites],
            withheld=self.withheld[sites],
            due=self.due[:, sites],
            spans=self.spans[sites],
            positions=None if self.positions is None else self.positions[sites],
        )

    def withholding(self: NetworkType, names: Sequence[str], key: str = "withhold") -> NetworkType:
        """Return the network with only these stations withheld, and screened for that."""
        own_names = [self.aliases.get(name, name) for name in names]
        known = [*self.site_stations, *self.absent]
        withheld = named_among(own_names, known, key)[: len(self.site_stations)]
        set_aside = np.zeros(self.as_read.shape, bool)
        if self.screen is not None:
            for variable in self.units:
                sites = self.sites_of(variable)
                set_aside[:, sites] = self.screen(
                    variable, self.as_read[:, sites], ~withheld[sites]
                )
        return replace(self, withheld=withheld, set_aside=set_aside)

    def warn_of_gross_errors(self, times: Sequence[str] | None = None) -> None:
        """Name the first of each variable. ``times`` says what to call each row."""
        for variable in self.units:
            sites = self.sites_of(variable)
            gross, values = self.set_aside[:, sites], self.as_read[:, sites]
            if gross.any():
                stations, labels = list(self.site_stations[sites]), times or list(self.stamps)
                warn(describe(variable, gross, values, stations, labels), IgnoredInputWarning)

    def require_readings(self, advice: str) -> None:
        """Refuse a network that leaves the filter nothing to assimilate."""
        if np.isnan(self.usable()[self.due]).all():
            raise InputError(f"no station in use has a reading in the period. {advice}")


def every_row(as_read: Array, first: int, end: int) -> dict[str, Any]:
    """Return the fields of a network with an analysis in every row, and nothing withheld yet."""
    due = np.zeros(as_read.shape, bool)
    due[first:end] = True
    sites = as_read.shape[1]
    return {
        "as_read": as_read,
        "first": first,
        "end": end,
        "due": due,
        "spans": np.ones(sites, int),
        "withheld": np.zeros(sites, bool),
        "set_aside": np.zeros(as_read.shape, bool),
    }


def each_at_every_station(variables: Sequence[str], stations: Sequence[str]) -> dict[str, Any]:
    """Return the fields that name the sites, where all variables have the same stations."""
    return {
        "site_stations": np.tile(np.array(stations, object), len(variables)),
        "site_variables": np.repeat(np.array(variables, object), len(stations)),
    }


def named_among(names: Sequence[str], stations: Sequence[str] | Array, key: str) -> Array:
    """Return which stations the user's ``key`` names. Refuse a name that is none of them."""
    keys = [name_key(station) for station in stations]
    for name in names:
        if name_key(name) not in keys:
            raise InputError(f"{key}: there is no station {name!r}.{suggestion(name, stations)}")
    wanted = {name_key(name) for name in names}
    return np.array([own in wanted for own in keys], bool)


def suggestion(name: str, stations: Sequence[str] | Array) -> str:
    """Return a sentence that offers a station with this word in its name, or a close name."""
    containing = [own for own in stations if name.casefold() in own.casefold().split()]
    close = containing or difflib.get_close_matches(name, list(stations), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
