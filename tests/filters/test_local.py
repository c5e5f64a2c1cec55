"""Localization, inflation, rotation and bounds."""

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import kalman_update, random_covariance, still

import pykalman900 as pk
from pykalman900._runtime.kernels import Kernels

FILTERS = [pk.ENKF, pk.ETKF, pk.DEnKF, pk.RRSQRTENKF]


def taper(distance, radius):
    z = 2 * np.abs(distance) / radius
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 1.999, far, 0))


def textbook(ensemble, predicted, y, R, weights, method="etkf", inflation=1.0):
    """One analysis in ensemble space for each variable, with weights (n, p)."""
    m, result = len(ensemble), ensemble.copy()
    Y, d = inflation * (predicted - predicted.mean(0)), y - predicted.mean(0)
    for i, w in enumerate(weights):
        if not (near := (w > 0) & ~np.isnan(y)).any():
            continue
        precision = np.linalg.inv(R[np.ix_(near, near)]) * np.sqrt(np.outer(w[near], w[near]))
        values, V = np.linalg.eigh(np.eye(m) + Y[:, near] @ precision @ Y[:, near].T / (m - 1))
        shift = V / values @ V.T @ Y[:, near] @ precision @ d[near] / (m - 1)
        shrink = values**-0.5 if method == "etkf" else (1 + 1 / values) / 2
        a = inflation * (ensemble[:, i] - ensemble[:, i].mean())
        result[:, i] = ensemble[:, i].mean() + a @ shift + V * shrink @ V.T @ a
    return result


@given(
    seed=st.integers(0, 10**6),
    members=st.integers(2, 12),
    p=st.integers(1, 30),
    axes=st.integers(1, 4),
    radius=st.sampled_from([1.5, 4.0, 7.0, 30.0]),
    periodic=st.booleans(),
    method=st.sampled_from(["etkf", "denkf"]),
    error=st.sampled_from([1e-3, 1.0, "matrix"]),
)
def test_the_local_analysis_equals_the_textbook_one(
    seed, members, p, axes, radius, periodic, method, error
):
    rng = np.random.default_rng(seed)
    places, sites = (rng.integers(-10, 20, (k, axes)) / 2 for k in (25, p))
    places[rng.integers(0, 25, 8)] = places[0]
    gaps = places[:, None] - sites
    gaps = (gaps + 5) % 10 - 5 if periodic else gaps
    ensemble, predicted = rng.standard_normal((members, 25)), rng.standard_normal((members, p))
    y = np.where(rng.random(p) < 0.2, np.nan, rng.standard_normal(p))
    R = random_covariance(rng, p) + np.eye(p) if error == "matrix" else error * np.eye(p)
    local = pk.Localization(places, sites, radius, period=10 if periodic else None)
    result = pk.analyse(ensemble, predicted, y, R, method=method, inflation=1.1, localization=local)
    weights = taper(np.linalg.norm(gaps, axis=-1), radius)
    assert_allclose(result, textbook(ensemble, predicted, y, R, weights, method, 1.1), atol=2e-9)


def test_great_circles_heights_and_variables_that_are_everywhere(rng):
    def scattered(k):
        return np.c_[
            np.degrees(np.arcsin(rng.uniform(-1, 1, k))), rng.uniform(-180, 360, k), rng.random(k)
        ]

    places, sites = scattered(300), scattered(80)
    places[0, :2], sites[0, :2] = (90, 0), (89, 179)
    a, b = np.broadcast_arrays(places[:, None], sites[None])
    km = pyproj.Geod(a=6371.0088, b=6371.0088).inv(a[..., 1], a[..., 0], b[..., 1], b[..., 0])[2]
    level, upright = taper(km, 4000), taper(a[..., 2] - b[..., 2], 0.7)
    places[1, :2], places[2, 2], sites[3, :2] = np.nan, np.nan, np.nan
    level[1], upright[2], level[:, 3] = 1, 1, 1
    ensemble, y = rng.standard_normal((8, 300)), rng.standard_normal(80)
    local = pk.Localization(places, sites, 4000, vertical_radius=0.7, great_circle=True)
    expected = textbook(ensemble, ensemble[:, :80], y, np.eye(80), level * upright)
    assert_allclose(
        pk.analyse(ensemble, ensemble[:, :80], y, 1, localization=local), expected, atol=1e-9
    )


