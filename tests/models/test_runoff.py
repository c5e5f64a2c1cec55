import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pykalman900 as pk


def weather(rain=0.0, evaporation=0.0, temperature=15.0):
    return {"precipitation": rain, "evaporation": evaporation, "temperature": temperature}


@given(st.integers(0, 10**6))
def test_water_is_conserved_and_no_store_goes_negative(seed):
    rng, model, state, fallen, gone = (
        np.random.default_rng(seed),
        pk.Runoff(),
        np.zeros((3, 8, 1)),
        0,
        0,
    )
    chosen = {name: rng.uniform(p.low, p.high, 3) for name, p in model.PRIORS.items()}
    for day in range(25):
        rain = rng.exponential(40, 3) * rng.integers(0, 2)
        state = model.step(
            day, state, chosen | {"snow_factor": 1}, weather(rain, 0, rng.normal(0, 8))
        )
        fallen, gone = fallen + rain, gone + state[:, -1, 0]
        assert state.min() >= 0
    assert state[:, :-1, 0].sum(axis=1) + gone == pytest.approx(fallen, abs=1e-9)


def test_snow_melts_by_degree_days_and_the_stores_empty_geometrically():
    model, chosen = (
        pk.Runoff(),
        {"melt_rate": 3, "melt_point": 1, "slow_rate": 0.1, "snow_factor": 1.2},
    )
    state = model.step(
        0, np.array([[0.0, 0, 0, 0, 0, 0, 50, 0]])[..., None], chosen, weather(10, 0, -9)
    )
    assert state[0, :, 0] == pytest.approx([12, 0, 0, 0, 0, 0, 45, 5])
    assert model.step(1, state, chosen, weather(0, 0, 3.5))[0, 0, 0] == pytest.approx(12 - 7.5)


def test_the_soil_overflows_as_a_spread_of_buckets_would():
    shares = (np.arange(200_000) + 0.5) / 200_000
    buckets = 300 * (1 - (1 - shares) ** (1 / 0.8))
    chosen = {"capacity": 300, "unevenness": 0.8}
    state = pk.Runoff().step(0, np.zeros((1, 8, 1)), chosen, weather(120))
    assert state[0, 1, 0] == pytest.approx(np.minimum(buckets, 120).mean(), rel=1e-6)


def test_a_cells_flow_is_the_mean_over_all_that_drain_through_it(rng):
    state, wet = rng.uniform(0, 30, (2, 8, 5)), weather(rng.uniform(0, 30, (2, 5)), 2)
    own = pk.Runoff([-1] * 5).step(0, state, {}, wet)[:, -1]
    routed = pk.Runoff([-1, 0, 4, 1, 1]).step(0, state, {}, wet)[:, -1]
    above = [[0, 1, 2, 3, 4], [1, 2, 3, 4], [2], [3], [2, 4]]
    assert routed == pytest.approx(np.column_stack([own[:, cells].mean(axis=1) for cells in above]))


@pytest.mark.parametrize(
    ("below", "message"), [([1, 2, 0], "circle"), ([0], "circle"), ([5], "index")]
)
def test_an_impossible_network_is_refused(below, message):
    with pytest.raises(pk.InputError, match=message):
        pk.Runoff(below)


def test_a_full_delay_gives_the_same_quick_flow_a_day_later():
    def flows(delay):
        state, chosen = np.zeros((1, 8, 1)), {"delay": delay, "quick_share": 1}
        return [
            (state := pk.Runoff().step(0, state, chosen, weather(rain)))[0, -1, 0]
            for rain in (90, 0, 30, 0, 0)
        ]

    assert flows(1) == pytest.approx([0, *flows(0)[:-1]])
    assert min(flows(0)) > 0
