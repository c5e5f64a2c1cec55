"""The LETKF on the columns that real models have. Each is checked against the textbook at a cell.

E is one ``numpy.linalg.eigh`` of a members x members matrix for each column, on one thread.
"""

import warnings

import numpy as np
from timing import Work, race, report, unit

import pykalman900 as pk

MEMBERS, RADIUS = 40, 8


def gaspari_cohn(distance: np.ndarray, radius: float) -> np.ndarray:
    z = np.clip(np.abs(distance), 1e-9, radius) / (radius / 2)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * z)
    return np.where(z < 1, inner, outer)


def textbook_update(
    values: np.ndarray, predicted: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """One variable's members after an ETKF analysis with unit errors and these weights."""
    degrees = len(values) - 1
    anomalies = predicted - predicted.mean(axis=0)
    weighted = anomalies * weights
    spectrum, vectors = np.linalg.eigh(weighted @ anomalies.T / degrees + np.eye(len(values)))
    own = (values - values.mean()) @ vectors
    shift = own / spectrum @ vectors.T @ weighted @ (y - predicted.mean(axis=0)) / degrees
    return values.mean() + shift + vectors @ (own / np.sqrt(spectrum))


def eigh_calls(count: int, size: int) -> Work:
    roots = np.random.default_rng(3).standard_normal((500, size, size))
    matrices = roots @ roots.transpose(0, 2, 1)
    return Work(lambda: [np.linalg.eigh(matrices[k % 500])[0] for k in range(count)], threads=1)


def on_columns(
    side: int, levels: int, vertical_radius: float | None = None, levels_last: bool = False
) -> Work:
    """Each column is observed once, at a random level. The time includes all of the set-up."""
    rng = np.random.default_rng(0)
    if levels_last:
        places = np.indices((side, side, levels)).reshape(3, -1).T
    else:
        places = np.indices((levels, side, side)).reshape(3, -1).T[:, [1, 2, 0]]
    observed_level = rng.integers(levels, size=(side, side))
    sites = np.flatnonzero(places[:, 2] == observed_level[places[:, 0], places[:, 1]])
    prior = rng.standard_normal((MEMBERS, len(places)))
    predicted, y, ensemble = prior[:, sites], rng.normal(size=len(sites)), prior.copy()
    positions = np.array(places if vertical_radius else places[:, :2], float, order="C")

    def run() -> np.ndarray:
        near = pk.Localization(positions, positions[sites], RADIUS, vertical_radius=vertical_radius)
        return pk.analyse(ensemble, predicted, y, 1.0, localization=near, overwrite=True)

    cell = len(places) // 2 + 5 * side // 2
    gaps = places[sites] - places[cell]
    weights = gaspari_cohn(np.hypot(gaps[:, 0], gaps[:, 1]), RADIUS)
    if vertical_radius:
        weights *= gaspari_cohn(gaps[:, 2], vertical_radius)
    expected = textbook_update(prior[:, cell], predicted, y, weights)
    np.testing.assert_allclose(run()[:, cell], expected, atol=1e-10)
    return Work(run, lambda: np.copyto(ensemble, prior))


def columns() -> None:
    for side, levels, most in ((50, 200, 0.6), (100, 20, 0.4)):
        works = on_columns(side, levels), on_columns(side, levels, levels_last=True)
        e, ours, levels_last = race(eigh_calls(side**2, MEMBERS), *works, rounds=5)
        report(f"LETKF, {side} x {side} columns of {levels} values, in E", ours / e, most=most)
        report("  with each column's values side by side", levels_last / e, most=most)
        report("  seconds", ours)


def few_stations() -> None:
    """Twelve stations on 1,000 x 1,000 cells, each of which reaches 1,250 of them."""
    warnings.simplefilter("ignore", pk.ApproximationWarning)
    rng = np.random.default_rng(0)
    places = np.indices((1000, 1000), float).reshape(2, -1).T
    sites = rng.choice(len(places), 12, replace=False)
    observations = pk.Observations(lambda l: rng.normal(size=12), operator=sites, error=1.0)
    prior, made = rng.standard_normal((50, len(places))), {}

    def new_filter() -> None:
        near = pk.Localization(places, places[sites], 20)
        model = pk.Model(lambda l, x: x)
        made["filter"] = pk.ETKF(model, observations, ensemble=prior, localization=near)
        made["filter"].predict()

    def correct() -> None:
        made["filter"].correct()

    def predict() -> None:
        made["filter"].predict()

    g, first, later = race(unit(prior), Work(correct, new_filter), Work(correct, predict))
    report("Localized, 12 stations: a later analysis over the first", later / first)
    report("  the later one, in G", later / g)
