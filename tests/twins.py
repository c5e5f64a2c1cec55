"""Linear Gaussian twins, and every method to run on them."""

import warnings
from dataclasses import dataclass, field

import numpy as np

import pykalman900 as pk

ENSEMBLE_FILTERS = ["ENKF", "ETKF", "DEnKF", "RRSQRTENKF"]
ENSEMBLE_SMOOTHERS = ["EnKS", "En3DVar", "HEnF", "En4DVar", "HEnS"]
WITH_MEMBERS = ENSEMBLE_FILTERS + ENSEMBLE_SMOOTHERS + ["DualENKF"]
STATIC = ["Var3D", "Var4D", "EnOI"]
METHODS = ["EKF", "UKF", "RRSQRTKF", "RTS", "ChaosFilter", "ParticleFilter", *STATIC, *WITH_MEMBERS]
SEQUENTIAL_FILTERS = [
    "EnOI",
    "EKF",
    "UKF",
    "ParticleFilter",
    "RRSQRTKF",
    "ChaosFilter",
    *ENSEMBLE_FILTERS,
    "EnKS",
    "DualENKF",
]
SPANS = {"EnKS": "lag", "Var4D": "window", "En4DVar": "window", "HEnS": "window"}


def build(method, /, model, observations, state, covariance, **options):
    """With full rank where that is affordable, 60 members, and a lag or a window of 4."""
    n, usual = np.size(state), {SPANS[method]: 4} if method in SPANS else {}
    if method in [*WITH_MEMBERS, "EnOI"]:
        usual |= {"members": 60, "seed": 1}
    if method == "ParticleFilter":
        usual |= {"members": 4000, "seed": 1}
    if method == "RRSQRTKF":
        usual["modes"] = n
    if method == "ChaosFilter":
        usual |= {"degree": 1, "inputs": min(n, 6)}
    if method == "DualENKF":  # whose parameter does nothing, unless it is given a strength
        step, strength = model.as_hooks().step, options.pop("strength", 0)

        def driven(l, x, parameters):
            return step(l, x) + strength * parameters["drift"][:, np.newaxis]

        hooks = model.as_hooks()
        period = None if hooks.period is None else np.where(hooks.period, hooks.period, np.nan)
        model = pk.Model(driven, error=hooks.error, vectorized=True, period=period)
        usual["parameters"] = {"drift": pk.Parameter(0, 1)}
    kind = pk.chaos.ChaosFilter if method == "ChaosFilter" else getattr(pk, method)
    return kind(model, observations, state, covariance, **usual | options)


def with_warnings(work):
    """The result of a function, and the messages of the package's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        for category in (pk.ApproximationWarning, pk.IgnoredInputWarning, pk.ConvergenceWarning):
            warnings.simplefilter("always", category)
        return work(), [str(warning.message) for warning in caught]


def smooth_root(n, modes):
    """Waves on a ring, which give every cell a variance of 1."""
    angles = np.outer(np.arange(1, modes // 2 + 1), 2 * np.pi * np.arange(n) / n)
    return np.vstack([np.cos(angles), np.sin(angles)]) / np.sqrt(modes // 2)


@dataclass
class Twin:
    """A tracer that drifts round a ring and decays. Every ``every``-th cell is measured."""

    n: int = 6
    steps: int = 300
    errors: str = "diagonal"  # or "low rank", "vague" or "matrix"
    every: int = 2
    gaps: float = 0.0
    level: float = 0.0
    seed: int = 0
    truth: np.ndarray = field(init=False)

    def __post_init__(self):
        rng, n = np.random.default_rng(self.seed), self.n
        self.root = smooth_root(n, 4) if self.errors == "low rank" else None
        if self.errors == "matrix":
            self.root = np.vstack([0.8 * smooth_root(n, 2), 0.6 * np.eye(n)])

        def draw():
            if self.root is None:
                return rng.standard_normal(n)
            return rng.standard_normal(len(self.root)) @ self.root

        x, states = self.level + draw(), []
        for step in range(self.steps):
            states.append(x := self.step(step, x) + 0.4 * draw())
        self.truth, self.seen = np.array(states), np.arange(0, n, self.every)
        self.values = rng.normal(self.truth[:, self.seen], 0.5)
        self.values[rng.random(self.values.shape) < self.gaps] = np.nan

    def step(self, l, x):
        return self.level + self.tangent(l, x, x - self.level)

    def tangent(self, l, x, dx):
        return 0.55 * dx + 0.3 * np.roll(dx, 1, axis=-1)

    def adjoint(self, l, x, dx):
        return 0.55 * dx + 0.3 * np.roll(dx, -1, axis=-1)

    def covariance(self, deviation):
        if self.root is None:
            return deviation**2
        root = deviation * self.root
        return root.T @ root if self.errors == "matrix" else pk.SquareRoot(root)

    def problem(self, model_error=0.4):
        hooks = {"tangent": self.tangent, "adjoint": self.adjoint, "paired": True}
        error = self.covariance(model_error) if model_error else None
        model = pk.Model(self.step, error=error, vectorized=True, **hooks)
        observations = pk.Observations(self.values, operator=self.seen, error=0.25)
        prior = 1e8 if self.errors == "vague" else self.covariance(1.0)
        return model, observations, np.full(self.n, self.level), prior

    def run(self, method, model_error=0.4, **options):
        """The result, and the messages of its warnings."""
        return with_warnings(lambda: build(method, *self.problem(model_error), **options).run())

    def coverage(self, result):
        return np.mean(np.abs(result.mean - self.truth) < 1.645 * np.sqrt(result.variance))

    def rmse(self, mean):
        """After the first steps, where a vague prior is no better than luck."""
        return np.sqrt(np.mean((mean - self.truth)[10:] ** 2))
