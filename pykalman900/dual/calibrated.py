"""What a calibration gives back, and its file."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pykalman900._runtime.archive import Archive, read_archive, write_archive
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.reprs import short_repr
from pykalman900.errors import InputError
from pykalman900.filters.result import ParameterEstimate

_ARRAYS = ("prior_predicted", "predicted", "misfit", "numbers")


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """What ``calibrate`` has found: members that are draws from the posterior.

    Parameters
    ----------
    ensemble : dict of str to ndarray, or ndarray
        The members, in the form that ``parameters`` had. They lie along the first axis.
    prior_predicted : ndarray
        What the first members predicted for the observations, ``(members, p)``.
    predicted : ndarray or None
        What these members predict, unless ``final_run`` was false.
    misfit : ndarray
        For the first members and after each iteration: the RMS of their mean's misfit, over the
        observations' error. It should come down to about 1.
    numbers : ndarray
        Each member's place among the first ones.
    failed : tuple of int
        The places of those that were dropped.
    seed : int
        Pass it to repeat the calibration.

    Examples
    --------
    >>> found = pk.calibrate(lambda x: x, [[-1.0], [0], [1]], [2.0], 1.0, method="etkf")
    >>> found.save("found.calibration")
    >>> pk.Calibration.load("found.calibration").parameters.mean.round(6)
    array([1.])
    """

    ensemble: dict[str, Array] | Array
    prior_predicted: Array
    predicted: Array | None
    misfit: Array
    numbers: Array
    failed: tuple[int, ...]
    seed: int

    def __repr__(self) -> str:
        misfits = [float(f"{own:.3g}") for own in self.misfit[[0, -1]]]
        sizes = {"members": len(self.numbers), "failed": len(self.failed) or None}
        return short_repr(self, ensemble=self.ensemble, **sizes, misfit=misfits)

    @cached_property
    def parameters(self) -> dict[str, ParameterEstimate] | ParameterEstimate:
        """The mean, the spread and the 90% interval: by name, or of the one array."""
        if isinstance(self.ensemble, dict):
            return {name: estimate_of(own) for name, own in self.ensemble.items()}
        return estimate_of(self.ensemble)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file of a checkpoint's form.

        Parameters
        ----------
        path : str or path
            The file, which is replaced in one step.
        """
        ensemble = self.ensemble
        names = list(ensemble) if isinstance(ensemble, dict) else None
        parts = list(ensemble.values()) if isinstance(ensemble, dict) else [ensemble]
        arrays = {name: getattr(self, name) for name in _ARRAYS if getattr(self, name) is not None}
        arrays |= {f"ensemble{number}": part for number, part in enumerate(parts)}
        header = {"calibration": "result", "names": names, "failed": self.failed, "seed": self.seed}
        write_archive(Path(path), Archive(header, arrays))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Calibration:
        """Read one that ``save`` has written.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        Calibration
            As it was saved.
        """
        archive = read_archive(Path(path))
        header, arrays = archive.header, archive.arrays
        if header.get("calibration") != "result":
            raise InputError(f"{path} was not written by a Calibration's save.")
        ensemble = arrays["ensemble0"]
        if header["names"] is not None:
            ensemble = {name: arrays[f"ensemble{k}"] for k, name in enumerate(header["names"])}
        stored = {name: arrays[name] for name in _ARRAYS if name != "predicted"}
        found = {"failed": tuple(header["failed"]), "seed": header["seed"]}
        return cls(ensemble=ensemble, predicted=arrays.get("predicted"), **stored, **found)


def estimate_of(members: Array) -> ParameterEstimate:
    """Return the figures of one parameter's members."""
    lower, upper = np.quantile(members, [0.05, 0.95], axis=0)
    spread = members.std(axis=0, ddof=1)
    return ParameterEstimate(members.mean(axis=0), spread, lower, upper, np.zeros_like(spread, int))
