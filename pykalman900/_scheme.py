"""An ensemble analysis's settings, as fortran/analysis/scheme.f90 takes them."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykalman900._runtime.arrays import Array, finite_array
from pykalman900._runtime.options import AnalysisOptions
from pykalman900._runtime.warnings import as_flag
from pykalman900.errors import InputError
from pykalman900.inflation import RTPS, AdaptiveInflation
from pykalman900.localization import Localization
from pykalman900.methods import analysis_code
from pykalman900.parallel.rows import Rows


class Scheme:
    def __init__(self, method: str, inflation: Any, rotate: bool = False) -> None:
        self.method, self.factor, relaxation, self.adaptation = analysis_code(method), 1.0, 0.0, 0.0
        if isinstance(inflation, RTPS):
            relaxation = inflation.share
        elif isinstance(inflation, AdaptiveInflation):
            if inflation.deviation > 0 and inflation.largest > 1:
                self.factor, self.adaptation = inflation.largest, inflation.deviation
        else:
            factor = np.array(-1) if isinstance(inflation, str) else inflation
            factor = finite_array(factor, "inflation")
            if factor.ndim or factor <= 0:
                raise InputError(
                    "inflation must be a positive number, an RTPS or an AdaptiveInflation, not "
                    f"{inflation!r}."
                )
            self.factor = float(factor)
        self.numbers = [
            self.method,
            as_flag(rotate, "rotate"),
            self.factor,
            relaxation,
            self.adaptation,
            0,
            0,
            0,
        ]
        self._localization: Localization | None = None
        self._places: Array = np.empty((0, 0))
        self._period: Array = np.empty(0)
        self._nearest: tuple[int | None, Array] | None = None  # and its step, if the sites move

    def localize(self, localization: Any, rows: Rows) -> None:
        if localization is not None and not isinstance(localization, Localization):
            raise InputError(
                f"localization must be None or a Localization, not {type(localization).__name__}."
            )
        if localization is not None:
            places = localization._state(int(np.prod(rows.shape)))
            period = localization._periods(places.shape[1])
            if not localization._is_global:
                self._places = np.ascontiguousarray(rows.own(places.T).T)
                self._localization, self._period = localization, period
                self.numbers[5:] = localization._numbers()
        rows.communicator.require_same({"inflation, rotate and localization": self.numbers})

    def plain(self) -> "Scheme":
        """The same analysis, with no inflation and no rotation."""
        other = copy.copy(self)
        other.factor, other.numbers = 1.0, [self.method, 0, 1, 0, 0, *self.numbers[5:]]
        return other

    @property
    def is_plain(self) -> bool:
        return self.numbers[1:5] == [0, 1, 0, 0]

    @property
    def relaxation(self) -> float:
        return float(self.numbers[3])

    @property
    def inflates(self) -> bool:
        return self.factor > 1 or self.relaxation > 0

    @property
    def is_local(self) -> bool:
        return self._localization is not None

    @property
    def has_moving_sites(self) -> bool:
        return self._localization is not None and callable(self._localization._sites)

    def sites(self, step: int, p: int, present: NDArray[np.intp]) -> Array:
        """The positions of those of a step's ``p`` observations that are present."""
        if self._localization is None or not len(present):
            return np.empty((0, len(self._period)))
        return self._localization._observations(step, p, len(self._period))[present]

    def nearest(self, step: int, p: int, rows: Rows) -> Array:
        """For each of a step's ``p`` observations, the variable that weights it most, or -1."""
        key = step if self.has_moving_sites else None
        if self._nearest is None or self._nearest[0] != key:
            own, weights = rows.core.nearest(*self.arguments(self.sites(step, p, np.arange(p))))
            offers = rows.communicator.allgather((own + (rows.mine.start - 1), weights))
            variables, weights = map(np.array, zip(*offers, strict=True))
            best = variables[weights.argmax(axis=0), np.arange(p)]
            self._nearest = key, np.where(weights.max(axis=0) > 0, best, -1)
        return self._nearest[1]

    def arguments(self, sites: Array) -> tuple[Array, ...]:
        return AnalysisOptions(*self.numbers).buffer, self._places, sites, self._period
