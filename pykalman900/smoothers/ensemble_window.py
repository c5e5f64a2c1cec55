"""Solves one window for an ensemble: in the space that its members span, or by local passes.

The members come in ``parts``: their states at the window's start and then, if the model has an
error, the noise that each step has added. So the noise is part of the control, and each member's
draws mix as its start does.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.kernels import EnsembleAnalysis, Kernels
from pykalman900._runtime.options import AnalysisOptions
from pykalman900.localization import Geometry
from pykalman900.parallel.rows import Rows
from pykalman900.smoothers import descent
from pykalman900.smoothers.sweeps import Sweeper

LOCAL_PASSES = 4


@dataclass(frozen=True, eq=False)
class EnsembleWindow:
    """A window's observations, with the settings of the method that solves it."""

    sweeper: Sweeper
    rows: Rows
    kernels: Kernels
    limits: descent.Limits
    seed: int

    def minimized(
        self, parts: list[Array], guess: list[Array] | None, perturbs: bool
    ) -> descent.Minimum:
        """Minimize from the members themselves, or from a ``guess`` with the same parts."""
        size = len(parts[0])
        root_size = math.sqrt(size - 1)
        centres, variances = zip(*(self.kernels.moments(part) for part in parts), strict=True)
        anomalies = [part - centre for part, centre in zip(parts, centres, strict=True)]
        # Each variable counts alike, whatever its unit, in deciding what the members span.
        scales = [np.divide(1.0, np.sqrt(v), np.zeros(len(v)), where=v > 0) for v in variances]
        basis, lengths = self._span([a * scale for a, scale in zip(anomalies, scales, strict=True)])
        modes = [(basis.T / root_size).astype(self.rows.dtype) @ part for part in anomalies]
        controls = descent.Controls(self.sweeper, list(centres), modes, self.rows.summed)

        prior = root_size * basis
        z = prior
        if guess:  # Cessna (2010) eq. 2.26: the nearest controls to what the Kalman pass found
            projections = [
                (guessed - centre) * scale**2 @ own_modes.T
                for guessed, centre, scale, own_modes in zip(
                    guess, centres, scales, modes, strict=True
                )
            ]
            z = self.rows.summed(np.sum(projections, axis=0)) * (root_size / lengths) ** 2
        if not perturbs:
            return descent.transformed(controls, prior, z, self.limits)
        draws = [
            self.kernels.perturbations(self.seed, step, size, len(batch.y))
            for step, batch in self.sweeper.batches.items()
        ]
        values = self.sweeper.values + np.hstack(draws)
        return descent.each_member(controls, prior, z, values, self.limits)

    def _span(self, anomalies: list[Array]) -> tuple[Array, Array]:
        """Orthonormal mixtures of the members that are not zero, and the length of each."""
        rows = self.rows
        if rows.total * len(anomalies) < len(anomalies[0]):
            whole = np.hstack([rows.whole(part) for part in anomalies])
            basis, lengths, _ = np.linalg.svd(whole, full_matrices=False)
        else:
            gram = rows.summed(np.sum([part @ part.T for part in anomalies], axis=0))
            squares, basis = np.linalg.eigh(gram)
            lengths = np.sqrt(squares.clip(0))
        spanned = lengths > max(1e-6, 30 * np.finfo(rows.dtype).eps) * lengths.max()
        return rows.communicator.broadcast((basis[:, spanned], lengths[spanned]))

    def in_local_passes(
        self, parts: list[Array], options: AnalysisOptions, geometry: Geometry
    ) -> descent.Minimum:
        """Assimilate the window several times over, with the error variances times that number.

        With localization each position minimizes its own cost, so there is no single one to
        iterate on. The passes are exact for a linear model.
        """
        sweeper, batches = self.sweeper, self.sweeper.batches
        passes = min(LOCAL_PASSES, self.limits.iterations)
        y = np.concatenate([batch.y for batch in batches.values()])
        error = passes * self._error_of_window()
        by_step = [geometry.positions(step, b.count, b.present) for step, b in batches.items()]
        sites = np.vstack([positions.observations for positions in by_step])
        positions = replace(by_step[0], observations=sites)

        stack = np.array(parts)
        start, noises = stack[0], stack[1:]
        for number in range(1, passes + 1):
            predicted = sweeper.forward(list(stack)).predicted
            own_seed = self.seed ^ (number << 40)  # each pass perturbs the observations afresh
            analysis = EnsembleAnalysis(options, positions, own_seed, past=noises)
            self.kernels.analyse(start, predicted, y, error, analysis, sweeper.end)
        sweep = sweeper.forward(list(stack))
        misfit = sweeper.values - sweeper.whitened(sweep.predicted.mean(axis=0))
        return descent.Minimum(sweep, passes, True, float(misfit @ misfit / 2))

    def _error_of_window(self) -> Array:
        """R for all its observations: a matrix, or its diagonal as one row."""
        from scipy.linalg import block_diag

        batches = self.sweeper.batches.values()
        if all(batch.is_diagonal for batch in batches):
            return np.hstack([batch.error for batch in batches])
        blocks = [np.diag(b.variances) if b.is_diagonal else b.error for b in batches]
        return np.asarray(block_diag(*blocks))
