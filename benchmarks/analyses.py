"""The large analyses: n = 1,000,000, 50 members and double precision, unless stated."""

import warnings

import numpy as np
from columns import eigh_calls, gaspari_cohn, textbook_update
from timing import Work, best, race, report, unit

import pykalman900 as pk
from pykalman900._runtime.kernels import Kernels

N, MEMBERS = 1_000_000, 50


def ensemble_of(n: int = N, members: int = MEMBERS) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((members, n))


def observed(prior: np.ndarray, p: int) -> tuple[np.ndarray, np.ndarray]:
    return prior[:, :: prior.shape[1] // p][:, :p].copy(), np.random.default_rng(1).normal(size=p)


def analysis(prior: np.ndarray, p: int, method: str = "etkf") -> Work:
    """In place, with all checks of the input."""
    ensemble, (predicted, y), variances = prior.copy(), observed(prior, p), np.ones(p)
    return Work(
        lambda: pk.analyse(ensemble, predicted, y, variances, method=method, overwrite=True),
        lambda: np.copyto(ensemble, prior),
    )


def rivals(prior: np.ndarray, p: int) -> list[Work]:
    """DAPPER's ETKF in its two forms, and one ES-MDA step in place on its own layout."""
    import peers

    (predicted, y), noise = observed(prior, p), peers.GaussRV(C=1.0, M=p)
    works = [
        Work(lambda form=form: peers.EnKF_analysis(prior, predicted, noise, y, form))
        for form in ("Sqrt", "Sqrt svd")
    ]
    ours, columns = pk.analyse(prior, predicted, y, 1.0), np.ascontiguousarray(prior.T)
    for work in works:
        np.testing.assert_allclose(work.run(), ours, atol=1e-9)

    def esmda(**options: np.ndarray) -> np.ndarray:
        smoother = peers.ESMDA(np.ones(p), y, alpha=1, seed=0)
        smoother.prepare_assimilation(Y=predicted.T.copy(), truncation=1.0, **options)
        return smoother.assimilate_batch(X=columns, overwrite=True)

    # With no perturbations its mean is the Kalman mean, as ours always is.
    unperturbed = esmda(observation_perturbations=np.zeros((p, MEMBERS)))
    np.testing.assert_allclose(unperturbed.mean(axis=1), ours.mean(axis=0), atol=1e-9)
    return [*works, Work(esmda, lambda: np.copyto(columns, prior.T))]


def global_analyses() -> None:
    prior = ensemble_of()
    for p, most, least in ((1000, 1.1, 2), (8, 0.5, 5)):
        works = unit(prior), analysis(prior, p), analysis(prior, p, "enkf"), *rivals(prior, p)
        g, ours, perturbed, *dapper, smoother = race(*works, rounds=7)
        report(f"Global analysis, {p:,} observations, in G", ours / g, most=most)
        report("  with perturbed observations", perturbed / g)
        report("  DAPPER", best(*dapper) / g)
        report("  iterative_ensemble_smoother", smoother / g)
        report("  speed over the best peer", best(*dapper, smoother) / ours, least=least)
    many, single = analysis(prior, 100_000), analysis(prior.astype(np.float32), 1000)
    g, many, single, double = race(unit(prior), many, single, analysis(prior, 1000))
    report("Global analysis, 100,000 observations, in G", many / g, most=1.5)
    report("Speed of single over double precision", double / single, least=1.7)
    report("G, in seconds", g)


def reduction() -> Work:
    """The modes are random, so a cut loses much of their variance. Only its time matters here."""
    warnings.filterwarnings("ignore", ".* modes hold only", pk.ApproximationWarning)
    rng = np.random.default_rng(1)
    model = pk.Model(
        lambda l, x: x,
        tangent=lambda l, x, dx: np.roll(dx, 1),  # keeps the new noise out of the modes' span
        error=pk.SquareRoot(rng.standard_normal((10, N))),
    )
    observations = pk.Observations(
        lambda l: rng.standard_normal(1000), error=1.0, operator=np.arange(0, N, 1000)
    )
    kf = pk.RRSQRTKF(model, observations, np.zeros(N), pk.SquareRoot(ensemble_of()), modes=MEMBERS)
    return Work(kf.correct, kf.predict)


def reduced_rank() -> None:
    g, ours = race(unit(ensemble_of()), reduction())
    report("RRSQRTKF correction and reduction, 60 to 50 modes, in G", ours / g, most=2.2)


def letkf() -> Work:
    """Checked against the textbook's formulas at one point."""
    prior, places = ensemble_of(40_000), np.indices((200, 200)).reshape(2, -1).T
    sites = np.flatnonzero((places % 5 == 0).all(axis=1))
    predicted, y, at = prior[:, sites], np.random.default_rng(1).normal(size=len(sites)), 20_103
    ensemble = prior.copy()

    def run() -> np.ndarray:
        near = pk.Localization(places, places[sites], 15)
        return pk.analyse(ensemble, predicted, y, 1.0, localization=near, overwrite=True)

    work = Work(run, lambda: np.copyto(ensemble, prior))
    weights = gaspari_cohn(np.linalg.norm(places[sites] - places[at], axis=1), 15)
    expected = textbook_update(prior[:, at], predicted, y, weights)
    np.testing.assert_allclose(work.run()[:, at], expected, atol=1e-10)
    return work


def local_analysis() -> None:
    eigh, ours = race(eigh_calls(40_000, MEMBERS), letkf(), rounds=3)
    report("Exact LETKF, over 40,000 eigh calls on one thread", ours / eigh, most=0.15)


def calibration() -> None:
    """A whole ES-MDA of 1,000,000 parameters, 50 members, 1,000 observations and 4 iterations.

    The simulation only picks parameters. Each side has its own layout, and keeps the prior.
    """
    import peers

    p, iterations = 1000, 4
    warnings.filterwarnings("ignore", "50 members are too few", pk.ApproximationWarning)
    prior, y = ensemble_of(), np.random.default_rng(1).normal(size=p)
    columns, stride = np.ascontiguousarray(prior.T), N // p

    def ours(vectorized: bool) -> np.ndarray:
        options = {"iterations": iterations, "seed": 1, "vectorized": vectorized}
        found = pk.calibrate(lambda x: x[..., ::stride], prior, y, 1.0, final_run=False, **options)
        return np.asarray(found.ensemble)

    def theirs(has_our_draws: bool = False) -> np.ndarray:
        smoother, members = peers.ESMDA(np.ones(p), y, alpha=iterations, seed=1), columns.copy()
        for step in range(1, iterations + 1):
            draws = Kernels(float).perturbations(1, step, MEMBERS, p).T if has_our_draws else None
            predicted = members[::stride].copy()
            smoother.prepare_assimilation(
                Y=predicted, truncation=1.0, observation_perturbations=draws
            )
            members = smoother.assimilate_batch(X=members, overwrite=True)
        return members

    np.testing.assert_allclose(ours(False), theirs(has_our_draws=True).T, atol=1e-9)
    works = Work(lambda: ours(False)), Work(lambda: ours(True)), Work(theirs)
    in_turn, at_once, peer = race(*works, rounds=7)
    report("Speed of calibrate over iterative_ensemble_smoother", peer / in_turn, least=2)
    report("  with a vectorized simulation", peer / at_once, least=2)
    report("  calibrate, in seconds", in_turn)
