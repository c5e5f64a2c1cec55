"""The transport model's scheme in vectorized NumPy, for all members at once."""

import numpy as np

from pykalman900.models.grid import Grid
from pykalman900.models.transport import Flow


def _sweeps(grid: Grid, flow: Flow, dt: float) -> list[tuple]:
    """For x, y and z: the axis, and the coefficients with that axis first."""
    volume = np.broadcast_to(grid.thickness[:, None, None], grid.shape)
    east, north = (wind * volume[:, :1, :1] * dt / grid.spacing for wind in (flow.u, flow.v))
    up = np.pad(
        -np.cumsum(np.diff(east, axis=2) + np.diff(north, axis=1), 0), [(1, 0), *[(0, 0)] * 2]
    )
    air, sweeps = volume, []
    for axis, moved, mixing in ((2, east, flow.kh), (1, north, flow.kh), (0, up, 0)):
        moved, before, inside = (np.moveaxis(a, axis, 0) for a in (moved, air, volume))
        slope, exchange, inner = np.zeros_like(moved), np.zeros_like(moved), moved[1:-1]
        courant = abs(inner) / np.where(inner > 0, before[:-1], before[1:])
        slope[1:-1] = abs(inner) * np.maximum(1 - courant, 0) / 2
        slope[1][inner[0] > 0] = slope[-2][inner[-1] <= 0] = 0  # no slope in a cell at the edge
        exchange[1:-1] = dt * mixing / grid.spacing**2 * inside[1:]
        after = before - np.diff(moved, axis=0)
        parts = moved, moved > 0, slope, exchange, before / after, 1 / after
        sweeps.append((axis, *(np.ascontiguousarray(part[..., None]) for part in parts)))
        air = np.moveaxis(after, 0, axis)
    return sweeps


def advanced(
    grid: Grid,
    flow: Flow,
    dt: float,
    substeps: int,
    members: np.ndarray,
    emission: float,
    inflow: float,
) -> np.ndarray:
    layers, sweeps = grid.thickness, _sweeps(grid, flow, dt)
    mixed = 2 * dt * flow.kz / (layers[:-1] + layers[1:])
    steps = np.diff(np.eye(len(layers)), axis=0)
    implicit = np.linalg.solve(np.diag(layers) + steps.T * mixed @ steps, np.diag(layers))
    c = members.T.reshape(*grid.shape, -1)
    for _ in range(substeps):
        for axis, moved, forward, slope, exchange, retain, dilute in sweeps:
            wide = np.pad(np.moveaxis(c, axis, 0), [(2, 2), *[(0, 0)] * 3], constant_values=inflow)
            steps = np.diff(wide, axis=0)
            across, upwind = steps[1:-1], np.where(forward, steps[:-2], steps[2:])
            mean = (upwind + across) / 2
            gradient = np.maximum(np.minimum(2 * np.minimum(upwind, across), mean), 0)
            gradient += np.minimum(np.maximum(2 * np.maximum(upwind, across), mean), 0)
            flux = moved * np.where(forward, wide[1:-2], wide[2:-1])
            flux += slope * gradient - exchange * across
            c = np.moveaxis(retain * wide[2:-2] - dilute * np.diff(flux, axis=0), 0, axis)
        c[0] += emission * dt / layers[0]
        c = np.tensordot(implicit, c, 1)
    return c.reshape(grid.size, -1).T
