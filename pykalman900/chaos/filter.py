"""A filter whose uncertainty is a polynomial chaos."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, state_array, whole_number
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900._runtime.kernels import EnsembleAnalysis, Reduction
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.native import Call
from pykalman900._runtime.options import NO_POSITIONS
from pykalman900.analysis import analysis_options
from pykalman900.chaos.expansion import Expansion, basis, quadrature
from pykalman900.chaos.families import Hermite
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.errors import InputError
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.base import Filter
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.labels import axes_of
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows

_MOST_VARIANCES, _MOST_INPUTS = 2000, 12


@with_shared_arguments
class ChaosFilter(Filter):
    """A filter for any model with few uncertain inputs. The state is a Hermite expansion in those.

    The model runs at ``(degree + 1) ** inputs`` quadrature nodes a step, and there is no sampling
    error. Each analysis is the ETKF's, on an ensemble that has the expansion's exact moments.

    A model error brings new inputs, so each step with one starts afresh from the leading modes of
    the sum.

    Parameters
    ----------
    degree : int, default 2
        The highest total degree of the polynomials.
    inputs : int, optional
        How many of the leading modes of ``covariance`` are the inputs. By default all, up to 12.

    References
    ----------
    Sanchez et al. (2015), and Xiu and Karniadakis (2002) for the expansion.

    Examples
    --------
    The square of a standard normal number has a mean of 1 and a variance of 2:

    >>> square, nothing = pk.Model(lambda l, x: x**2), pk.Observations({}, error=1)
    >>> kf = pk.chaos.ChaosFilter(square, nothing, [0.0], 1.0)
    >>> kf.predict()
    >>> kf.mean.round(6), kf.variance.round(6)
    (array([1.]), array([2.]))
    """

    _name = "chaos"
    _array_names = ("coefficients",)

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike,
        covariance: CovarianceLike,
        *,
        degree: int = 2,
        inputs: int | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        communicator = communicator_of(comm, split)
        with communicator.together():
            mean = state_array(state)
            super().__init__(
                model,
                observations,
                Rows(communicator, mean.shape, mean.dtype, split, axes_of(state)),
            )
            root = self._root_of(self._prior(covariance))
            self._degree = whole_number(degree, "degree", 1, 20)
            wanted = max(1, min(len(root), self._n)) if self._hooks.error is None else self._n
            if inputs is None and wanted > _MOST_INPUTS:
                raise InputError(
                    f"there are {wanted:,} uncertain inputs. Say with inputs how many leading "
                    "ones to keep."
                )
            self._families = [Hermite()] * whole_number(inputs or wanted, "inputs", 1, _MOST_INPUTS)
            nodes, weights = quadrature(self._families, degree + 1)
            require_memory(
                self._rows.bytes_here(len(nodes)),
                "the expansion",
                "its nodes",
                "Lower degree or inputs.",
            )
            terms = basis(self._families, degree, nodes)
            self._to_nodes, self._to_terms = terms, terms.T * weights
            coefficients, reduction = self._linear(self._rows.own(mean.ravel()), root)
            self._begin(Snapshot((coefficients,), kept=reduction.kept))
            self._note_reduction(reduction, dropped=0.0)

    def _root_of(self, covariance: StateCovariance) -> Array:
        if not any(self._communicator.allgather(covariance.variances.size)):
            return covariance.root
        variances = self._rows.whole(covariance.variances)
        uncertain = np.count_nonzero(variances)
        if uncertain > _MOST_VARIANCES:
            raise InputError(f"{uncertain:,} variances are too many inputs. Give a SquareRoot.")
        return self._rows.diagonal_root(np.sqrt(variances))

    def _linear(self, mean: Array, root: Array) -> tuple[Array, Call]:
        """The expansion of a Gaussian with the leading modes of this root, and their reduction."""
        root = np.array(root, self._dtype, order="C")
        to_inputs = Reduction(len(self._families), np.empty(0, self._dtype))
        call = self._kernels.reduce(root, len(root), to_inputs)
        coefficients = np.zeros((len(self._to_terms), len(mean)), self._dtype)
        coefficients[0] = mean
        coefficients[1 : call.count + 1] = root[: call.count]
        return coefficients, call

    def _note_reduction(self, call: Call, dropped: float) -> None:
        self._watch.note_reduction(
            self.step,
            f"{len(self._families)} inputs",
            call.kept,
            dropped,
            call.tally.worst_loss,
            "Raise inputs, or use an ensemble filter.",
        )

    @property
    def expansion(self) -> Expansion:
        """The state now. Its ``sample`` gives an ensemble of any size, at no run of the model."""
        return Expansion(self._families, self._degree, self._rows.shown(self._now.arrays[0].copy()))

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"degree": self._degree, "inputs": len(self._families)}

    def _own_moments(self) -> tuple[Array, Array]:
        coefficients = self._now.arrays[0]
        return coefficients[0].copy(), self._kernels.mode_variance(coefficients[1:])

    def _covariance_of(self, indices: Array | None) -> Array:
        return self._rows.square(self._now.arrays[0][1:], indices)

    def _with_mean(self, own: Array) -> Snapshot:
        return replace(self._now, arrays=(np.vstack([own, self._now.arrays[0][1:]]),))

    def _with_covariance(self, covariance: StateCovariance) -> Snapshot:
        terms, reduction = self._linear(self._now.arrays[0][0], self._root_of(covariance))
        self._note_reduction(reduction, dropped=0.0)
        return replace(self._now, arrays=(terms,), kept=reduction.kept)

    def _nodes(self) -> Array:
        return np.asarray(self._to_nodes @ self._now.arrays[0], self._dtype)

    def _predict(self) -> None:
        now, noise = self._now, self._noise_now()
        root = self._root_of(noise)
        nodes = self._kernels.advance(self._model, now.step, self._nodes())
        terms = (self._to_terms @ nodes).astype(self._dtype)
        after = Snapshot((terms,), step=now.step + 1, carried=now.carried)
        if not len(root):
            self._commit(after)
            return
        terms, reduction = self._linear(terms[0], np.vstack([terms[1:], root]))
        self._commit(replace(after, arrays=(terms,), kept=reduction.kept))
        self._watch.model_error += self._rows.total_variance(noise, np.empty(0))
        self._note_reduction(reduction, reduction.tally.dropped)

    def _predicted(self, batch: Batch) -> Prediction:
        at_nodes = self._kernels.observe_members(batch, self.step, self._nodes())
        return Prediction.of_modes(self._to_terms @ at_nodes)

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        if batch.is_empty:
            self._commit(after)
            return
        terms, forecast = after.arrays[0], self._forecast_of(batch)
        # A pair of members for each term, so far from the mean that they have its variance.
        reach = math.sqrt(len(forecast.root) - 0.5)
        members = terms[0] + reach * np.vstack([terms[1:], -terms[1:]])
        predicted = forecast.mean + reach * np.vstack([forecast.root, -forecast.root])
        analysis = EnsembleAnalysis(analysis_options("etkf"), NO_POSITIONS, seed=0)
        self._kernels.analyse(
            members, predicted, batch.y, batch.error, analysis, after.step, batch.present
        )
        above, below = np.split(members, 2)
        corrected = np.vstack([members.mean(axis=0), (above - below) / (2 * reach)])
        self._commit(replace(after, arrays=(corrected,)))
