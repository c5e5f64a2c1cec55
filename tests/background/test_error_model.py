"""The statistics, their likelihood and their filter, against one dense Gaussian process."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from background.error_fields import TRUE, joint_covariance
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import pykalman900 as pk
from pykalman900._runtime.kernels import Kernels
from pykalman900.applications.background import kriging
from pykalman900.applications.background.covariates import REGION_KM, RegionalMean
from pykalman900.network.errors.likelihood import Departures, Likelihood, fit


def drawn(rng, stations, times, gaps=0.1):
    points, z = rng.uniform(0, 600, (stations, 2)), rng.normal(0, 8, (times, stations))
    covariance = joint_covariance(TRUE, points, np.arange(times), z)
    values = (np.linalg.cholesky(covariance) @ rng.standard_normal(z.size)).reshape(z.shape)
    values = np.where(rng.random(z.shape) < gaps, np.nan, values + 4 - 0.4 * z)
    return Departures(
        values, np.stack([np.ones_like(z), z], -1), cdist(points, points), 1.0
    ), covariance


def test_with_every_earlier_reading_as_a_neighbour_the_likelihood_is_exact(rng):
    departures, covariance = drawn(rng, stations=6, times=2, gaps=0)
    found = Likelihood(departures, rng).at(TRUE)
    design, values = departures.covariates.reshape(-1, 2), departures.values.ravel()
    prior = np.array([3 * values.std() + abs(values.mean()), 0.5]) ** -2
    weighted = np.linalg.solve(covariance, design).T
    best = np.linalg.solve(weighted @ design + np.diag(prior), weighted @ values)
    exact = -2 * multivariate_normal(design @ best, covariance).logpdf(values)
    assert_allclose(found.coefficients, best)
    assert found.deviance == pytest.approx(exact - 12 * np.log(2 * np.pi) + prior @ best**2)


def test_the_gradient_is_that_of_the_deviance(rng):
    likelihood = Likelihood(drawn(rng, stations=20, times=12)[0], rng)
    gradient = likelihood.at(TRUE).gradient
    for name, value in asdict(TRUE).items():
        up, down = (
            likelihood.at(replace(TRUE, **{name: value * np.exp(step)})).deviance
            for step in (1e-5, -1e-5)
        )
        assert gradient[name] == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-5)


@pytest.mark.slow
def test_the_fit_finds_the_statistics_that_the_readings_were_drawn_with(rng):
    found = fit(drawn(rng, stations=40, times=100)[0], {"bias_memory_hours": 200}, 1)
    assert found.statistics.bias_memory_hours == 200
    for name in ("observation", "anomaly", "anomaly_length_km", "anomaly_memory_hours", "slope"):
        assert getattr(found.statistics, name) == pytest.approx(getattr(TRUE, name), rel=0.3)
    # The slope wanders by 0.2 with a memory of 10 hours, so 100 hours tell its mean to 0.09.
    assert found.coefficients[1] == pytest.approx(-0.4, abs=0.2)


@pytest.mark.parametrize("p", [1, 70, 200])
def test_the_direct_update_is_the_textbooks(rng, p):
    root, H = rng.normal(size=(230, 230)), rng.normal(size=(p, 230))
    P, mean, d = root @ root.T / 230, rng.normal(size=230), rng.normal(size=p)
    expected = H @ P @ H.T + np.eye(p)
    gain = P @ H.T @ np.linalg.inv(expected)
    new_mean, new_covariance = mean.copy(), P.copy()
    Kernels(float).direct_correct(H @ P, expected, d, new_mean, new_covariance, 1)
    assert_allclose(new_mean, mean + gain @ d, atol=1e-10)
    assert_allclose(new_covariance, P - gain @ H @ P, atol=1e-10)
    with pytest.raises(pk.NumericalError, match="too small"):
        Kernels(float).direct_correct(H @ P, -expected, d, mean, P, 1)


def test_tiles_give_nearly_what_all_stations_give(rng, monkeypatch):
    stations, places = rng.uniform(0, 1500, (300, 2)), rng.uniform(0, 1500, (3000, 2))
    prior = [TRUE.field(name).among(cdist(stations, stations)) for name in ("bias", "anomaly")]
    mean = np.hstack([*(np.linalg.cholesky(own) @ rng.normal(size=300) for own in prior), 0])
    estimate, covariates = kriging.Estimate(mean, 0.5 * np.eye(601)), np.zeros((3000, 1))
    exact = kriging.Kriging(TRUE, stations, places).error(estimate, covariates)
    monkeypatch.setattr(kriging, "_MOST_WORK", 0)
    tiled = kriging.Kriging(TRUE, stations, places).error(estimate, covariates)
    assert 0 < (np.abs(tiled[0] - exact[0]) / np.sqrt(exact[1])).max() < 0.1
    assert_allclose(np.sqrt(tiled[1]), np.sqrt(exact[1]), rtol=0.01)


def test_the_regional_mean_is_a_gaussian_smoothing_that_skips_masked_cells(rng):
    points = np.c_[20.0 * np.indices((50, 50)).reshape(2, -1).T, np.zeros(2500)]
    field = np.sin(points[:, 0] / 150) + rng.normal(size=2500)
    field[:100] = np.nan
    weights = np.exp(-0.5 * (cdist(points, points[100:]) / REGION_KM) ** 2)
    found = RegionalMean(points).of(field)
    assert_allclose(found[100:], (weights @ field[100:] / weights.sum(1))[100:], atol=0.1)
    assert np.isnan(found[:100]).all()
