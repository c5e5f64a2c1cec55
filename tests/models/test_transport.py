import dataclasses

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900.models.grid import Grid, stretched_layers
from pykalman900.models.transport import Flow, advance, daily_mixing, pull_back


def uniform_flow(grid, u=0.0, v=0.0, kh=0.0, kz=0.0):
    nz, ny, nx = grid.shape
    return Flow(np.full((nz, ny, nx + 1), u), np.full((nz, ny + 1, nx), v), kh, np.full(nz - 1, kz))


def rough_case(seed, closed):
    """A jagged field in a jagged wind. A closed box has no flow through its sides or top."""
    rng = np.random.default_rng(seed)
    nx, ny, nz = rng.integers([2, 2, 1], [9, 9, 6])
    grid = Grid(int(nx), int(ny), 1000.0, stretched_layers(int(nz), 900))
    u, v = rng.normal(0, 4, (nz, ny, nx + 1)), rng.normal(0, 4, (nz, ny + 1, nx))
    if closed:
        u[..., [0, -1]] = v[:, [0, -1]] = 0
        u, v = (wind - np.average(wind, 0, grid.thickness) for wind in (u, v))
    flow = Flow(u, v, rng.uniform(0, 2000), rng.uniform(0, 50, nz - 1) * rng.integers(2))
    return grid, flow, rng.random((3, grid.size)) * (rng.random((3, grid.size)) < 0.3)


def mass(grid, fields):
    return fields.reshape(-1, *grid.shape).sum(axis=(2, 3)) @ grid.thickness


@given(seed=st.integers(0, 10**6), linear=st.booleans())
def test_mass_in_a_closed_box_grows_by_exactly_what_is_emitted(seed, linear):
    grid, flow, fields = rough_case(seed, closed=True)
    emission = np.random.default_rng(seed).uniform(0, 0.01, (3, grid.ny, grid.nx))
    expected = mass(grid, fields) + 3600 * emission.sum(axis=(1, 2))
    advance(grid, flow, 3600, fields, emission, 7.0, linear=linear)
    assert_allclose(mass(grid, fields), expected, rtol=1e-12)


@given(seed=st.integers(0, 10**6), recirculation=st.sampled_from([0, 0.7]))
def test_the_adjoint_identity_holds(seed, recirculation):
    grid, flow, fields = rough_case(seed, closed=False)
    flow, rng = dataclasses.replace(flow, recirculation=recirculation), np.random.default_rng(seed)
    sources, weights = rng.random((2, 3, grid.ny, grid.nx)), rng.random(fields.shape)
    moved, pulled = fields.copy(), weights.copy()
    advance(grid, flow, 900, moved, *sources, linear=True)
    pulls = pull_back(grid, flow, 900, pulled)
    assert np.vdot(moved, weights) == pytest.approx(
        np.vdot(fields, pulled) + np.vdot(sources, pulls), rel=1e-12
    )


