"""What a run gives back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.reprs import short_repr
from pykalman900.labels import Labels
from pykalman900.quality import Innovations

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Window:
    """How a variational method fared on one window.

    Parameters
    ----------
    start, end : int
        The window is the steps after ``start``, up to ``end``.
    iterations : int
        How many the minimization took.
    converged : bool
        Whether it met its tolerance. If not, the estimate is its best iterate.
    cost : float
        The cost at that iterate: half the sum of the squared, whitened misfits.
    adjoint : bool
        Whether the gradient came from an adjoint.

    Examples
    --------
    >>> problem = pk.Model(lambda l, x: x), pk.Observations([1.0] * 4, error=1), [0.0], 1.0
    >>> [(window.start, window.end) for window in pk.Var4D(*problem, window=2).run().windows]
    [(0, 2), (2, 4)]
    """

    start: int
    end: int
    iterations: int
    converged: bool
    cost: float
    adjoint: bool  # whether the gradient came from an adjoint


@dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """What ``DualENKF`` knows of one parameter. In a ``Result``, the steps are the first axis.

    Parameters
    ----------
    mean, spread : ndarray
        The members' mean and standard deviation.
    lower, upper : ndarray
        Their 90% interval.
    held : ndarray
        The steps so far at which its spread was kept from collapsing.

    Examples
    --------
    >>> problem = pk.Model(lambda l, x, given: x * given["a"]), pk.Observations({}, error=1), [1], 1
    >>> kf = pk.DualENKF(*problem, parameters={"a": pk.Parameter(0, 1)}, members=2000, seed=1)
    >>> found = kf.estimate().parameters["a"]
    >>> round(float(found.upper - found.lower), 1)
    0.9
    """

    mean: Array
    spread: Array
    lower: Array
    upper: Array
    held: Array  # the steps so far at which its spread was kept from collapsing

    def __repr__(self) -> str:
        return short_repr(self, mean=self.mean, spread=self.spread)


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The analysis at one step. Its arrays are its own, and have the state's shape.

    Parameters
    ----------
    step : int
        The step that it belongs to.
    mean, variance : ndarray
        The estimate, and the variance of its error.
    variance_kept : float
        The share of weighted variance that rank reduction has kept at this step.
    innovations : Innovations, optional
        What became of the step's observations, if that was recorded.
    filtered_mean, filtered_variance : ndarray, optional
        Of a smoother: the estimate without the later observations.
    window : Window, optional
        Of a variational method: the window that holds this step.
    parameters : mapping of str to ParameterEstimate, optional
        Of ``DualENKF``.
    log_likelihood : float, optional
        The log density of the step's observations under their forecast, if that was asked for.
    covariance : ndarray, optional
        That of the flattened state's error, ``(n, n)``, if it was asked for.
    effective_size : float, optional
        Of ``ParticleFilter``: how many particles of equal weight would tell as much.

    Examples
    --------
    >>> kf = pk.EKF(pk.Model(lambda l, x: x), pk.Observations([2.0], error=1), [0.0], 1.0)
    >>> next(kf.iterate())
    Estimate(step=1, mean=<1>, variance=<1>, variance_kept=1.0)
    """

    step: int
    mean: Array
    variance: Array
    variance_kept: float
    innovations: Innovations | None = None
    filtered_mean: Array | None = None  # of a smoother: without the later observations
    filtered_variance: Array | None = None
    window: Window | None = None
    parameters: Mapping[str, ParameterEstimate] | None = None
    log_likelihood: float | None = None
    covariance: Array | None = None
    effective_size: float | None = None

    def __repr__(self) -> str:
        return short_repr(self, **vars(self))


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The analyses of a run. Row ``k`` of each array belongs to step ``steps[k]``.

    Parameters
    ----------
    steps : ndarray
        The step of each row.
    mean, variance : ndarray
        The estimates, and the variances of their errors: ``(steps, *shape)``.
    variance_kept : ndarray
        The share of weighted variance that rank reduction has kept at each step.
    innovations : Innovations, optional
        What became of each observation, if that was recorded.
    probability : ndarray, optional
        Of a forecast: that of lying above its threshold.
    filtered_mean, filtered_variance : ndarray, optional
        Of a smoother: the estimates without the later observations.
    windows : tuple of Window
        Of a variational method: how each window fared.
    parameters : mapping of str to ParameterEstimate, optional
        Of ``DualENKF``.
    log_likelihood : float, optional
        With ``likelihood=True``: the log density of all observations that the run has assimilated,
        each under its forecast.
    step_log_likelihood : ndarray, optional
        The same for each step, and 0 for one with no observations.
    covariance : ndarray, optional
        With ``covariance=True``: that of the flattened state's error, ``(steps, n, n)``.
    effective_size : ndarray, optional
        Of ``ParticleFilter``: the effective sample size after each step's analysis.
    labels : Labels, optional
        The index, the names and the readings that ``to_pandas``, ``to_xarray`` and ``plot`` use.

    Examples
    --------
    >>> observations = pk.Observations([2.0, 4.0, 3.0], operator=[0], error=1)
    >>> pk.EKF(pk.Model(lambda l, x: x), observations, np.zeros(5), 1.0).run()
    Result(steps=<3>, mean=<3 x 5>, variance=<3 x 5>, variance_kept=<3>)
    """

    steps: Array
    mean: Array
    variance: Array
    variance_kept: Array
    innovations: Innovations | None = None
    probability: Array | None = None  # of a forecast, to lie above its threshold
    filtered_mean: Array | None = None  # of a smoother: without the later observations
    filtered_variance: Array | None = None
    windows: tuple[Window, ...] = ()
    parameters: Mapping[str, ParameterEstimate] | None = None
    log_likelihood: float | None = None
    step_log_likelihood: Array | None = None
    covariance: Array | None = None
    effective_size: Array | None = None
    labels: Labels | None = None

    def __repr__(self) -> str:
        fields = vars(self) | {"windows": len(self.windows) or None, "labels": None}
        return short_repr(self, **fields)

    def to_pandas(self) -> pandas.DataFrame:
        """Return the result as a table, with the index of the observations or else the steps.

        Returns
        -------
        pandas.DataFrame
            Its columns have two levels: a quantity, and then the name of a variable or of an
            observation. The quantities are ``mean``, ``variance``, the 90% band from ``lower`` to
            ``upper``, ``observed``, and whatever else the run has kept.
        """
        from pykalman900.filters.tables import as_frame

        return as_frame(self)

    def to_xarray(
        self, dims: Sequence[str] | None = None, *, labelled: bool = False
    ) -> xarray.Dataset:
        """Return the result with labels.

        Parameters
        ----------
        dims : sequence of str, optional
            The names of the state's axes.
        labelled : bool, default False
            Name the dimensions after the index of the observations and the axes of the state.

        Returns
        -------
        xarray.Dataset
            With the coordinate ``step``. Any labels of the inputs are coordinates too.
        """
        from pykalman900.filters.tables import as_dataset

        dataset: xarray.Dataset = as_dataset(self, dims, labelled)
        return dataset

    def plot(self, variables: Any = None, *, axes: Any = None) -> Figure:
        """Draw each variable's estimate over time, with its 90% band and its readings.

        An observation that is no variable as it is gets a panel of its own. That has the estimate
        too if the run has kept its innovations.

        Parameters
        ----------
        variables : str, int or sequence of those, optional
            Names, or places in the flattened state. By default all, in up to 12 panels.
        axes : matplotlib.axes.Axes or sequence of those, optional
            One for each variable. By default, those of a new figure of pyplot's.

        Returns
        -------
        matplotlib.figure.Figure
            Show it with ``plt.show()``, or save it with its ``savefig``.
        """
        drawing = import_module("pykalman900.plots.estimates")  # which stands above the filters
        figure: Figure = drawing.draw_result(self, variables, axes)
        return figure
