"""The twin of Cessna (2010), section 1.5, with its figures 1.4 and 1.5.

Usage: thesis.py [WINDOWS]

Only x2 is observed, with R = 5, five times in each window of 0.5. Each method has 300 members and
its own background. The intervals come from resampling runs of 50 windows.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import threadpoolctl
from matplotlib.figure import Figure

import pykalman900 as pk

STEPS, SETTLING, BLOCK = 10, 20, 50  # steps of 0.05 in a window; windows left out; windows
METHODS = {
    "En4DVar": (pk.En4DVar, {"window": STEPS, "iterations": 12}),
    "HEnS": (pk.HEnS, {"window": STEPS, "iterations": 12}),
    "EnKS": (pk.EnKS, {"lag": STEPS}),
    "EnKF": (pk.ENKF, {}),
}


def errors(name: str, windows: int) -> np.ndarray:
    """The length of the error, (windows, steps)."""
    model = pk.Lorenz63(0.05, dt=0.025, sigma=4, rho=0, beta=1, phi=48)
    rng, truth = np.random.default_rng(1), [np.array([1.0, 1.0, -10.0])]
    for step in range(STEPS * (windows + SETTLING)):
        truth.append(model.step(step, truth[-1]))
    values = {l: [truth[l][1] + rng.normal(0, 5**0.5)] for l in range(1, len(truth), 2)}
    kind, options = METHODS[name]
    observations = pk.Observations(values, operator=[1], error=5.0)
    method = kind(model, observations, truth[0], 1.0, members=300, seed=1, **options)
    with threadpoolctl.threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", pk.ConvergenceWarning)
        # One run for each window, so that the EnKS sees no observation of the next.
        means = np.array([method.run(STEPS).mean for _ in range(windows + SETTLING)])
    return np.linalg.norm(means - np.reshape(truth[1:], means.shape), axis=2)[SETTLING:]


def main(windows: int) -> None:
    start = time.perf_counter()
    with ProcessPoolExecutor(2) as pool:
        found = dict(zip(METHODS, pool.map(errors, METHODS, [windows] * 4), strict=True))
    blocks = windows // BLOCK
    picks = np.random.default_rng(0).integers(0, blocks, (2000, blocks))
    figure, times = Figure((11, 4), layout="constrained"), 0.05 * np.arange(1, STEPS + 1)
    for power, measure, number in ((1, "mean error", 1.4), (2, "error energy", 1.5)):
        axes = figure.add_subplot(
            1, 2, power, title=f"After figure {number}: a twin, with 95% bands"
        )
        axes.set(xlabel="time in the window", ylabel=measure, yscale="log")
        resampled = {}
        for name, lengths in found.items():
            means = (lengths[: blocks * BLOCK] ** power).reshape(blocks, BLOCK, STEPS).mean(axis=1)
            resampled[name] = means[picks].mean(axis=1)
            axes.plot(times, means.mean(axis=0), label=name)
            axes.fill_between(
                times, *np.percentile(resampled[name], [2.5, 97.5], axis=0), alpha=0.2
            )
            print(f"{measure:12} {name:8} {np.mean(lengths**power):.3f}")
        ratio = np.mean(found["HEnS"] ** power) / np.mean(found["EnKS"] ** power)
        low, high = np.percentile(
            resampled["HEnS"].mean(1) / resampled["EnKS"].mean(1), [2.5, 97.5]
        )
        print(
            f"{measure}, HEnS over EnKS: {ratio:.2f} ({low:.2f} to {high:.2f}). The thesis "
            "claims 0.5"
        )
    axes.legend()
    figure.savefig("thesis.png", dpi=110)
    print(f"Drew thesis.png from {windows:,} windows in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main(max(int(sys.argv[1]), 2 * BLOCK) if sys.argv[1:] else 2000)
