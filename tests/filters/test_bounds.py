import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk


@given(st.integers(0, 10**6), st.sampled_from([np.float32, np.float64]), st.floats(0, 2))
def test_members_stay_within_both_bounds_and_keep_any_mean_that_is_within(seed, dtype, width):
    rng = np.random.default_rng(seed)
    ensemble = rng.normal(rng.normal(size=30), 1, (8, 30)).astype(dtype)
    inputs = ensemble, ensemble[:, :2], [0.5, -0.5], 1.0
    free = pk.analyse(*inputs)
    low, high = dtype(-0.3), dtype(-0.3 + width)
    bounded = pk.analyse(*inputs, minimum=low, maximum=high)
    assert low <= bounded.min() <= bounded.max() <= high
    assert_allclose(bounded.mean(axis=0), free.mean(axis=0).clip(low, high), atol=1e-5)
    within = ((free >= low) & (free <= high)).all(axis=0)
    assert_array_equal(bounded[:, within], free[:, within])


@pytest.mark.parametrize(
    ("method", "options"),
    [(pk.ETKF, {}), (pk.EnKS, {"lag": 2, "update": "transform"}), (pk.RRSQRTENKF, {})],
)
def test_a_maximum_is_a_minimum_in_a_mirror(rng, method, options):
    ensemble, values = rng.normal(size=(6, 3)), rng.normal(size=(5, 3))
    error = 1e12 if method is pk.RRSQRTENKF else 1.0  # whose draws have no mirror image

    def run(sign, **bound):
        observations = pk.Observations(sign * values, error=error)
        model = pk.Model(lambda l, x: 1.2 * x)
        kf = method(model, observations, ensemble=sign * ensemble, seed=1, **bound, **options)
        return sign * kf.run().mean, kf.raised

    (above, lifted), (below, lowered) = (
        run(1, minimum=[-0.5, 0, -np.inf]),
        run(-1, maximum=[0.5, 0, np.inf]),
    )
    assert_allclose(above, below, atol=1e-4)
    assert lifted[0] > 0 < lowered[0]


def test_analyse_says_what_its_bounds_moved():
    ensemble = np.array([[-1.0], [2.0], [5.0]])
    with pytest.warns(pk.ApproximationWarning, match="1 values of the members were brought"):
        pk.analyse(ensemble, ensemble, [2.0], 1e9, maximum=4)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"minimum": 2, "maximum": 1}, "minimum is 2, which is above maximum, 1"),
        ({"maximum": -np.inf}, "maximum must be a number"),
        ({"maximum": [1, 2, 3]}, r"numbers of shape \(2,\)"),
    ],
)
def test_impossible_bounds_are_refused(bounds, message):
    with pytest.raises(pk.InputError, match=message):
        pk.analyse(np.eye(2), np.eye(2), [1, 1], 1.0, **bounds)
