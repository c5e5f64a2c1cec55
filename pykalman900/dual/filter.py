"""The dual state-parameter ensemble Kalman filter, Cook (2019) section 2.3."""

import copy
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, real_number, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.callbacks import Callback, FunctionCallback
from pykalman900._runtime.communicator import SERIAL
from pykalman900._runtime.native import Call, core
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900._scheme import Scheme
from pykalman900.dual import evolution
from pykalman900.dual.parameters import Forcing, Parameter, named
from pykalman900.errors import InputError
from pykalman900.filters.ensemble import ENKF
from pykalman900.filters.result import Estimate, ParameterEstimate
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.parallel.rows import Rows

_PRIOR, _EVOLUTION, _FORCING = range(3)  # what random numbers are for
_SHARE = Parameter(0, 1)
_WINDOW = 10


class DualENKF(ENKF):
    """Estimates a model's parameters with its state. It takes the ENKF's arguments, and these.

    The model's hook is ``step(l, x, parameters)``, and has ``forcing`` as a fourth argument if
    there is any. Both map names to values, which for a vectorized model have the members first.

    Each step perturbs the forcing and smooths the parameters. Its observations then correct the
    parameters, the model runs again with those, and the same observations correct the state.

    Parameters
    ----------
    joint
        Correct both at once instead, as one longer state. It saves the second run.
    shrinkage
        The ``a`` of kernel smoothing: how much of its own value a member keeps each step.
    evolution
        What the members shrink towards. ``"plain"``: their mean. ``"window"``: the mean of their
        last ``window`` means, with the mean of those variances. ``"hierarchical"``: for a raster,
        a point between each cell's mean and that of all cells, whose place is estimated too.
    least_spread
        No parameter's spread falls below this share of its prior's. That also lets it drift.
    """

    _name, _may_drop = "dualenkf", False
    _tall_carried = ("inflation", "previous")

    def __init__(
        self,
        model: Model,
        *problem: Any,
        parameters: Mapping[str, Parameter],
        forcing: Mapping[str, Forcing] | None = None,
        joint: bool = False,
        shrinkage: float = 0.98,
        evolution: str = "plain",
        window: int = _WINDOW,
        least_spread: float = 0.05,
        **options: Any,
    ) -> None:
        if not isinstance(model, Model) or model.as_hooks().step is None:
            raise InputError("DualENKF needs a Model whose step is a Python function.")
        if evolution not in ("plain", "window", "hierarchical"):
            raise InputError(
                f'evolution must be "plain", "window" or "hierarchical", not {evolution!r}.'
            )
        self._priors: dict[str, Parameter] = named(parameters, Parameter, "parameters")
        if not self._priors:
            raise InputError("parameters is empty. With none to estimate, use ENKF.")
        self._forcing: dict[str, Forcing] = named(forcing or {}, Forcing, "forcing")
        self._joint, self._shrinkage = (
            as_flag(joint, "joint"),
            real_number(shrinkage, "shrinkage", 0, 1),
        )
        self._span = whole_number(window, "window", 1) if evolution == "window" else 1
        rasters = [name for name, prior in self._priors.items() if prior._shape]
        self._pooled = rasters if evolution == "hierarchical" else []
        if evolution != "window" and window != _WINDOW:
            warn_no_effect("window", 'it belongs to evolution="window"')
        if evolution == "hierarchical" and not rasters:
            warn_no_effect('evolution="hierarchical"', "no parameter is a raster")
        self._all = [*self._priors.values(), *[_SHARE] * len(self._pooled)]
        sizes = [int(np.prod(prior._shape)) for prior in self._all]
        self._parts = [slice(*pair) for pair in itertools.pairwise(np.cumsum([0, *sizes]))]
        widths = np.repeat([prior._width for prior in self._all], sizes)
        self._least = real_number(least_spread, "least_spread", 0, 1) * widths
        self._user_model, self._localization = model, options.get("localization")
        super().__init__(model, *problem, **options)

    def _configure(self) -> None:
        self._model = _Driven(self._user_model, self._shape)
        self._own_scheme, local = Scheme("enkf", 1.0), copy.copy(self._localization)
        if local is not None and self._scheme.is_local:
            local._places = np.full((len(self._least), len(self._scheme._period)), np.nan)
            for prior, part in zip(self._all, self._parts, strict=True):
                if (given := prior._positions) is not None:
                    if given.shape[-1] > local._places.shape[1]:
                        raise InputError("a parameter's positions have more axes than the state's.")
                    local._places[part, : given.shape[-1]] = given.reshape(-1, given.shape[-1])
            self._own_scheme.localize(
                local, Rows(SERIAL, self._least.shape, self._least.dtype, False)
            )

    def _random(self, purpose: int, step: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose, step])

    def _first_carried(self) -> dict[str, Array]:
        rng = self._random(_PRIOR, 0)
        values = np.hstack([prior._drawn(rng, self._first_size) for prior in self._all])
        own = {"parameters": values, "held": np.zeros(values.shape[1], int)}
        return super()._first_carried() | own | {"moments": np.empty((0, 2, values.shape[1]))}

    def _identity(self) -> dict[str, Any]:
        bounds = {
            name: [str(p.low), str(p.high), p.log, p._shape] for name, p in self._priors.items()
        }
        return super()._identity() | {"parameters": bounds, "pooled rasters": self._pooled}

    def _restore(self, path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        if "carried_parameters" not in arrays and header.get("filter") == self._name:
            raise InputError(f"{path} is damaged: parts of it are missing.")
        super()._restore(path, header, arrays)

    def _values(self, unbounded: Array) -> dict[str, Array]:
        return {
            name: prior._value(unbounded[:, part]).reshape(-1, *prior._shape)
            for (name, prior), part in zip(self._priors.items(), self._parts, strict=False)
        }

    @property
    def parameters(self) -> dict[str, Array]:
        """Each parameter's value in each member, ``(members, *shape)``."""
        return self._values(self._now.carried["parameters"])

    def _estimate(self) -> Estimate:
        held, found = self._now.carried["held"], {}
        values = np.hstack(
            [value.reshape(self._first_size, -1) for value in self.parameters.values()]
        )
        figures = (
            values.mean(axis=0),
            values.std(axis=0, ddof=1),
            *np.quantile(values, [0.05, 0.95], 0),
        )
        for (name, prior), part in zip(self._priors.items(), self._parts, strict=False):
            found[name] = ParameterEstimate(
                *(f[part].reshape(prior._shape) for f in (*figures, held))
            )
        return replace(super()._estimate(), parameters=found)

    def _predict(self) -> None:
        now = self._now
        values, held = evolution.kept_apart(now.carried["parameters"], self._least)
        latest = [[values.mean(axis=0), values.var(axis=0, ddof=1)]]
        moments = np.concatenate([now.carried["moments"], latest])[-self._span :]
        mean, variance = moments.mean(axis=0)
        target = np.tile(mean, (len(values), 1))
        for name, share in zip(self._pooled, self._parts[len(self._priors) :], strict=True):
            part = self._parts[list(self._priors).index(name)]
            target[:, part] = evolution.pooled(mean[part], _SHARE._value(values[:, share]))
        rng = self._random(_EVOLUTION, now.step)
        values = evolution.kernel_smoothed(values, target, variance, self._shrinkage, rng)
        more = {"parameters": values, "moments": moments, "held": now.carried["held"] + held}
        self._run_model(
            values, more if self._joint else more | {"previous": self._members().copy()}
        )

    def _run_model(self, values: Array, more: Mapping[str, Array]) -> None:
        draws = self._random(_FORCING, self.step).standard_normal((len(self._forcing), len(values)))
        draws -= draws.mean(axis=1, keepdims=True)
        pairs = zip(self._forcing.items(), draws, strict=True)
        forcing = {name: given._perturbed(self.step, own) for (name, given), own in pairs}
        assert isinstance(self._model, _Driven)
        self._model.inputs = [self._values(values), *[forcing] * bool(forcing)]
        super()._predict()
        self._snapshot = replace(self._now, carried={**self._now.carried, **more})

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        if not len(batch.y):
            return super()._assimilate(batch, after)
        before, values, call = self._now, after.carried["parameters"].copy(), Call()
        self._observe(batch, seen := np.empty((len(values), len(batch.y)), self._dtype))
        # The same seed and step give the state's analysis these same perturbed observations.
        scheme = self._own_scheme.arguments(
            self._scheme.sites(before.step, batch.count, batch.present)
        )
        settings = self._seed, before.step, *scheme, np.empty((0, *values.shape))
        core(np.float64).analyse(call.buffer, seen, batch.y, batch.error, values, *settings)
        call.check(before.step, "member", batch.present)
        after = replace(after, carried={**after.carried, "parameters": values})
        try:
            if (previous := before.carried.get("previous")) is not None:
                self._snapshot = replace(
                    before, arrays=(previous.copy(),), step=before.step - 1, corrected=True
                )
                self._run_model(values, {})
                after = replace(after, arrays=self._now.arrays)
            return super()._assimilate(batch, after)
        except BaseException:
            self._snapshot = before
            raise


class _Driven(Callback):
    """A model that gets each member's own parameters and forcing."""

    def __init__(self, model: Model, shape: tuple[int, ...]) -> None:
        self._step: Any = model._step
        self._shape, self.batched = shape, model._vectorized
        self.inputs: list[dict[str, Array]] = []

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        members: Iterator[Any] = iter(
            [slice(offset, offset + len(columns))] if self.batched else itertools.count(offset)
        )

        def driven(l: int, x: Array) -> Any:
            own = next(members)
            return self._step(
                l, x, *({k: v[own].copy() for k, v in given.items()} for given in self.inputs)
            )

        FunctionCallback("the model", driven, None, self.batched, self._shape).apply(
            step, offset, columns, output, about
        )
