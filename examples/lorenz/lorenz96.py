"""A twin on Lorenz-96: our analysis RMSE beside the scores that DAPPER publishes.

40 variables, F = 8, all observed every 0.05 with R = 1. Usage: lorenz96.py [CYCLES]
"""

import sys

import numpy as np

import pykalman900 as pk

N, SETTLING = 40, 400
RING = pk.Localization(np.arange(N), np.arange(N), radius=14.6, period=N)
METHODS = [
    ("Perturbed observations", pk.ENKF, 40, {"inflation": 1.06}, 0.22),
    ("DEnKF", pk.DEnKF, 40, {"inflation": 1.01}, 0.18),
    ("ETKF with rotation", pk.ETKF, 24, {"inflation": 1.013, "rotate": True}, 0.18),
    (
        "LETKF with rotation",
        pk.ETKF,
        7,
        {"inflation": 1.04, "rotate": True, "localization": RING},
        0.22,
    ),
]


def score(kind: type, members: int, options: dict, cycles: int, seed: int) -> float:
    rng, model = np.random.default_rng(seed), pk.Lorenz96()
    truth = [pk.Lorenz96(20).step(0, rng.standard_normal(N))]
    for step in range(SETTLING + cycles):
        truth.append(model.step(step, truth[-1]))
    observations = pk.Observations(truth[1:] + rng.standard_normal((len(truth) - 1, N)), error=1.0)
    start = truth[0] + 0.1 * rng.standard_normal(N)
    result = kind(model, observations, start, 0.01, members=members, seed=seed, **options).run()
    return np.sqrt(((result.mean - truth[1:]) ** 2).mean(axis=1))[SETTLING:].mean()


if __name__ == "__main__":
    cycles = int(sys.argv[1]) if sys.argv[1:] else 3000
    print(f"{'Method':24} Members  Ours  DAPPER  Each of five twins")
    for name, kind, members, options, published in METHODS:
        scores = [score(kind, members, options, cycles, seed) for seed in range(5)]
        each = " ".join(f"{value:.3f}" for value in scores)
        print(f"{name:24} {members:7} {np.median(scores):.3f}  {published:6.2f}  {each}")
