"""What the four examples share: the filters side by side, and their plot."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import pykalman900 as pk

COLOURS = {"EKF": "#1f63a8", "RRSQRTKF": "#2a9d6f", "ENKF": "#8e5bb5", "RRSQRTENKF": "#c8403a"}


def parser(description: str, name: str) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--plot", type=Path, default=Path(f"{name}.png"), help="where to draw")
    return arguments


def four_filters(
    model: pk.Model,
    observations: pk.Observations,
    state: Any,
    covariance: Any,
    *,
    modes: int,
    members: int,
    seed: int = 1,
) -> dict[str, np.ndarray]:
    """The analyses of each filter, (steps, *shape)."""
    problem = model, observations, state, covariance
    filters = {
        "EKF": pk.EKF(*problem),
        "RRSQRTKF": pk.RRSQRTKF(*problem, modes=modes),
        "ENKF": pk.ENKF(*problem, members=members, seed=seed),
        "RRSQRTENKF": pk.RRSQRTENKF(
            *problem, members=members, modes=min(modes, members), seed=seed
        ),
    }
    return {name: kf.run().mean for name, kf in filters.items()}


def trajectory(model: pk.Model, state: np.ndarray, steps: int) -> np.ndarray:
    """A run with no assimilation: a filter with no uncertainty and no observations."""
    kf = pk.RRSQRTKF(model, pk.Observations({}, error=1), state, covariance=0, modes=1)
    return kf.run(steps).mean


def compare(
    title: str,
    truth: np.ndarray,
    estimates: dict[str, np.ndarray],
    cell: tuple[int, ...],
    path: Path,
) -> None:
    """Draw one cell and the error over all cells against time, and print the errors."""
    figure = Figure((11, 4), layout="constrained")
    figure.suptitle(f"{title} (a twin experiment)")
    steps = np.arange(1, len(truth) + 1)
    value = figure.add_subplot(
        121, xlabel="step", title=f"Cell {list(cell)}" if truth[0].size > 1 else "State"
    )
    error = figure.add_subplot(122, xlabel="step", title="RMS error over all cells", yscale="log")
    value.plot(steps, truth[(slice(None), *cell)], color="black", lw=2.5, label="truth")
    for name, estimate in estimates.items():
        style = {
            "color": COLOURS.get(name, "#d9822b"),
            "ls": "--" if "SQRT" in name else "-",
            "lw": 1.3,
        }
        rms = np.sqrt(((estimate - truth).reshape(len(truth), -1) ** 2).mean(axis=1))
        value.plot(steps, estimate[(slice(None), *cell)], label=name, **style)
        error.plot(steps, rms, **style)
        late = np.sqrt(np.mean(rms[len(rms) // 2 :] ** 2))
        print(f"{name}: RMS error {late:.3g} in the second half")
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=110)
    print(f"Plot: {path}")
