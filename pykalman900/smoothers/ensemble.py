"""The ensemble variational methods of Cessna (2010), sections 1.3, 1.4 and 2.2."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900._scheme import Scheme
from pykalman900.covariances import StateCovariance
from pykalman900.errors import InputError
from pykalman900.filters.base import Filter
from pykalman900.filters.ensemble import ENKF
from pykalman900.hooks import Model
from pykalman900.smoothers import descent
from pykalman900.smoothers.base import method_of
from pykalman900.smoothers.sweeps import Sweeper
from pykalman900.smoothers.windows import Windowed

_LOCAL_PASSES, _ITERATIONS, _TOLERANCE = 4, 30, 0.03


class _EnsembleVariational(Windowed, ENKF):
    """The model's noise is part of the control: each member's draws mix as its start does.

    Within a window the members are an ensemble filter's, so that ``mean`` and ``forecast`` have
    seen its observations so far. The minimization starts from the window's own start, and a hybrid
    takes its first guess from that filter.
    """

    _hybrid = False

    def __init__(
        self,
        model: Model,
        *problem: Any,
        update: str = "perturbed",
        iterations: int = _ITERATIONS,
        tolerance: float = _TOLERANCE,
        **options: Any,
    ) -> None:
        self._method = method_of(update)
        self._set_window(model, getattr(self, "_length", 0), iterations, tolerance)
        super().__init__(model, *problem, **options)

    def _configure(self) -> None:
        if self._scheme.adaptation:
            raise InputError("a variational method takes a factor or an RTPS as its inflation.")
        if self._scheme.is_local:
            reason = f"with localization, a window takes {_LOCAL_PASSES} passes at most"
            if self._limits.tolerance != _TOLERANCE:
                warn_no_effect("tolerance", reason)
            if _LOCAL_PASSES < self._limits.iterations != _ITERATIONS:
                warn_no_effect("iterations", reason)
        # Inflation and rotation follow the window, and are no part of the analyses within it.
        self._afterwards, self._scheme = self._scheme, self._scheme.plain()

    def _first_carried(self) -> dict[str, Array]:
        return {"inflation": np.ones((2, self._rows.count))} if self._afterwards.factor > 1 else {}

    @property
    def inflation(self) -> Array:
        return np.full(self._shape, self._afterwards.factor)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"update": self._method}

    def _uses_adjoint(self, sweeper: Sweeper) -> bool:
        return sweeper.has_adjoint and self._method == "enkf" and not self._scheme.is_local

    def _steps_smoothed(self) -> float:
        return min(max(self._length - 1, 0), self.step)

    def _keep_in_bounds(self, states: Array) -> None:
        if self._minimum is not None:
            self._core.bound(states, self._minimum)

    def _new_sweeper(self, start: int, end: int, batches: dict[int, Batch]) -> Sweeper:
        bound = None if self._minimum is None else self._keep_in_bounds
        return Sweeper(self, self._user_model, start, end, batches, bound)

    def _prediction_arrays(self, noise: StateCovariance) -> tuple[Array, ...]:
        self._noise_in_use = noise
        return super()._prediction_arrays(noise)

    def _step_ahead(self) -> None:
        step, before = self.step, self._members()
        past = (
            self._now.carried.get("past", before.copy()) if self._hybrid and self._length else None
        )
        Filter._predict(self)
        noise, more = self._noise_in_use, {}
        if self._length and any(
            self._communicator.allgather(noise.root.size or noise.variances.any())
        ):
            draws = more[f"noise{step + 1}"] = np.zeros_like(before)
            self._communicator.run(
                self._core.add_noise, noise.variances, noise.root, self._seed, step, draws
            )
            past = None if past is None else np.vstack([past, draws])
        self._carrying(**more, past=past)

    def _past(self) -> Array:
        """For a hybrid, the start and the noise as the EnKS has smoothed them so far."""
        past, size = self._now.carried.get("past"), self._first_size
        return super()._past() if past is None else past.reshape(len(past) // size, size, -1)

    def _wait(self, batch: Batch, after: Any) -> None:
        if not len(batch.y):
            return super()._wait(batch, after)
        carried = dict(after.carried)
        carried.setdefault("start", self._members())
        carried |= {"past": carried["past"].copy()} if "past" in carried else {}
        copied = replace(self._now, arrays=(self._members().copy(),), carried=carried)
        self._snapshot = copied  # so that a window that fails leaves the filter as it was
        return Filter._assimilate(
            self, batch, replace(after, arrays=copied.arrays, carried=carried)
        )

    def _solve(self, sweeper: Sweeper) -> tuple[tuple[Array, ...], Array, descent.Minimum]:
        carried, now = self._now.carried, self._members()
        noises = [carried.get(f"noise{step}") for step in range(sweeper.start + 1, sweeper.end + 1)]
        parts = [carried.get("start", now)]
        guess = list(self._past()) if "past" in carried else [now] if self._hybrid else None
        if any(noise is not None for noise in noises):
            parts += [np.zeros_like(now) if noise is None else noise for noise in noises]
            if guess:
                drawn = iter(guess[1:])
                guess = guess[:1] + [
                    np.zeros_like(now) if e is None else next(drawn) for e in noises
                ]
        if not sweeper.batches:
            found = descent.Minimum(sweeper.forward(parts), 0, True, 0.0)
        elif self._scheme.is_local:
            found = self._in_local_passes(sweeper, parts)
        else:
            found = self._minimized(sweeper, parts, guess)

        last = found.sweep.trajectory[-1]
        if sweeper.batches and not self._afterwards.is_plain:
            background = parts[0]
            if sweeper.start < sweeper.end:
                background = sweeper.forward(parts).trajectory[-1]
            prior = self._core.moments(background)[1]
            history = carried.get("inflation", np.empty((2, 0)))
            self._core.settle(
                last,
                prior,
                self._afterwards.arguments(np.empty(0))[0],
                self._seed,
                self.step,
                history,
            )
        self._keep_in_bounds(last)
        moments = np.concatenate([self._core.moments(states) for states in found.sweep.trajectory])
        return (last,), moments, found

    def _minimized(
        self, sweeper: Sweeper, parts: list[Array], guess: list[Array] | None
    ) -> descent.Minimum:
        size, root = self._first_size, math.sqrt(self._first_size - 1)
        centres, variances = zip(*(self._core.moments(part) for part in parts), strict=True)
        anomalies = [part - centre for part, centre in zip(parts, centres, strict=True)]
        # Each variable counts alike, whatever its unit, in deciding what the members span.
        scales = [np.divide(1.0, np.sqrt(v), np.zeros(len(v)), where=v > 0) for v in variances]
        scaled = [part * scale for part, scale in zip(anomalies, scales, strict=True)]
        if self._n * len(parts) < size:
            basis, lengths, _ = np.linalg.svd(
                np.hstack([self._rows.whole(a) for a in scaled]), full_matrices=False
            )
        else:
            squares, basis = np.linalg.eigh(
                self._rows.summed(np.sum([a @ a.T for a in scaled], axis=0))
            )
            lengths = np.sqrt(squares.clip(0))
        spanned = lengths > max(1e-6, 30 * np.finfo(self._dtype).eps) * lengths.max()
        basis, lengths = self._communicator.broadcast((basis[:, spanned], lengths[spanned]))
        modes = [(basis.T / root).astype(self._dtype) @ part for part in anomalies]
        controls = descent.Controls(sweeper, list(centres), modes, self._rows.summed)
        z = prior = root * basis
        if guess:  # eq. 2.26: the nearest controls to what the Kalman pass found
            terms = zip(guess, centres, scales, modes, strict=True)
            z = self._rows.summed(np.sum([(g - c) * s**2 @ u.T for g, c, s, u in terms], axis=0))
            z *= (root / lengths) ** 2
        if self._method == "etkf":
            return descent.transformed(controls, prior, z, self._limits)
        noise = [np.empty((size, len(batch.y))) for batch in sweeper.batches.values()]
        for step, draws in zip(sweeper.batches, noise, strict=True):
            self._core.perturbations(self._seed, step, draws)
        return descent.each_member(
            controls, prior, z, sweeper.values + np.hstack(noise), self._limits
        )

    def _in_local_passes(self, sweeper: Sweeper, parts: list[Array]) -> descent.Minimum:
        """Local analyses have no cost in common. So the window is assimilated several times over,
        with the error variances multiplied by that number, which is exact for a linear model.
        """
        from scipy.linalg import block_diag

        batches, passes = sweeper.batches, min(_LOCAL_PASSES, self._limits.iterations)
        y, errors = (
            np.concatenate([b.y for b in batches.values()]),
            [b.error for b in batches.values()],
        )
        if all(len(error) == 1 for error in errors):
            error = passes * np.hstack(errors)
        else:
            error = passes * block_diag(*(np.diag(e[0]) if len(e) == 1 else e for e in errors))
        scheme: Scheme = self._scheme
        sites = np.vstack([scheme.sites(step, b.count, b.present) for step, b in batches.items()])
        stack = np.array(parts)
        for number in range(passes):
            predicted, call = sweeper.forward(list(stack)).predicted, self._communicator.call()
            settings = self._seed ^ (number + 1) << 40, self.step, *scheme.arguments(sites)
            with self._communicator.together():
                with self._communicator.in_fortran():
                    self._core.analyse(
                        call.buffer, predicted, y, error, stack[0], *settings, stack[1:]
                    )
                call.check(self.step)
        sweep = sweeper.forward(list(stack))
        misfit = sweeper.values - sweeper.whitened(sweep.predicted.mean(axis=0))
        return descent.Minimum(sweep, passes, True, float(misfit @ misfit / 2))


class En3DVar(_EnsembleVariational):
    """At each step, every member minimizes its own cost, Cessna (2010) eq. 1.16.

    It gains over the ENKF where the observation operator is nonlinear. It takes the ENKF's
    arguments, and these.

    Parameters
    ----------
    update
        ``"perturbed"`` gives each member its own observations. ``"transform"`` minimizes one cost
        for the mean, and shapes the members by its Hessian: better for few members.
    iterations, tolerance
        The most iterations, and the step in standard deviations below which it has converged.
    """

    _name = "en3dvar"


class HEnF(En3DVar):
    """En3DVar, started from the analysis of the ENKF: Cessna (2010) section 1.4.2."""

    _name, _hybrid = "henf", True


class En4DVar(_EnsembleVariational):
    """Every member minimizes its own cost over ``window`` steps, Cessna (2010) eq. 1.24.

    The other arguments are those of En3DVar.
    """

    _name = "en4dvar"

    def __init__(self, *problem: Any, window: int, **options: Any) -> None:
        self._length = whole_number(window, "window", 1)
        super().__init__(*problem, **options)


class HEnS(En4DVar):
    """En4DVar, started from a pass of the EnKS through the window: Cessna (2010) section 1.4.

    That start keeps it out of the false minima of a strongly nonlinear model.
    """

    _name, _hybrid = "hens", True