@pytest.mark.parametrize("radius", [0, 0.5])
def test_the_local_analysis_reproduces_pdaf(data, radius):
    folder = data / "pdaf_tutorial"
    ensemble = np.array([np.loadtxt(folder / f"inputs/ens_{k}.txt") for k in range(1, 10)])
    seen = (y := np.loadtxt(folder / "inputs/obs.txt")) > -999
    cells = np.moveaxis(np.indices(y.shape), 0, -1)
    local = pk.Localization(cells, cells[seen], radius)
    expected = [np.loadtxt(folder / f"local_radius0/ens_{k:02}_ana.txt") for k in range(1, 10)]
    result = pk.analyse(ensemble, ensemble[:, seen], y[seen], 0.25, localization=local)
    assert_allclose(result, expected, 0, 1e-12)


@pytest.mark.parametrize("method", ["enkf", "etkf", "denkf"])
@pytest.mark.parametrize("p", [3, 40])
@pytest.mark.parametrize("error", [1, 1e-4, 1e-14])
def test_one_shared_position_gives_the_global_analysis(rng, method, p, error):
    ensemble = rng.standard_normal((9, 40))
    inputs = ensemble, ensemble[:, :p], rng.standard_normal(p), error
    local = pk.Localization(np.zeros(40), np.zeros(p), 1)
    expected = pk.analyse(*inputs, method=method, seed=1, inflation=1.2)
    result = pk.analyse(*inputs, method=method, seed=1, inflation=1.2, localization=local)
    assert_allclose(result, expected, 0, 1e-9)


def test_exact_observations_are_met_locally_and_a_contradiction_changes_nothing(rng):
    ensemble = rng.standard_normal((6, 900))
    local = pk.Localization(np.arange(900), [0, 800, 800], 5)
    predicted, before = ensemble[:, [0, 800, 800]], ensemble.copy()
    with pytest.raises(pk.NumericalError, match=r"observation [12]: this exact"):
        pk.analyse(ensemble, predicted, [1, 2, 3], 0, localization=local, overwrite=True)
    assert_array_equal(ensemble, before)
    result = pk.analyse(ensemble, predicted, [1, 2, 2], 0, localization=local, inflation=1.5)
    assert_allclose(result[:, [0, 800]], [[1, 2]] * 6)
    assert_array_equal(result[:, 5:796], before[:, 5:796])


def ring(kind, n=12, observed=(0, 5), steps=6, dtype=float, **options):
    rng = np.random.default_rng(0)
    model = options.pop("model", pk.Model(lambda l, x: np.roll(x, 1), error=0.01))
    values = rng.standard_normal((steps, len(observed)))
    observations = pk.Observations(values, operator=observed, error=1.0)
    return kind(model, observations, np.zeros(n, dtype), 1.0, members=10, seed=2, **options)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_neutral_setting_changes_no_bit(kind):
    everywhere = pk.Localization(np.arange(12), [0, 5], np.inf)
    expected = ring(kind).run()
    for options in [
        {"inflation": 1.0, "rotate": False, "localization": everywhere, "minimum": -np.inf},
        {"inflation": pk.RTPS(0)},
        {"inflation": pk.AdaptiveInflation(deviation=0)},
    ]:
        assert_array_equal(ring(kind, **options).run().variance, expected.variance)


@pytest.mark.parametrize(("kind", "method"), [(pk.ETKF, "etkf"), (pk.DEnKF, "denkf")])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_filters_step_is_the_textbook_analysis(kind, method, dtype):
    local = pk.Localization(np.arange(12), lambda l: [0, 5], 4, period=12)
    kf = ring(kind, localization=local, inflation=1.2, dtype=dtype)
    kf.predict()
    before = kf.ensemble.astype(float)
    kf.correct(innovations=True)
    weights = taper((np.arange(12)[:, None] - [0, 5] + 6) % 12 - 6, 4)
    y = kf.innovations.observed
    expected = textbook(before, before[:, [0, 5]], y, np.eye(2), weights, method, 1.2)
    assert_allclose(kf.ensemble, expected, atol=1e-12 if dtype == "f8" else 1e-5)


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("inflation", [1.3, pk.RTPS(1), pk.AdaptiveInflation(0.5)])
@pytest.mark.parametrize("radius", [None, 6])
def test_inflation_stays_bounded_where_nothing_is_observed(kind, inflation, radius):
    local = radius and pk.Localization(np.arange(12), [0], radius)
    kf = ring(kind, 12, [0], 150, model=still(), inflation=inflation, localization=local)
    first = kf.variance
    variance = kf.run().variance
    assert (variance <= 4.001 * first).all()
    if radius:
        assert_array_equal(variance[-1, 6:], first[6:])


