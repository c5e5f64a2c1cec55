"""Independent references, and the problems that the filters are tried on."""

import subprocess
import sys
import textwrap
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

import pykalman900 as pk

EXACT = ["ekf", "rrsqrtkf"]
ENSEMBLE = ["enkf", "rrsqrtenkf"]
ALL = EXACT + ENSEMBLE


def make(method, model, observations, state, covariance, members=40, seed=1):
    """Any of the four filters, at full rank."""
    options = {"rrsqrtkf": {"modes": np.size(state)}, "ekf": {}}
    options = options.get(method, {"members": members, "seed": seed})
    return getattr(pk, method.upper())(model, observations, state, covariance, **options)


def still(**options):
    return pk.Model(lambda l, x: x, **options)


def kalman_update(x, P, y, H, R):
    K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
    return x + K @ (y - H @ x), P - K @ H @ P


def rational_filter(x, P, M, H, variances, values):
    """The Kalman filter in exact arithmetic, one independent observation at a time."""
    exact = np.vectorize(lambda number: Fraction(float(number)), otypes=[object])
    x, P, M, H, variances, values = map(exact, (x, P, M, H, variances, values))
    for y in values:
        x, P = M @ x, M @ P @ M.T
        for h, r, value in zip(H, variances, y, strict=True):
            if total := h @ P @ h + r:
                gain = P @ h / total
                x, P = x + gain * (value - h @ x), P - np.outer(gain, h @ P)
    return x.astype(float), P.astype(float)


def random_covariance(rng, n, rank=None):
    root = rng.standard_normal((n, rank or n + 2))
    return root @ root.T / root.shape[1]


def leading_part(P, modes):
    values, vectors = np.linalg.eigh(P)
    return (vectors[:, -modes:] * values[-modes:]) @ vectors[:, -modes:].T


@dataclass
class LinearProblem:
    """M, Q, H, R and the number of observations change at every step. Some steps have none."""

    seed: int = 0
    n: int = 5
    steps: int = 12

    def __post_init__(self):
        rng, n = np.random.default_rng(self.seed), self.n
        self.x0, self.P0 = rng.standard_normal(n), random_covariance(rng, n)
        self.M = [0.95 * np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(self.steps)]
        self.Q = [0.1 * random_covariance(rng, n) for _ in range(self.steps)]
        sizes = {l: int(rng.integers(1, n + 4)) for l in range(1, self.steps + 1) if l % 4 != 2}
        self.H = {l: rng.standard_normal((p, n)) for l, p in sizes.items()}
        self.R = {l: random_covariance(rng, p) + 0.1 * np.eye(p) for l, p in sizes.items()}
        self.y = {l: rng.standard_normal(p) for l, p in sizes.items()}

    def hooks(self, tangents=True, vectorized=False):
        model = pk.Model(
            lambda l, x: x @ self.M[l].T + 0.3,
            error=lambda l: self.Q[l],
            tangent=(lambda l, x, dx: dx @ self.M[l].T) if tangents else None,
            vectorized=vectorized,
        )
        observations = pk.Observations(
            self.y,
            error=lambda l: self.R[l],
            operator=lambda l, x: x @ self.H[l].T,
            tangent=(lambda l, x, dx: dx @ self.H[l].T) if tangents else None,
            vectorized=vectorized,
        )
        return model, observations

    def solve(self, after_step=lambda P: P):
        x, P, means, covariances = self.x0, self.P0, [], []
        for l in range(self.steps):
            x, P = self.M[l] @ x + 0.3, self.M[l] @ P @ self.M[l].T + self.Q[l]
            if l + 1 in self.y:
                x, P = kalman_update(x, P, self.y[l + 1], self.H[l + 1], self.R[l + 1])
            P = after_step(P)
            means.append(x)
            covariances.append(P)
        return np.array(means), np.array(covariances)


def run_python(code, **options):
    """Run a program in a new process. It must succeed, with nothing on stderr."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout
