"""Triangulations of the unit sphere. Corners run anticlockwise, and side e starts at corner e."""

import itertools

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull

from pykalman900._runtime.arrays import Array

_GOLDEN = (1 + 5**0.5) / 2
_SOLIDS = {
    "T": [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)],
    "O": [*np.eye(3), *-np.eye(3)],
    "I": [np.roll((0, a, b * _GOLDEN), k) for a in (1, -1) for b in (1, -1) for k in range(3)],
}


def on_sphere(points: Array) -> Array:
    """Return the points, scaled to unit length."""
    return np.asarray(points / np.sqrt(np.einsum("...i,...i", points, points))[..., np.newaxis])


def centres(points: Array, triangles: Array) -> Array:
    """Return each triangle's centre on the unit sphere."""
    return on_sphere(sum(points[corner] for corner in triangles.T))  # type: ignore[arg-type]


def across(triangles: Array) -> Array:
    """The triangle on the other side of each side."""
    starts, ends = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    owner = sparse.csr_array((np.arange(len(starts)) // 3, (starts, ends)))
    return np.asarray(owner[ends, starts]).reshape(-1, 3)


def subdivided(solid: str, k: int) -> tuple[Array, Array]:
    """The points and triangles of a Platonic solid with each face cut into k^2, face by face."""
    corners = on_sphere(np.array(_SOLIDS[solid], float))
    faces = [
        face if np.linalg.det(corners[face]) > 0 else face[::-1]
        for face in np.array(sorted(np.sort(ConvexHull(corners).simplices).tolist()))
    ]
    arc = np.arccos(corners[faces[0][0]] @ corners[faces[0][1]])
    points, triangles = np.empty((len(faces) * k * k // 2 + 2, 3)), []
    fresh, edges = itertools.count(len(corners)), {}
    i, j = np.indices((k + 1, k + 1))
    steps, inner = np.arange(k + 1), (i > 0) & (j > 0) & (i + j < k)
    # Sines of the shares, in place of the shares, space the points evenly along each arc.
    weights = np.sin(arc / k * np.stack([k - i - j, i, j], axis=-1))[i + j <= k]

    def edge(a: int, b: int) -> list[int]:
        if (a, b) not in edges:
            edges[a, b] = [a, *itertools.islice(fresh, k - 1), b]
            edges[b, a] = edges[a, b][::-1]
        return edges[a, b]

    for a, b, c in faces:
        at = np.zeros((k + 1, k + 1), np.int32)
        at[:, 0], at[0], at[k - steps, steps] = edge(a, b), edge(a, c), edge(b, c)
        at[inner] = np.fromiter(fresh, int, inner.sum())
        points[at[i + j <= k]] = on_sphere(weights @ corners[[a, b, c]])
        low, right, up, far = at[:-1, :-1], at[1:, :-1], at[:-1, 1:], at[1:, 1:]
        triangles += [
            np.stack([low, right, up], axis=-1)[(i + j)[:-1, :-1] < k],
            np.stack([right, far, up], axis=-1)[(i + j)[:-1, :-1] < k - 1],
        ]
    return points, np.concatenate(triangles)


def tripled(points: Array, triangles: Array) -> tuple[Array, Array]:
    """Each side gives way to the line between the two centres beside it: class B from class A."""
    own = np.broadcast_to(np.arange(len(triangles))[:, np.newaxis], triangles.shape)
    finer = np.stack([triangles, len(points) + across(triangles), len(points) + own], axis=-1)
    return np.vstack([points, centres(points, triangles)]), finer.reshape(-1, 3).astype(np.int32)