def test_rtps_gives_back_its_share_and_rotation_keeps_the_moments(rng):
    ensemble = rng.standard_normal((7, 5))
    inputs = ensemble, ensemble[:, :2], np.ones(2), 0.3
    plain, relaxed = pk.analyse(*inputs), pk.analyse(*inputs, inflation=pk.RTPS(0.7))
    assert_allclose(relaxed.std(0), 0.3 * plain.std(0) + 0.7 * ensemble.std(0))
    assert_allclose(relaxed.mean(0), plain.mean(0))
    turned = np.array([pk.analyse(*inputs, rotate=True, seed=seed) for seed in range(400)])
    x, P = kalman_update(ensemble.mean(0), np.cov(ensemble.T), 1, np.eye(2, 5), 0.3 * np.eye(2))
    assert_allclose(turned[0].mean(0), x)
    assert_allclose(np.cov(turned[0].T), P, atol=1e-12)
    assert np.abs(turned.mean(0) - x).max() < 0.2  # no member has a side that it prefers


@pytest.mark.parametrize("local", [False, True])
def test_adaptive_inflation_finds_the_model_error_that_was_left_out(rng, local):
    # A random walk with Q = R / 2 has the forecast variance R and half that after the analysis.
    truth = np.cumsum(rng.normal(0, 0.5**0.5, (1500, 4)), axis=0)
    observations = pk.Observations(truth + rng.standard_normal(truth.shape), error=1.0)
    kf = pk.ETKF(
        still(),
        observations,
        np.zeros(4),
        1.0,
        members=12,
        seed=1,
        inflation=pk.AdaptiveInflation(0.2 if local else 0.05),  # one reading teaches slowly
        localization=pk.Localization(range(4), range(4), 0.5) if local else None,
    )
    kf.run(1000)
    factors = [kf.inflation for _ in kf.iterate()]
    assert np.mean(factors) == pytest.approx(2**0.5, rel=0.08)


def test_inflation_and_the_checks_go_on_from_a_checkpoint(tmp_path):
    def new():
        values = np.r_[np.ones((2, 3)), [[1, 1, 99]] * 3, np.full((3, 3), 3)]
        observations = pk.Observations(values, error=0.1, check=pk.QualityControl())
        options = {"inflation": pk.AdaptiveInflation(0.3), "rotate": True, "minimum": 0}
        return pk.ETKF(still(), observations, np.ones(3), 1.0, members=6, seed=1, **options)

    (first := new()).run(3)
    first.save(tmp_path / "file")
    (second := new()).load(tmp_path / "file")
    assert_array_equal(first.run().variance, second.run().variance)
    assert first.raised == second.raised != (0, 0)


@given(seed=st.integers(0, 10**6), kind=st.sampled_from(FILTERS))
def test_a_minimum_lifts_the_members_and_keeps_their_mean(seed, kind):
    members = np.random.default_rng(seed).normal(0.3, 1, (8, 20))
    least = np.r_[-np.inf, np.linspace(-1, 0.2, 19)]
    observations = pk.Observations([[-1.0]], operator=[3], error=0.5)
    kf = kind(still(error=0.1), observations, ensemble=members, minimum=least, seed=1)
    assert_allclose(kf.mean, np.maximum(members.mean(0), least), atol=1e-14)
    assert kf.raised == ((members < least).sum(), (members.mean(0) < least).sum())
    for move in (kf.predict, kf.correct):
        move()
        assert (kf.ensemble >= least).all()


