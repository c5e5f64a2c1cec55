import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import kalman_update, random_covariance

import pykalman900 as pk

METHODS = ["etkf", "denkf", "enkf"]


def test_etkf_reproduces_pdafs_global_transform(data):
    folder = data / "pdaf_tutorial"
    ensemble = np.array([np.loadtxt(folder / f"inputs/ens_{i}.txt") for i in range(1, 10)])
    y = np.ma.masked_less_equal(np.loadtxt(folder / "inputs/obs.txt"), -999)
    expected = [np.loadtxt(folder / f"global_transform/ens_0{i}_ana.txt") for i in range(1, 10)]
    assert_allclose(pk.analyse(ensemble, ensemble, y, 0.25), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 7, 256, 257, 5000]),
    m=st.integers(2, 24),
    p=st.integers(1, 30),
    inflation=st.sampled_from([1.0, 0.9, 1.3]),
    correlated=st.booleans(),
)
def test_analysis_equals_the_textbook_formulas(method, seed, n, m, p, inflation, correlated):
    rng = np.random.default_rng(seed)
    X, predicted = 3 + rng.standard_normal((m, n)), rng.standard_normal((m, p))
    y, R = rng.standard_normal(p), np.diag(rng.uniform(0.1, 2, p))
    R += correlated * random_covariance(rng, p)
    result = pk.analyse(X, predicted, y, R, method=method, inflation=inflation, seed=seed)

    A, Y = inflation * (X - X.mean(0)), inflation * (predicted - predicted.mean(0))
    gain = np.linalg.solve(Y.T @ Y + (m - 1) * R, Y.T @ A)
    mean = X.mean(0) + (y - predicted.mean(0)) @ gain
    assert_allclose(result.mean(0), mean, atol=1e-11)
    if method == "etkf":
        T = scipy.linalg.sqrtm(np.linalg.inv(np.eye(m) + Y @ np.linalg.solve(R, Y.T) / (m - 1)))
        assert_allclose(result, mean + T @ A, atol=1e-11)
    elif method == "denkf":
        assert_allclose(result, mean + A - Y @ gain / 2, atol=1e-11)


def test_perturbed_observations_give_the_kalman_covariance(rng):
    X = rng.multivariate_normal(np.zeros(3), random_covariance(rng, 3), 50_000)
    H, R = rng.standard_normal((2, 3)), random_covariance(rng, 2)
    expected = kalman_update(X.mean(0), np.cov(X.T), np.ones(2), H, R)[1]
    result = pk.analyse(X, X @ H.T, np.ones(2), R, method="enkf", seed=1)
    assert_allclose(np.cov(result.T), expected, atol=0.02 * expected.max())
    assert_array_equal(pk.analyse(X, X @ H.T, np.ones(2), R, method="enkf", seed=1), result)
    assert not np.allclose(pk.analyse(X, X @ H.T, np.ones(2), R, method="enkf", seed=2), result)


@pytest.mark.parametrize("p", [2, 30])
def test_single_precision_keeps_a_small_spread_on_a_large_mean(rng, p):
    X = (1e5 + rng.standard_normal((20, 900))).astype(np.float32)
    single = pk.analyse(X, X[:, :p], np.full(p, 1e5), 1.0)
    assert single.dtype == np.float32
    double = pk.analyse(X.astype(float), X[:, :p], np.full(p, 1e5), 1.0)
    assert_allclose(single, double, rtol=0, atol=np.spacing(np.float32(1e5)))


@pytest.mark.parametrize(
    "layout", [np.array, np.asfortranarray, lambda a: np.repeat(a, 2, 1)[:, ::2]]
)
def test_the_ensemble_changes_only_when_asked(rng, layout):
    original = rng.standard_normal((6, 4))
    X = layout(original)
    expected = pk.analyse(X, X[:, :2], [1, 2], 1)
    assert_array_equal(X, original)
    assert pk.analyse(X, X[:, :2], [1, 2], 1, overwrite=True) is X
    assert_array_equal(X, expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("y", [[], [np.nan, np.nan]])
@pytest.mark.parametrize("error", [1.0, "matrix"])
def test_without_observations_only_inflation_acts(rng, method, y, error):
    X = rng.standard_normal((5, 3))
    error = 1 + np.eye(len(y)) if error == "matrix" else error
    assert_array_equal(pk.analyse(X, X[:, : len(y)], y, error, method=method), X)
    inflated = pk.analyse(X, X[:, : len(y)], y, error, method=method, inflation=2)
    assert_allclose(inflated, 2 * X - X.mean(0), atol=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_a_variable_with_no_spread_keeps_every_bit(rng, method):
    X = rng.standard_normal((7, 3))
    X[:, 1] = 0.1
    assert_array_equal(pk.analyse(X, X, [1, 2, 3], 1, method=method, inflation=1.1)[:, 1], 0.1)


@pytest.mark.parametrize("method", ["etkf", "enkf"])
def test_duplicate_exact_observations_are_met_by_every_member(rng, method):
    X = rng.standard_normal((7, 3))
    result = pk.analyse(X, X[:, [0, 0, 1]], [2, 2, 1], [0, 0, 1], method=method)
    assert_allclose(result[:, 0], 2, atol=1e-13)
    mean = kalman_update(X.mean(0), np.cov(X.T), np.array([2, 1]), np.eye(2, 3), np.diag([0, 1]))[0]
    assert_allclose(result.mean(0), mean, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"predicted": np.ones((2, 4))}, r"predicted has shape \(2, 4\).*Expected \(4, 2\)"),
        ({"predicted": np.full((4, 2), np.nan)}, "member 0 has NaN"),
        ({"error": [1, 1, 1]}, "error has 3 variances, but y has 2 observations"),
        ({"y": [1, np.inf]}, "y is infinite"),
        ({"method": "ETKF2"}, "method must be one of enkf, etkf, denkf"),
        ({"inflation": 0}, "inflation must be a positive number"),
        ({"localization": 5}, "localization must be None or"),
        ({"ensemble": np.ones(4)}, "at least 2 members"),
        ({"ensemble": np.ones((4, 3), int)}, "but ensemble is of type int64"),
        ({"ensemble": np.broadcast_to(1.0, (4, 3))}, "but ensemble is read-only"),
        ({"ensemble": np.append(np.arange(3999.0), np.inf).reshape(4, -1)}, "member 3 has NaN"),
    ],
)
def test_bad_input_is_named_and_nothing_is_overwritten(rng, change, message):
    arguments = {"ensemble": rng.random((4, 3)), "predicted": rng.random((4, 2)), "y": [1, 2]}
    arguments |= {"error": 1, **change}
    before = np.array(arguments["ensemble"])
    with pytest.raises(pk.InputError, match=message):
        pk.analyse(**arguments, overwrite=True)
    assert_array_equal(arguments["ensemble"], before)
