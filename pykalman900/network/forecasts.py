"""When free forecasts start, and how far they go."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.diagnostics import probability_above
from pykalman900.errors import InputError
from pykalman900.network.network import Network

Value = TypeVar("Value")


@dataclass(frozen=True)
class ForecastPlan:
    """The checked [forecast] section."""

    rows: tuple[int, ...]  # of the analyses that they start from
    steps: int
    unit: str  # what a step is called, such as "hours"
    thresholds: Mapping[str, float]  # of the variables that have one

    def probability(self, variable: str, values: Array, spread: Array, error: Array) -> Array:
        """Return that of a reading above the threshold. With none, or no forecast, it is NaN."""
        threshold, whole = self.thresholds.get(variable, np.nan), np.hypot(spread, error)
        above = probability_above(threshold, values, whole)
        return np.where(np.isnan(threshold + whole), np.nan, above)


def plan_forecasts(
    network: Network,
    steps: int,
    unit: str,
    starts: Mapping[str, int],
    threshold: float | Mapping[str, float] | None,
) -> ForecastPlan:
    """Check the user's choices. ``starts`` has the row of each time that was given, if any."""
    of_each = [network.due[:, network.sites_of(name)].any(axis=1) for name in network.units]
    possible = np.flatnonzero(np.all(of_each, axis=0))
    if not len(possible):
        raise InputError("a forecast needs a time at which all variables have an analysis.")
    for given, row in starts.items():
        if row not in possible:
            nearest = possible[np.abs(possible - row).argmin()]
            raise InputError(
                f"start under [forecast] is {given}, which is not an analysis time. The nearest "
                f"is {network.stamps[nearest]}."
            )
    rows = tuple(sorted(set(starts.values()))) or (int(possible[-1]),)
    if rows[-1] + steps >= len(network.stamps):
        raise ValueError(f"the network must have rows for {steps} {unit} after its period")
    thresholds = by_variable(threshold, list(network.units), "threshold under [forecast]")
    return ForecastPlan(rows, steps, unit, thresholds)


def by_variable(
    given: Value | Mapping[str, Value] | None, variables: list[str], key: str
) -> dict[str, Value]:
    """Return the user's ``key``, which is one value for all or a table, for each variable."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(variables, given)
    known = {name.casefold(): name for name in variables}
    for name in given:
        if name.casefold() not in known:
            raise InputError(
                f"{key} has {name!r}, which is not one of variables: {', '.join(variables)}."
            )
    return {known[name.casefold()]: value for name, value in given.items()}
