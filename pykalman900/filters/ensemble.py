"""The ensemble Kalman filters."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.archive import Contents
from pykalman900._runtime.arrays import (
    Array,
    real_array,
    seed_value,
    state_array,
    whole_number,
)
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.ensembles import ensemble_array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.native import Call
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900._scheme import Scheme
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.errors import InputError
from pykalman900.filters import base
from pykalman900.filters.base import Filter
from pykalman900.filters.rrsqrtkf import note_cut_to_modes, padded_modes, reduce_root, square
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.inflation import InflationLike
from pykalman900.localization import Localization
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows
from pykalman900.quality import Innovations, mark_unused

# How many analyses' sampling error a filter's estimate holds, as linear twins show. It is more
# where the members cannot span the errors, since what is lost there is hardly ever restored.
_OWN_MEMORY, _UNSPANNED_MEMORY = 1.4, 6


class ENKF(Filter):
    """The ensemble Kalman filter with perturbed observations, Torres (2010) eq. 46-53.

    Give ``state``, ``covariance`` and ``members`` to have an ensemble drawn, or your own
    ``ensemble`` of shape ``(members, *shape)``. The same ``seed`` gives the same run.

    Parameters
    ----------
    inflation
        A factor on the forecast anomalies before each analysis, an ``RTPS`` or an
        ``AdaptiveInflation``. Where nothing is observed it at most doubles the spread, in all.
    rotate
        Mixes the members at random after each analysis, keeping their mean and covariance.
    minimum
        A number, or one for each variable, that no member falls below. The mean is kept.
    """

    _name = _method = "enkf"
    _family = "ensemble"
    _tall_carried: tuple[str, ...] = ("inflation",)
    _array_names = ("ensemble",)
    _column_name = "member"
    _may_drop = True

    def __init__(
        self,
        model: Model,
        observations: Observations,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        members: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        inflation: InflationLike = 1.0,
        localization: Localization | None = None,
        rotate: bool = False,
        minimum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        with (communicator := communicator_of(comm, split)).together():
            self._seed, self._seed_given = seed_value(seed), seed is not None
            communicator.require_same(
                {"seed": seed, "whether ensemble is given": ensemble is not None}
            )
            self._seed = communicator.broadcast(self._seed)
            self._scheme = Scheme(self._method, inflation, rotate)
            self._inflating = self._scheme  # a window method goes on with a plain one
            self._independent = 0  # variables with an error of their own
            self._has_noise = False
            if ensemble is None:
                if state is None or covariance is None or members is None:
                    raise InputError(
                        "an ensemble filter needs state, covariance and members, or an ensemble."
                    )
                mean = state_array(state)
                super().__init__(
                    model, observations, Rows(communicator, mean.shape, mean.dtype, split)
                )
                first = self._drawn(mean, covariance, whole_number(members, "members", 2))
            elif state is not None or covariance is not None:
                raise InputError("give either ensemble, or state and covariance, but not both.")
            else:
                first = ensemble_array(ensemble, copy=communicator.size == 1 or split)
                if members not in (None, len(first)):
                    raise InputError(f"members is {members!r}, but ensemble has {len(first)}.")
                super().__init__(
                    model, observations, Rows(communicator, first.shape[1:], first.dtype, split)
                )
                first = self._rows.own(first.reshape(len(first), -1))
            self._first_size = self._modes = len(first)
            self._weights: Array = np.empty(0, self._dtype)
            self._scheme.localize(localization, self._rows)
            self._minimum = self._own_minimum(minimum)
            self._configure()
            self._begin(Snapshot((first,)))

    def _configure(self) -> None:
        """Check a subclass's own settings, once the ensemble's size is known."""

    def _own_minimum(self, minimum: ArrayLike | None) -> Array | None:
        self._communicator.require_same({"whether there is a minimum": minimum is not None})
        if minimum is None:
            return None
        least = real_array(minimum, "minimum")
        if least.shape not in ((), self._shape) or not (least < np.inf).all():
            raise InputError(
                f"minimum must be a number, or numbers of shape {self._shape}, with -inf for none."
            )
        return self._rows.own(np.full(self._shape, least, self._dtype).ravel())

    def _first_carried(self) -> dict[str, Array]:
        """For inflation, the history of fortran/analysis/inflation.f90."""
        return {"inflation": np.ones((2, self._rows.count))} if self._scheme.factor > 1 else {}

    def _after_change(self) -> None:
        if self._minimum is not None:
            now, own = self._now, self._core.bound(self._members(), self._minimum)
            lifted = self._rows.summed(own.astype(np.int64))
            raised = now.carried.get("raised", 0) + lifted
            self._snapshot = replace(now, carried={**now.carried, "raised": raised})
            self._watch.note_bound(lifted[0] / (self._n * len(self._members())))

    @property
    def raised(self) -> tuple[int, int]:
        """How many values ``minimum`` has lifted so far, and how many means it could not keep."""
        values, means = self._now.carried.get("raised", (0, 0))
        return int(values), int(means)

    @property
    def inflation(self) -> Array:
        """The factor in use for each variable."""
        if not self._scheme.adaptation:
            return np.full(self._shape, self._scheme.factor)
        return self._rows.shown(self._now.carried["inflation"][1].copy())

    def _drawn(self, mean: Array, covariance: CovarianceLike, size: int) -> Array:
        rows, subject = self._rows, f"an ensemble of {self._n:,} states"
        self._communicator.require_same({"members": size})
        require_memory(
            rows.bytes_here(size), subject, f"its {size:,} members", "Use fewer members."
        )
        prior, state = self._prior(covariance), rows.own(mean.ravel())
        members = np.empty((size, rows.count), self._dtype)
        self._independent = sum(self._communicator.allgather(prior.independent))
        self._communicator.run(
            self._core.draw, state, prior.variances, prior.root, self._seed, members
        )
        return members

    @property
    def seed(self) -> int:
        """The seed in use. If none was given, pass this one to repeat the run."""
        return self._seed

    @property
    def ensemble(self) -> Array:
        """A copy of the members, ``(members, *shape)``."""
        members = self._rows.shown(self._members())
        return members.copy() if np.may_share_memory(members, self._members()) else members

    def _identity(self) -> dict[str, Any]:
        seed = {"seed": self._seed} if self._seed_given else {}
        return super()._identity() | {"members": self._first_size} | seed

    def _checkpoint(self) -> tuple[dict[str, Any], Contents]:
        header, arrays = super()._checkpoint()
        return header | {"seed": self._seed}, arrays

    def _restore(self, path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        super()._restore(path, header, arrays)
        self._seed = header["seed"]

    def _members(self) -> Array:
        return self._now.arrays[0]

    def _scaled_anomalies(self) -> Array:
        members = self._members()
        anomalies: Array = members - self._own_moments()[0]
        anomalies /= math.sqrt(len(members) - 1)
        return anomalies

    def _settings(self, batch: Batch | None) -> tuple[Any, ...]:
        now, size = self._now, len(self._members())
        if batch is None:
            # The predictor makes up for the reduction of a step on which correct() was not called.
            settled = now.corrected or now.step == 0
            return self._seed, size if settled else self._modes, self._weights
        scheme = self._scheme.arguments(self._scheme.sites(now.step, batch.count, batch.present))
        return self._seed, self._modes, self._weights, *scheme, self._past(), self._history()

    def _history(self) -> Array:
        """The array in which an analysis keeps account of inflation, or an empty one."""
        return self._now.carried["inflation"] if self._scheme.factor > 1 else np.empty((2, 0))

    def _own_factors(self) -> Array | float:
        """The factors that the last analysis put on this rank's forecast anomalies."""
        return self._now.carried["inflation"][1] if self._scheme.adaptation else self._scheme.factor

    def _review_prediction(self, call: Call, noise: StateCovariance) -> None:
        independent = sum(self._communicator.allgather(noise.independent))
        self._independent = max(self._independent, independent)
        self._has_noise |= bool(independent or len(noise.root))

    def _spans_all(self) -> bool:
        return self._scheme.is_local or 2 * self._independent < len(self._members())

    def _chance_loss_in_estimate(self, each: float, factor: float) -> float:
        """What adds up in one estimate, if each analysis takes that share of a variance by chance.

        An inflation ``factor`` must give back twice the share, which is also added as error.
        """
        spans_all = self._spans_all()
        if spans_all and not self._has_noise and self._method != "enkf":
            return 0  # after the first draw nothing is random
        left = max(each * (1 - self._inflating.relaxation) - (1 - factor**-2) / 2, 0)
        # With no model error, inflation soon makes up for what the first members did not span.
        recovers = spans_all or (self._inflating.inflates and not self._has_noise)
        own = _OWN_MEMORY if recovers else _UNSPANNED_MEMORY
        later = self._steps_smoothed() * self._watch.analyses / max(self.step, 1)
        return own * left + later * each

    def _usual_factor(self) -> float:
        """The inflation factor, or the mean of the adaptive ones over all ranks."""
        if not self._scheme.adaptation:
            return self._inflating.factor
        own = float(np.sum(self._own_factors()))
        return float(sum(self._communicator.allgather(own))) / self._n

    def _steps_smoothed(self) -> float:
        """The later steps whose analyses also reach an estimate."""
        return 0

    def _review_analysis(self, call: Call, batch: Batch) -> None:
        tally = call.tally
        if tally.unreached:
            self._watch.note_unreached(tally, batch.present)
        too_sure = "Raise the errors, the inflation or members, or set a localization."
        too_unsure = "Lower the inflation." if self._inflating.inflates else None
        self._watch.note_innovations(tally, too_sure, too_unsure)
        in_estimate = partial(self._chance_loss_in_estimate, factor=max(self._usual_factor(), 1))
        self._watch.note_chance_correlations(
            tally, len(self._members()), in_estimate, not self._spans_all()
        )

    def _can_stretch(self) -> bool:
        plain = self._minimum is None and not self._scheme.has_moving_sites
        return plain and type(self) in (ENKF, ETKF, DEnKF)

    def _stretch_settings(self, batch: Batch) -> tuple[Any, ...]:
        seed, _, _, *scheme = self._settings(batch)
        return seed, *scheme

    def _past(self) -> Array:
        """Earlier ensembles that the analysis updates too."""
        return np.empty((0, *self._members().shape), self._dtype)

    def _observed(self, batch: Batch) -> tuple[Array, Array]:
        seen = np.empty((len(self._members()), len(batch.y)), self._dtype)
        self._observe(batch, seen)
        mean = seen.mean(axis=0, dtype=float)
        return mean, (seen - mean) / math.sqrt(len(seen) - 1)

    def _inflation_at(self, batch: Batch) -> Array | float:
        if not self._scheme.adaptation:
            return self._scheme.factor
        factors = self._now.carried["inflation"][1]
        if not self._scheme.is_local:
            return max(self._communicator.allgather(float(factors.max(initial=1))))
        nearest = self._scheme.nearest(self.step, batch.count, self._rows)[batch.present]
        variables, places = np.unique(nearest.clip(0), return_inverse=True)
        return np.where(nearest < 0, 1.0, self._rows.picked(factors, variables)[places])

    def _mark_unused(self, seen: Innovations, batch: Batch) -> None:
        super()._mark_unused(seen, batch)
        if self._scheme.is_local:
            nearest = self._scheme.nearest(self.step, batch.count, self._rows)[batch.present]
            reason = "no variable lies within the localization's radius"
            mark_unused(seen, batch.present[nearest < 0], reason)

    def _share_above(self, threshold: Array) -> Array:
        own = self._rows.own(np.broadcast_to(threshold, self._shape).ravel())
        counts = np.zeros(self._rows.count)
        for member in self._members():
            counts += member > own
        return self._rows.shown(counts / len(self._members()))

    def _prediction_arrays(self, noise: StateCovariance) -> tuple[Array, ...]:
        members = self._members()
        return (members if self._too_large_to_copy(len(members)) else members.copy(),)

    def _own_moments(self) -> tuple[Array, Array]:
        mean, variance = self._core.moments(self._members())
        return mean, variance

    def _covariance_of(self, indices: Array | None) -> Array:
        if indices is None:
            return square(self._rows, self._scaled_anomalies(), None)
        return np.atleast_2d(np.cov(self._rows.picked(self._members(), indices), rowvar=False))


