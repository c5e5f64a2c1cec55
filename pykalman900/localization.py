"""Where variables and observations are, and how far an observation reaches."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array
from pykalman900._runtime.kernels import Kernels
from pykalman900._runtime.options import NO_POSITIONS, AnalysisOptions, Places, Positions
from pykalman900._runtime.reaches import Reaches, checked_radius, influence_weights
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.errors import InputError


@dataclass(frozen=True, eq=False)
class Geometry:
    """A localization that is checked against a state. A global analysis has no axes."""

    variables: Array  # their positions, (n, axes), and last the number of any group
    observations: Array | Callable[[int], ArrayLike]  # as the user gave them
    periods: Array  # (axes,), with 0 for an axis that does not wrap
    radius: float = 0.0
    vertical_radius: float = -1.0  # negative if there is no vertical axis
    great_circle: bool = False
    reaches: Reaches | None = None  # unless all observations are alike in that

    @property
    def is_local(self) -> bool:
        """Whether each position gets an analysis of its own."""
        return len(self.periods) > 0

    @property
    def has_moving_observations(self) -> bool:
        """Whether the observations' positions or reaches depend on the step."""
        own = vars(self.reaches).values() if self.reaches else ()
        return any(map(callable, (self.observations, *own)))

    def applied_to(self, options: AnalysisOptions) -> AnalysisOptions:
        """Return the options with these radii."""
        return replace(
            options,
            radius=self.radius,
            vertical_radius=self.vertical_radius,
            great_circle=self.great_circle,
        )

    @cached_property
    def _places(self) -> Places:
        """It takes longer to find them than to assimilate a few observations."""
        options = self.applied_to(AnalysisOptions(method=0))  # only the axes matter here
        return Kernels(np.float64).group_places(options, self.variables, self.periods)

    def positions(self, step: int, p: int, present: Array, given: Array | None = None) -> Positions:
        """Return the positions for those of a step's ``p`` observations that are present.

        Any ``given`` ones take the place of the localization's own.
        """
        if not self.is_local:
            return NO_POSITIONS
        axes = len(self.periods)
        if not len(present):
            further = 2 + len(self.reaches.groups) if self.reaches else 0
            return Positions(self._places, np.empty((0, axes + further)), self.periods)
        sites = self._sites(step, p, axes, given)
        if self.reaches:
            sites = np.hstack([sites, self.reaches.columns(step, p)])
        return Positions(self._places, sites[present], self.periods)

    def _sites(self, step: int, p: int, axes: int, own: Array | None) -> Array:
        given, name = self.observations, "observation_positions"
        if own is not None:
            given, name = _coordinates(own, "positions"), "positions"
        if callable(given):
            name = f"{name}({step})"
            given = _coordinates(given(step), name)
        if given.size != p * axes or (axes > 1 and given.shape[-1] != axes):
            raise InputError(
                f"{name} has shape {given.shape}, but there are {p:,} observations and the state's "
                f"positions have {axes} axes. Expected ({p}, {axes})."
            )
        sites = given.reshape(p, axes)
        if self.great_circle:
            check_latitudes(sites, name)
        return sites


GLOBAL = Geometry(np.empty((0, 0)), NO_POSITIONS.observations, NO_POSITIONS.periods)


