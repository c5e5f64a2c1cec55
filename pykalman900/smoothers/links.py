"""The history of the RTS smoother, in a form whose backward pass inverts nothing.

A step's forecast is its mean plus ``f @ root``, where the coefficients ``f`` are independent with
unit variance. Its analysis moves their mean to ``shift``, and the next step's coefficients are an
orthogonal mixture of these and of the model's noise. Going backwards only undoes those mixtures,
which never magnify an error. The textbook gain divides by the forecast covariance instead, and
fails where that is singular or vague.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Link:
    """One step. Its state is ``mean + d @ root``, with ``d = f - shift``.

    Given the next step's coefficients, ``d = f_next @ onward + e @ rest``. The unit errors ``e``
    reach no later state, so no later observation changes them.
    """

    mean: Array  # of the analysis, (n,)
    root: Array  # of the forecast covariance, (modes, n)
    shift: Array  # (modes,)
    onward: Array  # (the next step's modes, modes)
    rest: Array  # (any, modes)


def last_link(mean: Array, root: Array, shift: Array, transform: Array) -> Link:
    """The link of a step that has none after it. ``transform @ root`` is its analysis root."""
    return Link(mean, root, shift, np.empty((0, len(root))), transform)


def joined(last: Link, moved: Array, noise: Array) -> tuple[Link, Array]:
    """A last link once the model has run, and the next forecast's root, of n modes at most.

    ``moved`` is what the model has made of the analysis root. ``noise`` is a root of its error.
    """
    root = np.vstack([moved, noise])
    mixture = np.eye(len(root))
    if len(root) > root.shape[1]:
        mixture, upper = np.linalg.qr(root, mode="complete")
        root = upper[: root.shape[1]]
    to_own = mixture[: len(moved)].T @ last.rest
    onward, rest = to_own[: len(root)].copy(), _fewest_rows(to_own[len(root) :])
    return Link(last.mean, last.root, last.shift, onward, rest), root.copy()


def smoothed_backwards(links: Iterator[Link]) -> Iterator[tuple[Link, Array, Array]]:
    """For each link, from a last one backwards: the mean of its ``d``, and its error's root."""
    coefficients, error_root = np.empty(0), np.empty((0, 0))
    for link in links:
        departure = coefficients @ link.onward
        error_root = _fewest_rows(np.vstack([error_root @ link.onward, link.rest]))
        coefficients = link.shift + departure
        yield link, departure, error_root


def _fewest_rows(root: Array) -> Array:
    """A root of the same covariance with no more rows than columns."""
    if len(root) <= root.shape[1]:
        return root.copy()
    return np.asarray(np.linalg.qr(root, mode="r"))


def from_format_1(stored: Mapping[int, Array], last: Link) -> dict[int, Link]:
    """The links of a checkpoint that has each step's analysis, forecast and textbook gain.

    The first two are a covariance with the mean below it. ``last`` follows them, with no shift.
    """
    n, following, links = len(last.mean), last, {}
    for step in sorted(stored, reverse=True):
        analysis, forecast, gain = np.split(stored[step], [n + 1, 2 * n + 2])
        mean = analysis[-1] + (following.mean - forecast[-1]) @ gain.T
        variances, directions = np.linalg.eigh(analysis[:-1] - gain @ forecast[:-1] @ gain.T)
        rest = (directions * np.sqrt(variances.clip(0))).T
        links[step] = Link(mean, np.eye(n), np.zeros(n), following.root @ gain.T, rest)
        following = links[step]
    return dict(sorted(links.items()))
