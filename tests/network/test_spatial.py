"""Kriging and its fit, against the textbook's equations and fields with known statistics."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from pykalman900.network.errors.calibration import adjusted_factor, spread_factor, type_factors
from pykalman900.network.errors.effects import siting_effects
from pykalman900.network.errors.kriging import LeaveOneOut, OrdinaryKriging
from pykalman900.network.errors.lasting import fit_lasting
from pykalman900.network.errors.spatial import (
    SpatialCovariance,
    fit_covariance,
)
from pykalman900.network.places import Places, Siting, plain_places


def textbook(covariance, values, known, target):
    """Simple kriging about the generalized mean, and the variance with that mean's own."""
    inverse = np.linalg.inv(covariance[np.ix_(known, known)])
    towards = covariance[known, target]
    mean = inverse.sum(axis=0) @ values[known] / inverse.sum()
    rest = covariance[target, target] - towards @ inverse @ towards
    of_mean = (1 - (inverse @ towards).sum()) ** 2 / inverse.sum()
    return mean + towards @ inverse @ (values[known] - mean), rest + of_mean


@given(st.integers(0, 10**6), st.integers(1, 7))
def test_each_station_from_the_others_is_ordinary_kriging(seed, count):
    rng = np.random.default_rng(seed)
    kinds, heights = rng.integers(2, size=count), rng.normal(size=count)
    places = Places(rng.uniform(0, 30, (count, 2)), np.eye(2)[kinds], heights)
    matrix = np.exp(-cdist(places.points, places.points) / 12) + 0.2 * np.eye(count)
    matrix = 3 * (matrix + 0.5 * (kinds[:, None] == kinds) + 0.1 * np.outer(heights, heights))
    values = np.where(rng.random((4, count)) < 0.3, np.nan, rng.normal(5, 2, (4, count)))
    covariance = SpatialCovariance(12, 0.2, 0.5, 0.1, variance=3)
    estimates, variances = LeaveOneOut(covariance, places)(values)
    kriging = OrdinaryKriging(covariance, places, places)  # one for all patterns of gaps
    for (row, station), estimate in np.ndenumerate(estimates):
        known = np.flatnonzero(~np.isnan(values[row]) & (np.arange(count) != station))
        if not len(known):
            assert np.isnan(estimate)
            continue
        expected = textbook(matrix, values[row], known, station)
        assert_allclose((estimate, variances[row, station]), expected, rtol=1e-8)
        kriged, rest = kriging(np.where(np.arange(count) == station, np.nan, values[row]))
        assert_allclose((kriged[station], rest[station] + 0.6), expected, rtol=1e-8)


@pytest.mark.parametrize(("length", "nugget"), [(8, 0.1), (40, 0.5)])
def test_the_fit_finds_a_fields_statistics_despite_gaps_and_a_changing_level(length, nugget):
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 100, (60, 2))
    root = np.linalg.cholesky(4 * (np.exp(-cdist(points, points) / length) + nugget * np.eye(60)))
    values = rng.standard_normal((2000, 60)) @ root.T + rng.normal(100, 30, (2000, 1))
    values[rng.random(values.shape) < 0.15] = np.nan
    doubts = {"length_km": 1, "nugget": 1}
    found = fit_covariance(values, plain_places(points), SpatialCovariance(20, 0.2), doubts, 2000)
    assert_allclose((found.length_km, found.nugget, found.variance), (length, nugget, 4), rtol=0.2)


def network(rng, **columns):
    points = rng.uniform(0, 50, (40, 2))
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 30) + 0.3 * np.eye(40))
    siting = Siting(points, pd.DataFrame(columns), np.ones(40, bool))
    return siting, 0.1 * root @ rng.standard_normal(40)


def effects(siting, biases):
    fitted = fit_lasting("CO", biases[None], siting)
    return siting_effects(biases, fitted, siting, np.ones(0), as_share=np.asarray)


def test_real_effects_of_type_and_elevation_are_found():
    rng = np.random.default_rng(2)
    types, metres = rng.choice(["background", "traffic"], 40), rng.uniform(0, 900, 40)
    siting, biases = network(rng, type=types, elevation=metres)
    found = effects(siting, biases + 0.5 * (types == "traffic") - 0.001 * metres)
    assert_allclose(found.of_types, [0, 0.5], atol=0.07)
    assert found.per_100_m == pytest.approx(-0.1, abs=0.02)


def test_an_effect_that_is_chance_shrinks_to_a_fraction_of_the_plain_difference():
    ours, plain = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        types = rng.choice(["background", "traffic"], 40)
        siting, biases = network(rng, type=types)
        ours.append(effects(siting, biases).of_types[1])
        plain.append(biases[types == "traffic"].mean() - biases[types != "traffic"].mean())
    assert np.median(np.abs(ours)) < 0.2 * np.median(np.abs(plain))


@pytest.mark.parametrize(
    ("types", "on_the_map"),
    [
        (["traffic", "background", "rural", None], {"background": 1}),
        (["traffic", "suburban", "rural", "industrial"], {"rural": 0.5, "suburban": 0.5}),
        (["traffic", "traffic", "", "rural"], {"rural": 1}),
        (["traffic", "traffic", "", None], {}),
    ],
)
def test_a_map_has_the_type_of_the_stations_away_from_sources(types, on_the_map):
    siting = Siting(np.eye(4), pd.DataFrame({"type": types}), np.ones(4, bool))
    shares = dict(zip(siting.type_names, siting.on_the_map(np.zeros((1, 4))).types[0], strict=True))
    assert {name: share for name, share in shares.items() if share} == on_the_map


def test_a_station_with_no_elevation_gets_that_of_its_neighbours():
    points = np.array([[0.0, 0], [10, 0], [5, 0], [0.001, 0]])
    siting = Siting(points, pd.DataFrame({"elevation": [100, 700, None, None]}), np.ones(4, bool))
    assert_allclose(siting.stations.heights, [-1, 1, 0, -1], atol=1e-6)


def test_the_factors_find_how_much_wider_an_interval_must_be():
    rng = np.random.default_rng(3)
    types = np.eye(2)[np.arange(200) % 2]
    misses, variances = rng.standard_normal((300, 200)), np.full((300, 200), 0.25)
    assert spread_factor(misses, variances) == pytest.approx(2, rel=0.02)
    first, second = type_factors(misses * (types @ [1, 2]), variances, types)
    assert second / first == pytest.approx(2, rel=0.05)
    factor = 1.0
    for own, expected in zip(misses, variances, strict=True):
        factor = adjusted_factor(factor, own, expected)
    assert factor == pytest.approx(2, rel=0.03)
