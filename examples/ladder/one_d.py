"""1-D: advection by a Fortran 77 model with COMMON blocks, compiled and called from Python."""

from pathlib import Path

import numpy as np
from comparison import compare, four_filters, parser, trajectory

import pykalman900 as pk

N, STEPS, STATIONS = 100, 200, [10, 35, 60, 85]

options = parser(__doc__, "one_d").parse_args()
cells = np.arange(N)
centres = 0.8 * np.arange(1, STEPS + 1)[:, np.newaxis]
truth = 1 + np.exp(2 * np.cos(2 * np.pi * (cells - centres) / N) - 2)
values = truth[:, STATIONS] + np.random.default_rng(0).normal(0, 0.1, (STEPS, len(STATIONS)))

gaps = np.abs((cells - cells[:, np.newaxis] + N / 2) % N - N / 2)
correlation = np.exp(2 * (np.cos(2 * np.pi * gaps / N) - 1))
source = Path(__file__).with_name("advect.f")
model = pk.CompiledModel(source, "step", setup="setup", error=1e-5 * correlation)
observations = pk.Observations(values, operator=STATIONS, error=0.1**2)
first_guess = np.ones(N)
estimates = four_filters(model, observations, first_guess, 0.25 * correlation, modes=15, members=50)
free_run = trajectory(model, first_guess, STEPS)
compare("1-D: advection", truth, {"free run": free_run, **estimates}, (22,), options.plot)
