"""0-D: x' = cos t by Euler's method, from a wrong start, with a reading every fifth step."""

import numpy as np
from comparison import compare, four_filters, parser, trajectory

import pykalman900 as pk

STEPS, DT = 250, 0.1

options = parser(__doc__, "zero_d").parse_args()
truth = 2 + np.sin(DT * np.arange(1, STEPS + 1))[:, np.newaxis]
values = truth * np.random.default_rng(0).normal(1, 0.3, truth.shape)
values[np.arange(1, STEPS + 1) % 5 != 0] = np.nan

model = pk.Model(lambda l, x: x + DT * np.cos(DT * l), error=1e-3, vectorized=True)
observations = pk.Observations(values, error=lambda l: (0.3 * truth[l - 1]) ** 2)
first_guess = np.array([4.0])
estimates = four_filters(model, observations, first_guess, 4.0, modes=1, members=50)
free_run = trajectory(model, first_guess, STEPS)
compare("0-D: x' = cos t", truth, {"free run": free_run, **estimates}, (0,), options.plot)