class Localization:
    """Weights that fall from 1 to zero at ``radius``, so that observations act only nearby.

    Each position gets its own analysis, with the error variances divided by these weights. That
    removes the chance correlations which a small ensemble has over long distances.

    Parameters
    ----------
    state_positions : array_like
        ``(n,)``, ``(n, axes)`` or ``(*shape, axes)``. A NaN coordinate is near everything along
        its axis, which suits a global parameter or a field with no height.
    observation_positions : array_like or callable
        ``(p,)`` or ``(p, axes)``, missing observations included, or a function of the step.
    radius : float, array_like, mapping or callable
        The distance at which the weight reaches zero. It may be one for each observation, one for
        each name in ``observed_variables``, or a function of the step that returns any of these.
    period : float or sequence, optional
        The length of the horizontal axes, if they wrap around: one number, or one for each, with
        None for an axis that does not.
    vertical_radius : float, array_like, mapping or callable, optional
        Makes the last axis the vertical, with weights of its own that multiply the others.
    great_circle : bool, default False
        The horizontal axes are latitude and longitude in degrees, and ``radius`` is in km.
    state_variables : array_like, optional
        A name for each entry of the state, such as its species. An observation then changes only
        the entries with its own name, unless ``influence`` says otherwise.
    observed_variables : array_like or callable, optional
        A name for each observation, or a function of the step.
    influence : mapping, optional
        For an observed variable, the names that it may change, or a weight from 0 to 1 for each:
        ``{"NO2": {"NO2": 1, "O3": 0.5}}``.

    References
    ----------
    The weights are the fifth-order function of Gaspari and Cohn (1999). Hunt, Kostelich and
    Szunyogh (2007) describe the local analysis.

    Examples
    --------
    An observation at position 0 leaves the variables from position 2 on as they are:

    >>> ensemble = np.random.default_rng(0).normal(size=(10, 4))
    >>> near = pk.Localization([0, 1, 2, 3], [0], radius=2)
    >>> updated = pk.analyse(ensemble, ensemble[:, :1], [1.0], 0.1, localization=near)
    >>> (updated != ensemble).any(axis=0)
    array([ True,  True, False, False])
    """

    def __init__(
        self,
        state_positions: ArrayLike,
        observation_positions: ArrayLike | Callable[[int], ArrayLike],
        radius: ArrayLike | Mapping[Any, float] | Callable[[int], Any],
        *,
        period: Any = None,
        vertical_radius: ArrayLike | Mapping[Any, float] | Callable[[int], Any] | None = None,
        great_circle: bool = False,
        state_variables: ArrayLike | None = None,
        observed_variables: ArrayLike | Callable[[int], ArrayLike] | None = None,
        influence: Mapping[Any, Any] | None = None,
    ) -> None:
        self._places = _coordinates(state_positions, "state_positions")
        self._sites = (
            observation_positions
            if callable(observation_positions)
            else _coordinates(observation_positions, "observation_positions")
        )
        self._radius = checked_radius(radius, "radius")
        self._vertical = vertical_radius is not None
        self._vertical_radius = (
            checked_radius(vertical_radius, "vertical_radius") if self._vertical else -1.0
        )
        self._great_circle = as_flag(great_circle, "great_circle")
        if great_circle and period is not None:
            raise InputError("give period or great_circle, but not both: a sphere wraps by itself.")
        self._period = np.array(real_array(np.nan if period is None else period, "period"), float)
        if self._period.ndim > 1 or (self._period <= 0).any():
            raise InputError(f"period must be a positive length for each axis, not {period!r}.")
        self._groups: Array | None = None  # the number of each variable's, from 1
        self._reaches = self._own_reaches(state_variables, observed_variables, influence)
        self._checked: dict[int, Geometry] = {}  # by the size of the state

    def _own_reaches(self, state: Any, observed: Any, influence: Any) -> Reaches | None:
        radii = self._radius, self._vertical_radius
        if (state is None and influence is not None) or (state is not None and observed is None):
            raise InputError(
                "localization between variables needs both state_variables and observed_variables."
            )
        if state is None and not any(isinstance(own, dict) or callable(own) for own in radii):
            if observed is not None:
                warn_no_effect("observed_variables", "no radius or state variable has a name")
            if all(isinstance(own, float) for own in radii):
                return None
        names = []
        if state is not None:
            distinct, codes = np.unique(np.ravel(state), return_inverse=True)
            names, self._groups = distinct.tolist(), codes + 1
        observed = observed if observed is None or callable(observed) else np.array(observed)
        weights = influence_weights(influence, names)
        for name in weights or ():
            if not callable(observed) and name not in observed.ravel().tolist():
                warn_no_effect(f"influence[{name!r}]", "observed_variables has no such name")
        return Reaches(*radii, observed, names, weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_checked"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_groups": None, "_reaches": None} | state)  # which 0.2.0 did not store
        self._checked = {}

    def __repr__(self) -> str:
        return short_repr(
            self,
            state_positions=self._places,
            observation_positions=self._sites,
            radius=self._radius,
            period=None if np.isnan(self._period).all() else self._period.tolist(),
            vertical_radius=self._vertical_radius if self._vertical else None,
            great_circle=self._great_circle,
        )

    def for_state(self, n: int) -> Geometry:
        """Check the positions against a state. Each analysis or filter asks for this.

        Parameters
        ----------
        n : int
            The number of the state's variables.

        Returns
        -------
        Geometry
            The positions as ``(n, axes)``, with the periods and the radii.
        """
        if n not in self._checked:
            self._checked[n] = self._geometry(n)
        return self._checked[n]

    def _geometry(self, n: int) -> Geometry:
        variables = self._variables(n)
        periods = self._periods(variables.shape[1])
        if self._groups is not None:
            if len(self._groups) != n:
                raise InputError(
                    f"state_variables has {len(self._groups):,} names, but the state has {n:,} "
                    "variables."
                )
            variables = np.column_stack([variables, self._groups])
        # Where each observation has its own radii, these two say only whether there is a vertical.
        radius, vertical = (
            own if isinstance(own, float) else math.inf
            for own in (self._radius, self._vertical_radius)
        )
        if self._reaches is None and radius == math.inf and vertical in (-1, math.inf):
            return GLOBAL
        return Geometry(
            variables, self._sites, periods, radius, vertical, self._great_circle, self._reaches
        )

    def _variables(self, n: int) -> Array:
        given = self._places
        axes = 1 if given.size == n else given.shape[-1]
        if given.size != n * axes or (given.ndim == 1 and axes > 1):
            raise InputError(
                f"state_positions has shape {given.shape}, but the state has {n:,} variables. "
                f"Expected ({n},) or ({n}, axes)."
            )
        horizontal = axes - self._vertical
        if horizontal < 1 or (self._great_circle and horizontal != 2):
            wanted = "latitude and longitude" if self._great_circle else "a horizontal axis"
            height = ", and then the height" if self._vertical else ""
            raise InputError(f"state_positions has {axes} axes, but needs {wanted}{height}.")
        positions = given.reshape(n, axes)
        if self._great_circle:
            check_latitudes(positions, "state_positions")
        return positions

    def _periods(self, axes: int) -> Array:
        horizontal = axes - self._vertical
        if self._period.shape not in ((), (horizontal,)):
            raise InputError(
                f"period has {len(self._period)} lengths, but the positions have {horizontal} "
                "horizontal axes."
            )
        periods = np.zeros(axes)
        periods[:horizontal] = np.nan_to_num(self._period, posinf=0)
        return periods


def geometry_of(localization: Any, n: int) -> Geometry:
    """Check the user's ``localization``, which may be None, against a state of ``n`` variables."""
    if localization is None:
        return GLOBAL
    if not isinstance(localization, Localization):
        raise InputError(
            f"localization must be None or a Localization, not {type(localization).__name__}."
        )
    return localization.for_state(n)


def check_latitudes(positions: Array, name: str) -> None:
    """Refuse positions whose first coordinate cannot be a latitude."""
    outside = np.abs(positions[:, 0]) > 90
    if outside.any():
        raise InputError(
            f"{name} has the latitude {positions[outside.argmax(), 0]:g}, outside -90..90. "
            "Are latitude and longitude swapped?"
        )


def _coordinates(value: Any, name: str) -> Array:
    positions = np.array(real_array(value, name), np.float64, order="C", ndmin=1)
    if np.isinf(positions).any():
        raise InputError(f"{name} must not be infinite. NaN is near everything.")
    return positions
