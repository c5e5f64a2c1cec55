"""2-D: u_t + u_x + u_y = u_xx + u_yy + f on [-1, 1]^2, with f such that the truth solves it.

The first guess, the boundary values of every step and the readings carry independent Gaussian
errors of 1000%, 50% and 30% of the truth.
"""

import numpy as np
from comparison import compare, four_filters, parser, trajectory

import pykalman900 as pk

N, DT, DX = 21, 1e-4, 0.1
MANUAL = {"free run": 77, "EKF": 10, "RRSQRTKF": 26, "ENKF": 15, "RRSQRTENKF": 27}  # %
STATIONS = [N * j + i for j in (4, 10, 16) for i in (4, 8, 12, 16)]

x, y = np.meshgrid(np.linspace(-1, 1, N), np.linspace(-1, 1, N))
sine, cosine = (wave(5 * x * y) * np.exp(-x / 2) for wave in (np.sin, np.cos))
advection = 5 * (x + y) * cosine - sine / 2
diffusion = (0.25 - 25 * (x**2 + y**2)) * sine - 5 * y * cosine
edge = np.maximum(np.abs(x), np.abs(y)) > 0.999


def exact(l: int | np.ndarray) -> np.ndarray:
    return 3 + np.multiply.outer(np.sin(1000 * DT * l), sine)


def tangent(l: int, state: np.ndarray | None, u: np.ndarray) -> np.ndarray:
    """Central differences and Euler's method. The boundary is prescribed, so it forgets."""
    ahead = np.roll(u, -1, -1) + np.roll(u, -1, -2)
    behind = np.roll(u, 1, -1) + np.roll(u, 1, -2)
    return ~edge * (u + DT * ((ahead + behind - 4 * u) / DX**2 - (ahead - behind) / (2 * DX)))


def experiment(seed: int, steps: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    rng = np.random.default_rng(seed)
    truth = exact(np.arange(1, steps + 1))
    boundary = edge * truth * rng.normal(1, 0.5, truth.shape)

    def step(l: int, u: np.ndarray) -> np.ndarray:
        phase = 1000 * DT * (l + 0.5)
        forcing = 1000 * np.cos(phase) * sine + np.sin(phase) * (advection - diffusion)
        return tangent(l, None, u) + ~edge * DT * forcing + boundary[l]

    at_stations = truth.reshape(steps, -1)[:, STATIONS]
    readings = at_stations * rng.normal(1, 0.3, at_stations.shape)
    observations = pk.Observations(
        {l: readings[l - 1] for l in range(5, steps + 1, 5)},
        operator=STATIONS,
        error=lambda l: (0.3 * at_stations[l - 1]) ** 2,
    )
    noise = lambda l: edge * (0.5 * truth[l]) ** 2  # noqa: E731
    model = pk.Model(step, tangent=tangent, error=noise, vectorized=True)
    first_guess = exact(0) * rng.normal(1, 10, (N, N))

    # White noise of size 30 in a cosine basis. Its modes tie, so a slight tilt has the reduction
    # keep the smooth ones, which diffusion spares.
    waves = np.linalg.qr(np.cos(np.pi * np.outer(np.arange(N) + 0.5, np.arange(N)) / N))[0].T
    tilt = 1 - 1e-6 * np.add.outer(np.arange(N) ** 2, np.arange(N) ** 2).reshape(-1, 1)
    prior = pk.SquareRoot(30 * tilt * np.kron(waves, waves))
    estimates = four_filters(
        model, observations, first_guess, prior, modes=200, members=50, seed=seed
    )
    return truth, {"free run": trajectory(pk.Model(step), first_guess, steps), **estimates}


arguments = parser(__doc__, "two_d")
arguments.add_argument("--seeds", type=int, default=5, help="about a minute each")
arguments.add_argument("--steps", type=int, default=1110, help="by default those of the manual")
options = arguments.parse_args()
errors = []
for seed in range(options.seeds):
    truth, estimates = experiment(seed, options.steps)
    errors.append(
        {k: 100 * np.abs(v[-1] / truth[-1] - 1)[~edge].max() for k, v in estimates.items()}
    )
compare("2-D: advection and diffusion", truth, estimates, (7, 14), options.plot)
print("\nFinal maximum error in the interior, %: median (range), and the original's manual")
for name, published in MANUAL.items():
    low, middle, high = np.percentile([run[name] for run in errors], [0, 50, 100])
    print(f"{name:11}{middle:5.0f} ({low:.0f} to {high:.0f}) {published:5}")
