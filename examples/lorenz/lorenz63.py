"""A twin on Lorenz-63, where iteration and particles pay.

Usage: lorenz63.py [CYCLES]

All three variables are observed every 0.25 with R = 2. The particle filter has its defaults.
"""

import sys
import warnings

import numpy as np

import pykalman900 as pk

SETTLING = 64
FEW = {"members": 10, "inflation": 1.02, "rotate": True}
METHODS = [
    ("ETKF", pk.ETKF, FEW, "0.60 (square-root filter)"),
    ("En4DVar", pk.En4DVar, FEW | {"window": 1, "update": "transform"}, "0.31 (iEnKS)"),
    ("100 particles", pk.ParticleFilter, {"members": 100}, "0.38"),
    ("800 particles", pk.ParticleFilter, {"members": 800}, "0.28"),
]


def score(kind: type, options: dict, cycles: int, seed: int) -> float:
    rng, model = np.random.default_rng(seed), pk.Lorenz63()
    truth = [np.array([1.509, -1.531, 25.46]) + rng.normal(0, 2**0.5, 3)]
    for step in range(SETTLING + cycles):
        truth.append(model.step(step, truth[-1]))
    observations = pk.Observations(truth[1:] + rng.normal(0, 2**0.5, (len(truth) - 1, 3)), error=2)
    result = kind(model, observations, [1.509, -1.531, 25.46], 2.0, seed=seed, **options).run()
    filtered = result.mean if result.filtered_mean is None else result.filtered_mean
    return np.sqrt(((filtered - truth[1:]) ** 2).mean(axis=1))[SETTLING:].mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore", pk.ConvergenceWarning)
    for name, kind, options, published in METHODS:
        scores = [
            score(kind, options, int(sys.argv[1]) if sys.argv[1:] else 2000, s) for s in range(3)
        ]
        each = " ".join(f"{value:.3f}" for value in scores)
        print(f"{name:13} filtered RMSE {np.mean(scores):.3f} (twins: {each}). DAPPER: {published}")