@given(seed=st.integers(0, 10**6), dtype=st.sampled_from(["f4", "f8"]))
def test_any_wind_keeps_a_field_positive_and_a_uniform_one_uniform(seed, dtype):
    grid, flow, fields = rough_case(seed, closed=False)
    fields[0] = 2.0
    fields = fields.astype(dtype)
    advance(grid, flow, 900, fields, 0.0, np.array([2.0, 0, 0.5]).reshape(3, 1, 1))
    assert_allclose(fields[0], 2.0, rtol=1000 * np.finfo(dtype).eps)
    assert 0 <= fields[1:].min() <= fields[1:].max() <= 1


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(("kh", "kz", "order"), [(0.0, 0.0, 1.7), (100.0, 4.0, 1.0)])
def test_the_model_converges_to_the_gaussian_puff(linear, kh, kz, order):
    """Advection is second order. Diffusion is second order in space and first in time."""
    u, v, seconds = 2.0, -1.0, 1500.0

    def puff(grid, t):
        z, y, x = np.meshgrid(grid.z, grid.y - 750, grid.x + 1500, indexing="ij")
        across, up = 900.0**2 + 2 * kh * t, 120.0**2 + 2 * kz * t  # the ground reflects it
        exponent = ((x - u * t) ** 2 + (y - v * t) ** 2) / across + z**2 / up
        return (np.exp(-exponent / 2) / (across * np.sqrt(up))).reshape(1, -1)

    errors = []
    for cells in (24, 48, 96):
        grid = Grid(cells, cells, 14_400 / cells, np.full(cells // 2, 1800 / cells))
        field, exact = puff(grid, 0), puff(grid, seconds)
        advance(grid, uniform_flow(grid, u, v, kh, kz), seconds, field, 0.0, 0.0, linear=linear)
        errors.append(np.linalg.norm(field - exact) / np.linalg.norm(exact))
    assert errors[-1] < 0.015
    assert np.log2(errors[0] / errors[-1]) / 2 > order


@pytest.mark.parametrize(("u", "v", "edge"), [(5, 0, np.s_[:, :1]), (0, -5, np.s_[-1:, :])])
def test_the_wind_fills_the_domain_with_the_inflow_of_its_upwind_edge(rng, u, v, edge):
    grid = Grid(6, 5, 1000.0, stretched_layers(3, 500))
    field, inflow = rng.random((1, grid.size)), rng.random((5, 6))
    advance(grid, uniform_flow(grid, u, v), 20_000, field, 0.0, inflow)
    assert_allclose(field.reshape(grid.shape), np.broadcast_to(inflow[edge], grid.shape), atol=1e-9)


def test_members_do_not_depend_on_each_other_or_on_threads():
    grid, flow, fields = rough_case(3, closed=False)
    together = np.hstack([fields, np.full((3, 2), 42.0)])
    with threadpoolctl.threadpool_limits(2):
        advance(grid, flow, 3600, together, 0.01, 1.0)
    for field in fields:
        advance(grid, flow, 3600, field[np.newaxis], 0.01, 1.0)
    assert_array_equal(together, np.hstack([fields, np.full((3, 2), 42.0)]))


@pytest.mark.parametrize("speed", [1e9, np.nan])
def test_an_absurd_wind_is_refused(speed):
    grid = Grid(3, 3, 1000.0, np.ones(1))
    with pytest.raises(pk.InputError, match="too strong for this grid"):
        advance(grid, uniform_flow(grid, speed), 3600, np.ones((1, 9)), 0.0, 0.0)


def test_emissions_pool_at_night_and_mix_by_day():
    grid = Grid(2, 2, 1000.0, stretched_layers(16, 2000))
    assert grid.thickness.sum() == pytest.approx(2000)
    profiles = {}
    for hour in (3, 14):
        flow, field = uniform_flow(grid), np.zeros((1, grid.size))
        flow.kz[:] = daily_mixing(grid, hour, 1.0, 100, 1000)
        advance(grid, flow, 3 * 3600, field, 1.0, 0.0)
        profiles[hour] = field.reshape(grid.shape)[:, 0, 0]
    assert profiles[3][0] > 5 * profiles[14][0]
    aloft = np.searchsorted(grid.z, 600)
    assert profiles[3][aloft] < 1e-3 * profiles[3][0]
    assert profiles[14][aloft] > 0.4 * profiles[14][0]


def test_stations_sample_a_plane_exactly(rng):
    grid = Grid(5, 4, 500.0, np.ones(2))
    points = rng.uniform(-750, 750, (20, 2))
    state = np.append(grid.points() @ [2.0, -3.0], rng.random(25))
    assert_allclose(grid.sampler(points, 45) @ state, points @ [2.0, -3.0])


@given(seed=st.integers(0, 10**6), recirculation=st.sampled_from([0, 0.7]))
def test_the_stencil_equals_the_flux_form_where_the_limiter_is_idle(seed, recirculation):
    grid, flow, _ = rough_case(seed, closed=False)
    flow, rng = dataclasses.replace(flow, recirculation=recirculation), np.random.default_rng(seed)
    ramps = 100 + np.einsum(
        "md,dc->mc", rng.uniform(1, 2, (19, 3)), np.indices(grid.shape).reshape(3, -1)
    )
    sources = rng.uniform(100, 110, (2, 19, grid.ny, grid.nx))
    linear, limited = ramps.copy(), ramps.copy()
    assert advance(grid, flow, 1, linear, *sources, linear=True) == 1
    advance(grid, flow, 1, limited, *sources)
    assert_allclose(linear, limited, rtol=1e-13)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_perturbation_gets_the_same_bits_in_any_group(rng, dtype):
    grid, flow, _ = rough_case(4, closed=False)
    together = rng.normal(size=(37, grid.size)).astype(dtype)
    alone, sources = together.copy(), rng.normal(size=(2, 37, grid.ny, grid.nx))
    advance(grid, flow, 900, together, *sources, linear=True)
    for member in range(37):
        advance(grid, flow, 900, alone[member : member + 1], *sources[:, member], linear=True)
    assert_array_equal(together, alone)


@given(count=st.integers(2, 200), top=st.floats(100, 1e5))
def test_layers_grow_by_one_factor_and_reach_the_top(count, top):
    layers = stretched_layers(count, top)
    assert layers.sum() == pytest.approx(top, rel=1e-12)
    assert layers[0] == pytest.approx(min(30, top / count))
    assert_allclose(layers[1:] / layers[:-1], layers[1] / layers[0])