class ETKF(ENKF):
    """The ensemble transform Kalman filter, with the symmetric square root.

    Its analysis has the Kalman mean and covariance exactly. With ``localization`` it is the LETKF.
    The arguments are those of the ENKF.
    """

    _name = _method = "etkf"


class DEnKF(ENKF):
    """The deterministic EnKF, which gives the anomalies half the gain and so keeps more spread.

    The arguments are those of the ENKF.
    """

    _name = _method = "denkf"

    def _review_analysis(self, call: Call, batch: Batch) -> None:
        super()._review_analysis(call, batch)
        self._watch.note_half_gain(call.tally)


class RRSQRTENKF(ENKF):
    """The reduced rank square root ensemble Kalman filter, Torres (2010) eq. 54-61.

    It is the ENKF, but after each step the members' anomalies are projected on their ``modes``
    leading modes. By default ``modes`` equals ``members``, and nothing is lost. ``weights`` are
    as in the RRSQRTKF.
    """

    _name = "rrsqrtenkf"

    def __init__(
        self,
        model: Model,
        observations: Observations,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        members: int | None = None,
        modes: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        inflation: InflationLike = 1.0,
        localization: Localization | None = None,
        rotate: bool = False,
        minimum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        self._given = modes, weights
        options: dict[str, Any] = {"members": members, "seed": seed, "ensemble": ensemble}
        options |= {"inflation": inflation, "localization": localization}
        options |= {"rotate": rotate, "minimum": minimum}
        super().__init__(model, observations, state, covariance, **options, comm=comm, split=split)

    def _configure(self) -> None:
        size, (modes, weights) = self._first_size, vars(self).pop("_given")
        self._modes = size if modes is None else whole_number(modes, "modes", 1)
        if self._modes > size:
            raise InputError(f"modes is {self._modes}, but {size} members hold at most {size}.")
        self._weights, self._checksum = self._rows.weights(weights)
        if weights is not None and not self._can_lose_modes():
            warn_no_effect("weights", f"{self._modes} modes hold all, so none is ranked")

    def _review_prediction(self, call: Call, noise: StateCovariance) -> None:
        super()._review_prediction(call, noise)
        if self._can_lose_modes():
            self._watch.model_error += self._rows.total_variance(noise, self._weights)
            self._note_reduction(call)

    def _review_analysis(self, call: Call, batch: Batch) -> None:
        self._note_reduction(call)
        super()._review_analysis(call, batch)

    def _can_lose_modes(self) -> bool:
        return self._modes < min(self._n, self._first_size - 1)

    def _note_reduction(self, call: Call) -> None:
        dropped = call.tally.dropped / (len(self._members()) - 1)
        note_cut_to_modes(self, call.kept, dropped, call.tally.worst_loss, "Raise modes.")

    @property
    def sqrt_covariance(self) -> Array:
        """The ensemble's modes, ``(modes, *shape)``. Before a reduction, one for each member."""
        root = self._scaled_anomalies()
        if self._now.corrected and self._modes < len(root):
            root = root[
                : reduce_root(self._rows, root, len(root), self._modes, self._weights).count
            ]
        return padded_modes(self._rows, root, self._modes)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | base.reduction_identity(self._modes, self._checksum)
