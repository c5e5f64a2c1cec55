"""A filter whose uncertainty is a polynomial chaos."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, state_array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.native import Call
from pykalman900._scheme import Scheme
from pykalman900.chaos.expansion import Expansion, basis, quadrature
from pykalman900.chaos.families import Hermite
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.errors import InputError
from pykalman900.filters.base import Filter
from pykalman900.filters.rrsqrtkf import reduce_root, square
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows
from pykalman900.smoothers.sweeps import advanced, observed

_MOST_VARIANCES, _MOST_INPUTS = 2000, 12


class ChaosFilter(Filter):
    """For any model with few uncertain inputs. The state is a Hermite expansion in those.

    The model runs at ``(degree + 1) ** inputs`` quadrature nodes a step, and there is no sampling
    error. Each analysis is the ETKF's, on an ensemble that has the expansion's exact moments.

    The inputs are the leading modes of ``covariance``: by default all, up to 12. A model error
    brings new ones, so each step with one starts afresh from the leading modes of the sum.
    """

    _name, _array_names, _family = "chaos", ("coefficients",), "ensemble"

    def __init__(
        self,
        model: Model,
        observations: Observations,
        state: ArrayLike,
        covariance: CovarianceLike,
        *,
        degree: int = 2,
        inputs: int | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        with (communicator := communicator_of(comm, split)).together():
            mean = state_array(state)
            super().__init__(model, observations, Rows(communicator, mean.shape, mean.dtype, split))
            root, self._degree = (
                self._root_of(self._prior(covariance)),
                whole_number(degree, "degree", 1, 20),
            )
            wanted = max(1, min(len(root), self._n)) if model._error is None else self._n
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
        if len(uncertain := np.flatnonzero(variances)) > _MOST_VARIANCES:
            raise InputError(
                f"{len(uncertain):,} variances are too many inputs. Give a SquareRoot."
            )
        root = np.zeros((len(uncertain), self._n), self._dtype)
        root[range(len(uncertain)), uncertain] = np.sqrt(variances[uncertain])
        return root[:, self._rows.mine]

    def _linear(self, mean: Array, root: Array) -> tuple[Array, Call]:
        """The expansion of a Gaussian with the leading modes of this root, and their reduction."""
        root, no_weights = np.array(root, self._dtype, order="C"), np.empty(0, self._dtype)
        call = reduce_root(self._rows, root, len(root), len(self._families), no_weights)
        coefficients = np.zeros((len(self._to_terms), len(mean)), self._dtype)
        coefficients[0], coefficients[1 : call.count + 1] = mean, root[: call.count]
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
        return coefficients[0].copy(), self._core.mode_variance(coefficients[1:])

    def _covariance_of(self, indices: Array | None) -> Array:
        return square(self._rows, self._now.arrays[0][1:], indices)

    def _nodes(self) -> Array:
        return np.asarray(self._to_nodes @ self._now.arrays[0], self._dtype)

    def _predict(self) -> None:
        now, noise = self._now, self._noise_now()
        root = self._root_of(noise)
        nodes = advanced(self, self._model, now.step, self._nodes())
        terms = (self._to_terms @ nodes).astype(self._dtype)
        after = Snapshot((terms,), step=now.step + 1, carried=now.carried)
        if not len(root):
            self._snapshot = after
            return
        terms, reduction = self._linear(terms[0], np.vstack([terms[1:], root]))
        self._snapshot = replace(after, arrays=(terms,), kept=reduction.kept)
        self._watch.model_error += self._rows.total_variance(noise, np.empty(0))
        self._note_reduction(reduction, reduction.tally.dropped)

    def _observed(self, batch: Batch) -> tuple[Array, Array]:
        terms = self._to_terms @ observed(self, batch, self.step, self._nodes())
        return terms[0], terms[1:]

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        if len(batch.y):
            terms, (forecast, seen), call = (
                after.arrays[0],
                self._observed(batch),
                self._communicator.call(),
            )
            reach = math.sqrt(len(seen) - 0.5)  # a pair of members for each term, with its variance
            members = terms[0] + reach * np.vstack([terms[1:], -terms[1:]])
            predicted = forecast + reach * np.vstack([seen, -seen])
            settings = (
                0,
                after.step,
                *Scheme("etkf", 1.0).arguments(np.empty((0, 0))),
                members[np.newaxis][:0],
            )
            with self._communicator.together():
                with self._communicator.in_fortran():
                    self._core.analyse(
                        call.buffer, predicted, batch.y, batch.error, members, *settings
                    )
                call.check(after.step, "member", batch.present)
            above, below = np.split(members, 2)
            after = replace(
                after, arrays=(np.vstack([members.mean(axis=0), (above - below) / (2 * reach)]),)
            )
        self._snapshot = after
