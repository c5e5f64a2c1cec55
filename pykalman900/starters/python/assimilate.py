"""A twin experiment. Put your model in `step`, and your measurements in `values`."""

import numpy as np
from numpy.typing import NDArray

import pykalman900 as pk


def step(l: int, state: NDArray[np.float64]) -> NDArray[np.float64]:
    """From step l to l + 1. With vectorized=True, all members come at once, as rows."""
    for _ in range(20):
        x, y, z = state.T
        state = state + 0.005 * np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]).T
    return state


truth = [np.array([1.0, 3.0, 20.0])]
for l in range(200):
    truth.append(step(l, truth[-1]))
# Row k belongs to step k + 1. NaN marks a missing value.
values = np.array(truth)[1:, :1] + np.random.default_rng(0).normal(0, 1, (200, 1))

model = pk.Model(step, error=0.01, vectorized=True)  # errors are variances
observations = pk.Observations(values, operator=[0], error=1.0)
kf = pk.ENKF(model, observations, state=[0, 0, 25], covariance=25.0, members=50, seed=1)
result = kf.run()

print(f"spread {np.sqrt(result.variance[50:].mean()):.3f}")
print(f"error {np.sqrt(np.mean((result.mean - truth[1:])[50:] ** 2)):.3f}")