def test_a_local_rrsqrtenkf_keeps_its_number_of_modes():
    kf = ring(pk.RRSQRTENKF, modes=3, localization=pk.Localization(range(12), [0, 5], 4))
    kf.run()
    assert np.linalg.matrix_rank(kf.ensemble - kf.mean, 1e-9) == 3


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((range(11), [0, 5], 2), {}, r"state_positions has shape \(11,\), but the state has 12"),
        ((np.zeros((2, 12)), [0, 5], 2), {}, r"state_positions has shape \(2, 12\)"),
        ((range(12), [0], 2), {}, r"observation_positions has shape \(1,\), but there are 2"),
        ((range(12), [0, 5], -1), {}, "radius must be a number of at least 0"),
        ((range(12), [0, 5], np.nan), {}, "radius must be"),
        ((range(12), [0, np.inf], 1), {}, "must not be infinite"),
        ((range(12), [0, 5], 1), {"period": [3, 4]}, "period has 2 lengths"),
        ((range(12), [0, 5], 1), {"vertical_radius": 1}, "needs a horizontal axis, and then"),
        ((np.full((12, 2), 116), np.zeros((2, 2)), 1), {"great_circle": True}, "swapped"),
    ],
)
def test_a_bad_localization_is_named(arguments, options, message):
    with pytest.raises(pk.InputError, match=message):
        ring(pk.ETKF, localization=pk.Localization(*arguments, **options)).run()


@pytest.mark.parametrize("method", ["etkf", "enkf", "denkf"])
@pytest.mark.parametrize("observations", [3, 40])
def test_a_whole_column_gets_what_each_of_its_levels_gets_alone(rng, method, observations):
    members, levels, places = 7, 21, np.arange(12.0)
    ensemble = rng.normal(5, 1, (members, levels, len(places)))
    predicted = rng.normal(size=(members, observations))
    inputs = predicted, rng.normal(size=observations), 0.5
    sites, options = rng.uniform(0, 11, observations), {"method": method, "inflation": 1.1}
    options |= {"seed": 4} if method == "enkf" else {}
    columns = pk.Localization(np.tile(places, levels), sites, 6)
    together = pk.analyse(ensemble, *inputs, localization=columns, **options)
    for level in range(levels):
        plane = pk.Localization(places, sites, 6)
        alone = pk.analyse(ensemble[:, level], *inputs, localization=plane, **options)
        assert_allclose(together[:, level], alone, rtol=1e-12)


def test_each_observation_has_its_own_radius_and_its_own_variables(rng):
    places, names = rng.uniform(0, 10, (30, 2)), rng.choice(["o3", "no2", "co"], 30)
    sites, observed = rng.uniform(0, 10, (9, 2)), rng.choice(["o3", "NO2"], 9)
    radii, vertical = rng.uniform(2, 9, 9), {"o3": 5.0, "NO2": 8.0}
    influence = {"NO2": {"no2": 1, "o3": 0.4}}
    ensemble, predicted, y = rng.normal(size=(6, 30)), rng.normal(size=(6, 9)), rng.normal(size=9)
    y[2] = np.nan
    localization = pk.Localization(
        places,
        sites,
        radii,
        vertical_radius=vertical,
        state_variables=names,
        observed_variables=observed,
        influence=influence,
    )
    found = pk.analyse(ensemble, predicted, y, 0.3, localization=localization)
    for row, (place, name) in enumerate(zip(places, names, strict=True)):
        across, up = np.abs(sites - place).T
        weights = taper(across / radii, 1) * taper(up / [*map(vertical.get, observed)], 1)
        weights *= [influence.get(own, {own: 1}).get(name, 0) for own in observed]
        near = (weights > 0) & ~np.isnan(y)
        expected = ensemble[:, [row]]
        if near.any():
            expected = pk.analyse(expected, predicted[:, near], y[near], 0.3 / weights[near])
        assert_allclose(found[:, [row]], expected, atol=1e-10)
    assert_array_equal(found[:, names == "co"], ensemble[:, names == "co"])


