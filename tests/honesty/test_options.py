"""Every option has an effect or a warning."""

import inspect

import numpy as np
import pytest
from twins import METHODS, SPANS, STATIC, build, with_warnings

import pykalman900 as pk

# For each option, a value other than the one that `build` gives it.
OTHER_VALUES = {
    "members": 30,
    "seed": 2,
    "modes": 2,
    "weights": [1, 30, 1, 1],
    "inflation": 1.3,
    "localization": pk.Localization(range(4), [0, 2], 2.5),
    "rotate": True,
    "minimum": 0.0,
    "maximum": 0.0,
    "split": True,
    "lag": 1,
    "damping": 0.5,
    "window": 2,
    "update": "transform",
    "iterations": 1,
    "tolerance": 1e-7,
    "degree": 3,
    "inputs": 2,
    "joint": True,
    "shrinkage": 0.5,
    "evolution": "hierarchical",
    "least_spread": 0.99,
    "method": "etkf",
    "alpha": 0.5,
    "beta": 1.0,
    "kappa": -2.0,
    "resample_below": 1.0,
    "regularization": 4.0,
}
# These say what the problem is. A communicator is meant to change nothing.
NOT_OPTIONS = {"self", "model", "observations", "state", "covariance", "ensemble", "comm"}
NOT_OPTIONS |= {"parameters", "forcing"}


def options_of(method):
    """Those of its own signature, and of its parents' as far as it passes the rest on."""
    names = []
    for kind in (pk.chaos.ChaosFilter if method == "ChaosFilter" else getattr(pk, method)).mro():
        if "__init__" in vars(kind):
            parameters = inspect.signature(kind.__init__).parameters.values()
            names += [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
            if all(p.kind != p.VAR_KEYWORD for p in parameters):
                return sorted(set(names) - NOT_OPTIONS)


def outcome(method, /, **options):
    noise = None if method in STATIC else 0.1
    model = pk.Model(lambda l, x: np.roll(x, 1, -1) + np.sin(x) / 2, error=noise, vectorized=True)
    values = np.random.default_rng(0).normal(0, 1, (5, 2))
    observations = pk.Observations(values, operator=lambda l, x: x[::2] + x[::2] ** 3, error=1)
    options |= {"strength": 0.5} if method == "DualENKF" else {}
    result = build(method, model, observations, np.zeros(4), 0.5, **options).run()
    return np.array([result.mean, result.variance])


@pytest.mark.parametrize(("method", "option"), [(m, o) for m in METHODS for o in options_of(m)])
@pytest.mark.filterwarnings("ignore::pykalman900.ConvergenceWarning")
def test_an_option_has_an_effect_or_a_warning(method, option):
    try:
        changed, said = with_warnings(lambda: outcome(method, **{option: OTHER_VALUES[option]}))
    except pk.InputError as error:
        changed, said = None, [f"{option} is refused: {error}"]
    warned = any(message.startswith(option) for message in said)
    assert warned or not np.allclose(changed, outcome(method), 0, 1e-9)


@pytest.mark.parametrize("method", ["En4DVar", "HEnS", "En3DVar", "HEnF"])
def test_relaxation_has_an_effect_in_a_window(method):
    relaxed, plain = (outcome(method, inflation=pk.RTPS(share))[1] for share in (0.9, 0))
    assert (
        relaxed[3 if method in SPANS else 0].mean()
        > 1.2 * plain[3 if method in SPANS else 0].mean()
    )


def still(l, x):
    return x


NEAR = pk.Localization([0], [0], 1)
ONE = pk.Model(still), pk.Observations([1], error=1), [0.0], 1


@pytest.mark.parametrize(
    ("option", "work"),
    [
        ("rotate", lambda: pk.Var3D(*ONE, rotate="nonsense")),
        ("rotate should be True or False", lambda: pk.ETKF(*ONE, members=3, rotate="false")),
        ("tolerance", lambda: pk.En3DVar(*ONE, members=3, localization=NEAR, tolerance=1)),
        ("iterations", lambda: pk.En3DVar(*ONE, members=3, localization=NEAR, iterations=9)),
        ("model's error", lambda: pk.Var3D(pk.Model(still, error=1), *ONE[1:])),
        ("paired", lambda: pk.Model(still, paired=True)),
        ("vectorized", lambda: pk.Observations([1], error=1, vectorized=True)),
        ("length", lambda: pk.Parameter(0, 1, length=3)),
        ("length", lambda: pk.chaos.penkf([[1.0]], length=3)),
        ("members is raised", lambda: pk.chaos.penkf([[1.0]], members=2)),
        ("period", lambda: pk.correlated_root([[0, 0]], 1, 9, period=9, great_circle=True)),
        ("record", lambda: pk.Restart("x", format="text", record=2)),
        ("fill_value", lambda: pk.Restart("x", variables=["T"], fill_value=0)),
    ],
)
def test_an_option_that_cannot_act_is_named(option, work):
    with pytest.warns(pk.IgnoredInputWarning, match=option):
        work()
