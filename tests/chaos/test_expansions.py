import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from textbook import kalman_update

import pykalman900 as pk
from pykalman900 import chaos

FAMILIES = [
    chaos.Hermite(),
    chaos.Legendre(),
    chaos.Laguerre(2.0),
    chaos.Jacobi(1.0, 3.0),
    chaos.Charlier(2.5),
    chaos.Meixner(2.0, 0.3),
    chaos.Krawtchouk(30, 0.35),
    chaos.Hahn(30, 1.5, 0.5),
]
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda f: type(f).__name__)


def expectation(family, function):
    """Under SciPy's own distribution, and with none of our nodes."""
    law = family.distribution
    low, high = np.clip(law.support(), -40, 300)
    if hasattr(law, "pmf"):
        x = np.arange(low, high + 1)
        return np.tensordot(law.pmf(x), function(x), 1)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    edges = np.linspace(low, high, 301)
    half = (edges[1] - edges[0]) / 2
    x = (edges[:-1, None] + half * (1 + nodes)).ravel()
    return np.tensordot(law.pdf(x) * np.tile(half * weights, 300), function(x), 1)


@each_family
def test_a_family_is_orthonormal_under_its_distribution(family):
    def products(x):
        return (values := family.evaluate(10, x))[:, :, None] * values[:, None]

    assert np.abs(expectation(family, products) - np.eye(11)).max() < 1e-12
    nodes, weights = family.quadrature(11)
    assert np.abs(np.tensordot(weights, products(nodes), 1) - np.eye(11)).max() < 1e-12


@each_family
def test_an_expansion_converges_spectrally(family):
    def known(x):
        return np.exp(-0.4 * (x.ravel() - family.distribution.mean()) / family.distribution.std())

    def error(degree):
        found = chaos.Expansion.project(known, family, degree)
        return np.sqrt(expectation(family, lambda x: (found(x) - known(x)) ** 2))

    errors = np.array([error(degree) for degree in (1, 3, 5, 7, 9)])
    assert (errors[1:] < errors[:-1] / 10).all()  # a power of the degree would slow down


def test_moments_and_samples_in_several_variables():
    families = [chaos.Hermite(), chaos.Legendre(), chaos.Charlier(3)]
    found = chaos.Expansion.project(
        lambda z: np.c_[z[:, 0] * z[:, 1] + z[:, 2], z[:, 0] ** 2], families, 2
    )
    assert found.mean == pytest.approx([3, 1])
    assert found.variance == pytest.approx([1 / 3 + 3, 2])
    assert found.moment(3) == pytest.approx([3, 8])
    assert stats.kstest(found.sample(3000, seed=0)[:, 1], stats.chi2(1).cdf).pvalue > 0.01


@given(st.integers(0, 10**6), st.sampled_from([None, 0.3]))
def test_on_a_linear_problem_the_chaos_filter_is_the_kalman_filter(seed, noise):
    rng = np.random.default_rng(seed)
    M, H, values, x = (rng.normal(size=shape) for shape in ((3, 3), (2, 3), (4, 2), 3))
    model, P = pk.Model(lambda l, x: M @ x, error=noise), np.diag([1.0, 2, 3])
    kf = chaos.ChaosFilter(model, pk.Observations(values, operator=H, error=0.5), x, P, degree=1)
    kf.run()
    for y in values:
        x, P = kalman_update(M @ x, M @ P @ M.T + (noise or 0) * np.eye(3), y, H, 0.5 * np.eye(2))
    assert kf.mean == pytest.approx(x, abs=1e-8)
    assert kf.covariance == pytest.approx(P, abs=1e-8)


def test_the_chaos_filter_needs_a_tenth_of_the_runs_of_the_enkf():
    """Logistic growth from an uncertain start at an uncertain rate, against Bayes on a grid."""
    runs = []

    def grow(l, x):
        runs.append(len(x))
        return np.c_[x[:, 0] / (x[:, 0] + (1 - x[:, 0]) * np.exp(-x[:, 1])), x[:, 1]]

    start, deviations, values = (
        np.array([0.2, 0.5]),
        np.array([0.03, 0.08]),
        [0.33, 0.44, 0.6, 0.7, 0.83],
    )
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 201)] * 2), -1).reshape(-1, 2)
    x, weights = start + deviations * z, stats.norm.pdf(z).prod(axis=1)
    for y in values:
        weights = weights * stats.norm.pdf((x := grow(0, x))[:, 0], y, 0.05)
    exact = np.average(x, 0, weights)
    scale = np.sqrt(np.average((x - exact) ** 2, 0, weights))
    problem = pk.Model(grow, vectorized=True), pk.Observations(values, operator=[0], error=0.05**2)

    def tried(kind, **options):
        runs.clear()
        found = kind(*problem, start, deviations**2, **options).run().mean[-1]
        return np.mean(((found - exact) / scale) ** 2), sum(runs)

    ours, cost = tried(chaos.ChaosFilter)
    theirs, costs = np.mean([tried(pk.ENKF, members=90, seed=s) for s in range(40)], axis=0)
    assert cost <= costs / 10
    assert ours < theirs


def test_fokker_planck_gives_the_exact_density_at_second_order_and_keeps_the_total():
    def error(cells):
        x, spacing = np.linspace(-15, 35, cells, retstep=True)
        found = chaos.fokker_planck(stats.norm.pdf(x, 2, 1), spacing, 3, 1.5, 2, cells // 10)
        assert integrate.trapezoid(found, x) == pytest.approx(1, abs=1e-12)
        return np.abs(found - stats.norm.pdf(x, 8, np.sqrt(1 + 1.5**2 * 2))).max()

    assert error(1000) < 2e-4
    assert error(500) / error(1000) == pytest.approx(4, rel=0.1)


@given(st.lists(st.floats(0, 1), min_size=3, max_size=40), st.floats(-1, 1))
def test_no_probability_leaves_through_the_ends(density, mu):
    assert chaos.fokker_planck(density, 0.5, mu, 1, 30, 10).sum() == pytest.approx(sum(density))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: chaos.Krawtchouk(3, 0.5).evaluate(4, 0), "degree"),
        (lambda: chaos.Laguerre(-2), "alpha"),
        (lambda: chaos.quadrature([chaos.Hermite()] * 30, 5), "too many"),
        (lambda: chaos.quadrature("hermite", 5), "must be a Family"),
        (lambda: chaos.Expansion.project(lambda z: 1.0, chaos.Hermite(), 2), "a row for each"),
        (lambda: chaos.fokker_planck([0, 1, 0], 1, 5, 1, 1), "oscillate"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(pk.InputError, match=message):
        make()
