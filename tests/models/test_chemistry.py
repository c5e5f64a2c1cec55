import numpy as np
import pytest
import scipy.integrate
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pykalman900.models.grid import Grid
from pykalman900.models.transport import Flow, advance, sun_height


def box(start, sun, seconds, steps=1, depth=1e12, dtype=float):
    """O3, NO2, NO and VOC in still air. At this depth, deposition takes nothing."""
    grid = Grid(2, 2, 1000.0, np.array([depth]))
    flow = Flow(np.zeros((1, 2, 3)), np.zeros((1, 3, 2)), 0.0, np.empty(0), sun)
    state = np.repeat(np.array(start, dtype), 4)[np.newaxis]
    for _ in range(steps):
        advance(grid, flow, seconds, state, 0.0, 0.0, reacting=True)
    return state[0, ::4]


def light(sun):
    return 1.165e-2 * sun**0.244 * np.exp(-0.267 / sun) if sun else 0


@pytest.mark.parametrize("start", [(30, 20, 10, 50), (60, 3, 1, 20), (0, 10, 80, 100)])
@pytest.mark.parametrize("sun", [0, 0.3, 0.95])
def test_the_solver_follows_a_stiff_integrator_of_the_six_reactions(start, sun):
    def rates(t, c):
        o3, no2, no, voc, ro2 = c
        r = 0.0034 * light(sun) * voc, 0.2 * ro2 * no, light(sun) * no2, 4.4e-4 * no * o3
        loss = 0.004 * ro2 * no2
        net = r[1] - r[2] + r[3]
        return [r[2] - r[3], net - loss, -net, 0, r[0] - r[1] - 0.17 * ro2**2 - loss]

    exact = scipy.integrate.solve_ivp(rates, (0, 3 * 3600), [*start, 0], "Radau", rtol=1e-8).y[
        :4, -1
    ]
    assert_allclose(box(start, sun, 10, 1080), exact, 0.003, 0.01)
    assert_allclose(box(start, sun, 3600, 3), exact, 0.03, 0.3)


@given(
    start=st.lists(st.sampled_from([0, 1e-9, 1, 40, 1e5]), min_size=4, max_size=4),
    sun=st.floats(0, 1),
    dtype=st.sampled_from(["f4", "f8"]),
)
def test_any_air_stays_positive_and_without_voc_keeps_its_sums(start, sun, dtype):
    assert (box(start, sun, 3600, dtype=dtype) >= 0).all()
    o3, no2, no, _ = box([*start[:3], 0], sun, 3600, dtype=dtype)
    assert_allclose([o3 + no2, no2 + no], [sum(start[:2]), sum(start[1:3])], 1e-5, 1e-12)


def test_ozone_deposits_and_the_sun_stands_where_it_should():
    assert box([50, 0, 0, 0], 0, 3600, depth=100)[0] == pytest.approx(50 * np.exp(-0.004 * 36))
    angles = np.degrees(np.arccos(sun_height(40, np.array([172, 355, 80]), np.array([12, 12, 6]))))
    assert_allclose(angles, [40 - 23.44, 40 + 23.44, 90], atol=0.5)