@pytest.mark.parametrize("method", [pk.ETKF, pk.EnKS, pk.En4DVar])
def test_filters_take_a_radius_for_each_observation(rng, method):
    ensemble, values = rng.normal(size=(5, 12)), rng.normal(size=(4, 2))
    options = {pk.EnKS: {"lag": 2}, pk.En4DVar: {"window": 2}}.get(method, {})

    def run(radius):
        near = pk.Localization(np.arange(12), [0, 11], radius)
        observations = pk.Observations(values, operator=[0, 11], error=1.0)
        model = pk.Model(lambda l, x: x)
        kf = method(model, observations, ensemble=ensemble, localization=near, seed=1, **options)
        return kf.run().mean

    mixed = run([2, 5])
    assert_allclose(mixed[:, :6], run(2)[:, :6], atol=1e-12)
    assert_allclose(mixed[:, 6:], run(5)[:, 6:], atol=1e-12)
    assert_allclose(mixed, run(lambda step: [2, 5]), atol=1e-12)


@pytest.mark.parametrize(
    ("radius", "options", "message"),
    [
        ([1, 2, 3], {}, "radius has 3 entries, but there are 2 observations"),
        ([1, -2], {}, "radius must be 0 or more, not -2"),
        ({"a": 1}, {}, "needs observed_variables"),
        ({"a": 1}, {"observed_variables": ["a", "b"]}, "no value for the observed variable 'b'"),
        (1, {"state_variables": ["a", "b"]}, "needs both"),
        (1, {"state_variables": ["a"], "observed_variables": ["a", "a"]}, "has 1 names"),
        (1, {"state_variables": ["a", "b"], "observed_variables": ["a", "A"]}, "'A' is not one"),
        (
            1,
            {
                "state_variables": ["a", "b"],
                "observed_variables": ["a"] * 2,
                "influence": {"a": "c"},
            },
            "lets 'a' change 'c'",
        ),
    ],
)
def test_reaches_that_do_not_fit_are_refused(radius, options, message):
    with pytest.raises(pk.InputError, match=message):
        pk.analyse(
            np.eye(2),
            np.eye(2),
            [1, 1],
            1.0,
            localization=pk.Localization([0, 1], [0, 1], radius, **options),
        )


def test_an_influence_of_a_variable_that_is_not_observed_is_named():
    names = {"state_variables": ["O3", "NO2"], "observed_variables": ["NO2"]}
    with pytest.warns(pk.IgnoredInputWarning, match=r"influence\['N02'\] has no effect"):
        pk.Localization([0, 0], [0], 1, **names, influence={"N02": ["O3"]})


@given(
    seed=st.integers(0, 10**6),
    members=st.sampled_from([2, 5, 8, 9, 17, 24, 33, 41]),
    p=st.sampled_from([1, 4, 15, 30, 90]),
    levels=st.sampled_from([1, 3, 9, 33, 70]),
    method=st.sampled_from(["etkf", "denkf"]),
    shuffled=st.booleans(),
)
def test_every_route_through_a_column_gives_the_textbook_analysis(
    seed, members, p, levels, method, shuffled
):
    rng = np.random.default_rng(seed)
    places, sites = np.tile([0.0, 2.0, 5.5], levels), rng.uniform(0, 6, p)
    places = rng.permutation(places) if shuffled else places
    ensemble, predicted = rng.normal(3, 1, (members, len(places))), rng.normal(size=(members, p))
    y, near = rng.normal(size=p), pk.Localization(places, sites, 5)
    found = pk.analyse(ensemble, predicted, y, 0.2, method=method, inflation=1.1, localization=near)
    weights = taper(places[:, None] - sites, 5)
    expected = textbook(ensemble, predicted, y, 0.2 * np.eye(p), weights, method, 1.1)
    assert_allclose(found, expected, atol=1e-9)


def test_positions_are_grouped_once_for_a_filter_and_once_for_many_analyses(monkeypatch, rng):
    groupings, group = [], Kernels.group_places
    monkeypatch.setattr(
        Kernels, "group_places", lambda *given: groupings.append(1) or group(*given)
    )
    near = pk.Localization(np.arange(12), lambda l: [l, 5], lambda l: 3.0 + l)
    ring(pk.ETKF, localization=near, inflation=pk.AdaptiveInflation()).run(innovations=True)
    assert len(groupings) == 1
    ensemble = rng.normal(size=(4, 12))
    for _ in range(3):
        pk.analyse(ensemble, ensemble[:, :2], [1, 1], 1.0, localization=near)
    assert len(groupings) == 2
