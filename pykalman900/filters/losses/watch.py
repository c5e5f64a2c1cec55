"""Keeps account of what a filter loses as it runs, and warns once of each kind of loss.

A 90% interval covers 85% when its variance is about a quarter too small. The limits here follow
from that. docs/errors.md lists them.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import Tally
from pykalman900._runtime.warnings import are_collected, warn
from pykalman900.analysis import unreached_message
from pykalman900.errors import ApproximationWarning, IgnoredInputWarning
from pykalman900.filters.losses.sampling_error import SamplingError

_MOST_LOST_AT_ONCE = 0.1  # of the sum of all variances
_MOST_LOST_BY_ONE = 0.5  # of one variable's variance
_MOST_LOST_OF_MODEL_ERROR, _LEAST_LOST_IN_ALL = 0.2, 0.05
_MOST_LOST_BY_CHANCE = 0.07  # it counts twice, as variance lost and as error added
_MOST_DENKF_GAIN = 0.65  # where the DEnKF leaves 1.3 times the right variance
_MOST_LIFTED = 0.05  # of the members' values
_WIDEST_WRAPPING = 0.25  # a standard deviation over its period, where 5% lie past half a period
_LEAST_EFFECTIVE, _LEAST_USUALLY_EFFECTIVE = 1.5, 10  # particles: at one analysis, and of late
_MOST_SPREADS = 40_000  # from zero, where single precision rounds by 0.5% of the spread
_MEMORY, _LONG_MEMORY = 10, 40  # analyses, over which those three are averaged
_LEAST_ANALYSES, _LEAST_OBSERVATIONS = 10, 100  # to judge the innovations by
# Their mean square must differ from 1 by so many standard errors, and by so much. A spread that is
# too large shows only faintly in them, so less evidence will do.
_TOO_SURE, _TOO_UNSURE = (4.0, 0.15), (2.5, 0.05)


@dataclass
class Watch:
    """Its fields are plain numbers and text, since a checkpoint's header holds them."""

    findings: dict[str, str] = field(default_factory=dict)  # each warning so far, by topic
    model_error: float = 0.0  # weighted variance that predictions have added
    dropped: float = 0.0  # and that reductions have removed
    shares_dropped: float = 0.0  # the sum of each reduction's share
    lost_by_chance: float = 0.0  # share of an unobserved variable's variance, of late
    gain: float = 0.0  # of the DEnKF, of late
    lifted: float = 0.0  # share of the members' values, of late
    analyses: float = 0.0
    observations: float = 0.0
    misfit: float = 0.0
    misfit_squares: float = 0.0
    heaviness: float = 0.0  # one over the effective sample size, of late
    digits_step: int = -1  # the last at which the digits of single precision were checked

    def once(
        self, topic: str, message: str, category: type[Warning] = ApproximationWarning
    ) -> None:
        """Warn, unless there has been a warning on this topic. A command reads ``findings``."""
        if topic not in self.findings:
            self.findings[topic] = message
            if not are_collected():
                warn(message, category)

    def note_reduction(
        self, step: int, size: str, kept: float, dropped: float, worst_loss: float, advice: str
    ) -> None:
        """A rank reduction to ``size``, such as "40 modes", kept this share of the variance.

        ``dropped`` is the rest, in the unit of ``model_error``. ``worst_loss`` is the largest
        share that one variable lost of its own.
        """
        self.dropped += dropped
        self.shares_dropped += 1 - kept
        share_of_model_error = min(self.dropped / self.model_error, 1) if self.model_error else 0
        if (
            share_of_model_error > _MOST_LOST_OF_MODEL_ERROR
            and self.shares_dropped > _LEAST_LOST_IN_ALL
        ):
            loss = (
                f"Up to step {step}, the cut to {size} has dropped {share_of_model_error:.0%} as "
                "much variance as the model's error has added"
            )
        elif 1 - kept > _MOST_LOST_AT_ONCE:
            when = f"At step {step}," if step else "Of the initial covariance,"
            loss = f"{when} {size} hold only {kept:.2g} of the variance"
        elif worst_loss > _MOST_LOST_BY_ONE:
            loss = (
                f"At step {step}, the cut to {size} has dropped {worst_loss:.0%} of some "
                "variable's own variance, as happens to one in a smaller unit than the rest"
            )
        else:
            return
        self.once("reduction", f"{loss}. So the spread is too small. {advice}")

    def note_chance_correlations(
        self, shrinkages: list[list[float]], members: int, sampling: SamplingError
    ) -> None:
        """By chance, the members tie every variable to the observations, which takes variance.

        The first, large gains of a run are soon forgotten, if the members span all errors.
        """
        memory = _LONG_MEMORY if sampling.spans_all else _MEMORY
        highest_mean = its_share = 0.0
        for shrinkage, squares in shrinkages:
            share = min(2 * shrinkage - squares, 1)
            self.lost_by_chance = _recent_mean(self.lost_by_chance, share, memory)
            if self.lost_by_chance > highest_mean:
                highest_mean = self.lost_by_chance
                its_share = share
        if shrinkages and sampling.in_estimate(highest_mean) > _MOST_LOST_BY_CHANCE:
            self.once(
                "sampling",
                f"{members} members are too few for these observations. By chance correlations an "
                f"analysis takes {max(its_share, highest_mean):.0%} of every variable's "
                "variance, and adds as much error, so the spread becomes too small. Raise "
                "members, or set or narrow a localization. For a filter more inflation helps too, "
                "and for a smoother a shorter lag or window, or damping.",
            )

    def note_denkf_gain(self, shrinkages: list[list[float]]) -> None:
        """For a gain ``a``, the DEnKF leaves ``(1 - a / 2)^2`` of a variance, not ``1 - a``."""
        for shrinkage, squares in shrinkages:
            if shrinkage <= 0:
                continue
            gain = min(2 * squares / shrinkage, 1)
            self.gain = _recent_mean(self.gain, gain)
            if self.gain > _MOST_DENKF_GAIN:
                self.once(
                    "denkf",
                    f"The observations should remove {max(gain, self.gain):.0%} of the variance "
                    "that they see. The DEnKF removes at most 75%, and is close only for small "
                    "gains, so its spread is too large. Use the ETKF.",
                )

    def note_bound(self, share: float) -> None:
        """The bounds have moved this share of the members' values."""
        self.lifted = _recent_mean(self.lifted, share)
        if self.lifted > _MOST_LIFTED:
            self.once(
                "minimum",
                f"Of late, minimum or maximum has moved {self.lifted:.0%} of the members' values "
                "at a time. "
                "That narrows the spread near the bound, and the errors there are not Gaussian. "
                "Take intervals from the members, or estimate the variable's logarithm.",
            )

    def note_bounded_mean(self, share: float) -> None:
        """The bounds have moved this share of a mean's variables, and left the covariance."""
        self.lifted = _recent_mean(self.lifted, share)
        if self.lifted > _MOST_LIFTED:
            self.once(
                "minimum",
                "The mean keeps crossing minimum or maximum, and is moved back. The variance does "
                "not allow for that, and the errors near a bound are not Gaussian. For intervals "
                "there, use ParticleFilter, or estimate the variable's logarithm.",
            )

    def note_effective_size(self, step: int, effective: float, particles: int) -> None:
        """An analysis has left the weights so uneven that only so many particles count."""
        self.heaviness = _recent_mean(self.heaviness, 1 / effective)
        if effective < _LEAST_EFFECTIVE or self.heaviness > 1 / _LEAST_USUALLY_EFFECTIVE:
            self.once(
                "collapse",
                f"At step {step}, the weights have collapsed: the effective sample size is "
                f"{min(effective, 1 / self.heaviness):.1f} of {particles:,} particles. So the "
                "spread cannot be trusted, and the truth may be lost. Raise members or the errors, "
                "or use an ensemble Kalman filter, which can move its members.",
            )

    def note_wrapping(self, step: int, share: float) -> None:
        """The widest standard deviation of a variable that wraps is this share of its period."""
        if share > _WIDEST_WRAPPING:
            self.once(
                "wrapping",
                f"At step {step}, a variable that wraps has a standard deviation of {share:.0%} of "
                "its period. It may lie nearly anywhere, which a mean and a variance cannot say. "
                "Start it from a first reading, or use ParticleFilter.",
            )

    def note_innovations(self, tally: Tally, too_sure: str, too_unsure: str | None) -> None:
        """Compare the innovations with their expected size. The texts are advice for each case."""
        self.analyses += tally.analyses
        self.observations += tally.observations
        self.misfit += tally.misfit
        self.misfit_squares += tally.misfit_squares
        if self.analyses < _LEAST_ANALYSES or self.observations < _LEAST_OBSERVATIONS:
            return
        mean = self.misfit / self.analyses
        # The observations of one step err together, which only the steps' own scatter shows.
        scatter = (self.misfit_squares / self.analyses - mean**2) / self.analyses
        standard_error = math.sqrt(max(scatter, 2 / self.observations))
        advice = too_sure if mean > 1 else too_unsure
        standard_errors, least = _TOO_SURE if mean > 1 else _TOO_UNSURE
        if advice and abs(mean - 1) > max(standard_errors * standard_error, least):
            self.once(
                "innovations",
                f"In {self.analyses:,.0f} analyses, the observations have missed their forecast "
                f"by {math.sqrt(mean):.2f} times the expected size, so the spread is too "
                f"{'small' if mean > 1 else 'large'}. {advice}",
            )

    def note_digits(self, step: int, of_ranks: list[tuple[int, int, float, float]]) -> None:
        """Judge whether single precision will do, from each rank's ``digits_of``."""
        self.digits_step = step
        coarse, uncertain = (sum(int(rank[k]) for rank in of_ranks) for k in (0, 1))
        size, variance = (max(rank[k] for rank in of_ranks) for k in (2, 3))
        if 2 * coarse > uncertain:
            self.once(
                "digits",
                f"At step {step}, {coarse:,} variables lie over {_MOST_SPREADS:,} standard "
                "deviations from zero. Single precision rounds them by a noticeable part of their "
                "spread, so the estimate loses accuracy. Use float64, or subtract a reference "
                "value from the state.",
            )
        elif 0 < size < 1e-15 and variance < np.finfo(np.float32).tiny:
            self.once(
                "digits",
                f"At step {step}, the variances are below 1e-38, which single precision cannot "
                "hold, so the estimate is wrong. Use float64, or a smaller unit.",
            )

    def note_unreached(self, tally: Tally, present: Array) -> None:
        """``present`` maps the analysis's observations to the user's."""
        self.once("reach", unreached_message(tally, present), IgnoredInputWarning)


def digits_of(mean: Array, variance: Array) -> tuple[int, int, float, float]:
    """How many variables are too coarse in single precision, of how many with a spread.

    The largest size of a mean and the largest variance follow.
    """
    size, uncertain = np.abs(mean), variance > 0
    coarse = uncertain & (size / _MOST_SPREADS > np.sqrt(np.abs(variance)))
    largest = float(size.max(initial=0)), float(variance.max(initial=0))
    return int(coarse.sum()), int(uncertain.sum()), *largest


def _recent_mean(earlier: float, value: float, memory: int = _MEMORY) -> float:
    weight = 1 - 1 / memory
    return float(weight * earlier + (1 - weight) * value)


def tally_of(innovations: Array, expected_variances: Array) -> Tally:
    """That of an analysis which is made in Python. Fortran's is in analysis/scheme.f90."""
    expected = np.maximum(expected_variances, np.finfo(float).tiny)
    misfit = float(np.mean(np.minimum(innovations**2, 16 * expected) / expected))
    return Tally(analyses=1, observations=len(expected), misfit=misfit, misfit_squares=misfit**2)
