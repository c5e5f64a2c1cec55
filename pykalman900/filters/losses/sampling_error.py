"""How much of an ensemble's variance is lost to chance correlations, as its analyses add up."""

from dataclasses import dataclass

from pykalman900._runtime.options import AnalysisOptions

# How many analyses' sampling error a filter's estimate holds, as linear twins show. It is more
# where the members cannot span the errors, since what is lost there is hardly ever restored.
_OWN_MEMORY = 1.4
_UNSPANNED_MEMORY = 6


@dataclass(frozen=True)
class SamplingError:
    """What decides how long one analysis's loss lasts."""

    options: AnalysisOptions
    factor: float  # the usual inflation, of at least 1
    spans_all: bool  # whether the members can span all errors
    has_noise: bool  # whether the model adds an error
    perturbs: bool  # whether the observations are perturbed
    later_analyses: float  # those of later steps that also reach an estimate

    def in_estimate(self, each: float) -> float:
        """Return what adds up in one estimate, if each analysis takes that share of a variance.

        Inflation must give back twice the share, which is also added as error.
        """
        if self.spans_all and not self.has_noise and not self.perturbs:
            return 0  # after the first draw nothing is random
        restored = (1 - self.factor**-2) / 2
        left = max(each * (1 - self.options.relaxation) - restored, 0)
        # With no model error, inflation soon makes up for what the first members did not span.
        recovers = self.spans_all or (self.options.inflates and not self.has_noise)
        memory = _OWN_MEMORY if recovers else _UNSPANNED_MEMORY
        return memory * left + self.later_analyses * each
