"""What a user can choose of an ensemble analysis, in the form that Fortran takes."""

from dataclasses import astuple, dataclass, fields, replace
from functools import cached_property

import numpy as np

from pykalman900._runtime.arrays import Array


@dataclass(frozen=True)
class AnalysisOptions:
    """The fields of analysis_options_type in fortran/analysis/options.f90, in its order."""

    method: int  # a code from the table of methods
    rotate: bool = False
    inflation: float = 1.0  # the factor on the anomalies, or the largest one if it adapts
    relaxation: float = 0.0  # the share of the lost spread that is given back
    adaptation: float = 0.0  # the standard deviation of the squared factor's change, each analysis
    radius: float = 0.0  # at which localization's weights reach zero
    vertical_radius: float = -1.0  # unless it is negative, the last axis is the vertical
    great_circle: bool = False

    @cached_property
    def buffer(self) -> Array:
        """The bytes of the Fortran type."""
        layout = [(field.name, "f8" if field.type is float else "i4") for field in fields(self)]
        return np.array([astuple(self)], np.dtype(layout, align=True)).view(np.int8)

    @property
    def inflates(self) -> bool:
        """Whether it widens the spread, before the update or after it."""
        return self.inflation > 1 or self.relaxation > 0

    def without_inflation_or_rotation(self) -> "AnalysisOptions":
        """Return the options of the bare update, with the same method and localization."""
        return replace(self, rotate=False, inflation=1.0, relaxation=0.0, adaptation=0.0)


@dataclass(frozen=True, eq=False)
class Places:
    """The distinct positions of a rank's variables. See fortran/analysis/places.f90."""

    points: Array  # a row for each
    rows: Array  # the variables, position by position, counted from 1
    starts: Array  # of each position among those, and the end of the last


@dataclass(frozen=True, eq=False)
class Positions:
    """Where the variables and the observations of one analysis lie. A global one has no axes.

    They may have further columns after the axes: see fortran/analysis/localization.f90.
    """

    variables: Places
    observations: Array  # (p, axes)
    periods: Array  # (axes,), with 0 for an axis that does not wrap


_NO_PLACES = Places(np.empty((0, 0)), np.empty(0, np.intc), np.ones(1, np.intc))
NO_POSITIONS = Positions(_NO_PLACES, np.empty((0, 0)), np.empty(0))
