"""The ways to give an ensemble back the spread that its small size loses."""

from dataclasses import dataclass
from typing import TypeAlias

from pykalman900._runtime.arrays import real_number


@dataclass(frozen=True)
class RTPS:
    """Relaxation to prior spread: each variable gets back a share of the spread that it has lost.

    After an analysis, the spread becomes ``(1 - share) * analysis + share * forecast``. So it acts
    only where observations have acted.

    Parameters
    ----------
    share : float
        From 0 to 1.

    References
    ----------
    Whitaker and Hamill (2012).

    Examples
    --------
    >>> ensemble = np.array([[-1.0], [0.0], [1.0]])
    >>> pk.analyse(ensemble, ensemble, [2.0], 1.0, inflation=pk.RTPS(1.0)).round(6)
    array([[0.],
           [1.],
           [2.]])
    """

    share: float

    def __post_init__(self) -> None:
        real_number(self.share, "RTPS's share", 0, 1)


@dataclass(frozen=True)
class AdaptiveInflation:
    """An inflation factor that is estimated from the innovations as the filter runs.

    Its square gets a scalar Kalman update at each analysis, from how far the innovations exceed
    their expected size. With localization, each position has its own factor.

    Parameters
    ----------
    deviation : float, default 0.04
        How much the square may be expected to change from one analysis to the next.
    largest : float, default 2
        The factor stays between 1 and this.

    References
    ----------
    Li, Kalnay and Miyoshi (2009) estimate it from the same relation.

    Examples
    --------
    The model misses a drift, so the factor grows:

    >>> problem = pk.Model(lambda l, x: x), pk.Observations(np.arange(8.0), error=1.0)
    >>> kf = pk.ETKF(*problem, ensemble=[[-1], [0], [1]], inflation=pk.AdaptiveInflation())
    >>> result = kf.run()
    >>> kf.inflation > 1
    array([ True])
    """

    deviation: float = 0.04
    largest: float = 2.0

    def __post_init__(self) -> None:
        real_number(self.deviation, "AdaptiveInflation's deviation", 0, 10)
        real_number(self.largest, "AdaptiveInflation's largest", 1, 100)


InflationLike: TypeAlias = float | RTPS | AdaptiveInflation
