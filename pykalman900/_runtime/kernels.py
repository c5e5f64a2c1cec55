"""A typed method for each compiled routine of the filters.

Only this class attaches hooks, enters the ranks' block and checks Fortran's status. Tall arrays
have a row for each member or mode, hold this rank's variables, and are changed in place.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.bounds import Bounds
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.communicator import SERIAL, Communicator
from pykalman900._runtime.native import Call, extension
from pykalman900._runtime.options import AnalysisOptions, Places, Positions
from pykalman900._runtime.timing import MODEL
from pykalman900.errors import ModelError

_NO_HISTORY = np.empty((2, 0))


@dataclass(frozen=True, eq=False)
class Noise:
    """The covariance ``diag(variances) + root.T @ root``. At most one of the two is not empty."""

    variances: Array
    root: Array


@dataclass(frozen=True, eq=False)
class Reduction:
    """A cut of the covariance to its leading modes."""

    modes: int
    weights: Array  # on the variables, in ranking the modes; it may be empty


@dataclass(frozen=True, eq=False)
class EnsembleAnalysis:
    """All that an ensemble analysis takes, beside the members and the observations."""

    options: AnalysisOptions
    positions: Positions
    seed: int
    past: Array | None = None  # earlier ensembles that it updates too, (steps, members, n)
    history: Array | None = None  # of inflation, (2, n): see fortran/analysis/inflation.f90


@dataclass(frozen=True, eq=False)
class Loop:
    """Steps that differ only in their values and gaps, and the arrays for their results."""

    model: Callback
    noise: Noise
    batch: Batch  # with the operator and the error of all observations
    start: int  # the step before them
    values: Array  # (steps, p), with NaN for the missing
    means: Array  # (steps, n)
    variances: Array
    densities: Array | None = None  # (steps,), if the log density of each is wanted


@dataclass(frozen=True, eq=False)
class Chain:
    """The RTS smoother's links of a loop's steps, after that of the step before them."""

    noise: Array  # a root of the model's error
    records: Array  # see fortran/smoothers/links.f90
    modes: Array  # in each link
    transforms: Array  # of each link, or two that take turns


class Kernels:
    """The routines of one precision, on the ranks of one communicator.

    With ``split``, hooks take a rank's own rows. ``column_name`` is what a message calls a row of
    a tall array. A method that takes a ``call`` lets its caller see, even after an exception,
    whether Fortran has changed the arrays.
    """

    def __init__(
        self,
        dtype: DTypeLike,
        communicator: Communicator = SERIAL,
        split: bool = False,
        column_name: str = "member",
    ) -> None:
        self._dtype = np.dtype(dtype)
        self._communicator = communicator
        self._split = split
        self._column_name = column_name

    @property
    def _fortran(self) -> Any:
        return extension(self._dtype.itemsize, self._communicator.size > 1)

    def new_call(self, count: int = 0) -> Call:
        """Prepare a call. ``count`` is the number of modes in use, for a routine that takes it."""
        ranks = self._communicator
        return Call(count, ranks.handle, ranks.rank, ranks.size)

    def _run(
        self,
        routine: Callable[..., None],
        call: Call,
        *arguments: Any,
        step: int | None = None,
        present: Array | None = None,
    ) -> Call:
        with self._communicator.together():
            with self._communicator.in_fortran():
                routine(call.buffer, *arguments)
            call.check(step, self._column_name, present)
        return call

    def _enter_with_hook(
        self, routine: Callable[..., None], call: Call, hook: Callback, *arguments: Any
    ) -> None:
        # The hook of a split model may wait for the same hook on other ranks.
        apply = self._communicator.watched(hook.apply) if self._split else hook.apply
        split = hook.by_rows or self._split
        pinned = hook.members is not None
        call.describe_hook(hook.batched, split, hook.one_at_a_time, pinned)
        if hook.periods is not None:
            call.describe_periods(hook.periods, hook.near)
        with self._communicator.in_fortran(), hook.attached(call):
            call.started = True
            routine(call.buffer, call.guard(apply), hook.has_tangent, *arguments)

    def _run_with_hook(
        self,
        routine: Callable[..., None],
        call: Call,
        hook: Callback,
        step: int,
        *arguments: Any,
        present: Array | None = None,
    ) -> None:
        with self._communicator.together():
            self._enter_with_hook(routine, call, hook, step, *arguments)
            call.check(step, self._column_name, present)

    def _correct(
        self, routine: Callable[..., None], call: Call, batch: Batch, step: int, *arguments: Any
    ) -> None:
        inputs = batch.y, batch.error, batch.known_images, *arguments
        if batch.wants_density:
            call.ask_for_density()
        self._run_with_hook(routine, call, batch.callback, step, *inputs, present=batch.present)

    def log_density(self, batch: Batch, step: int, mean: Array, root: Array) -> float:
        """Return that of a batch, under a forecast of it with this mean and these modes."""
        call = self.new_call()
        call.ask_for_density()
        inputs = batch.y, batch.error, np.vstack([mean, root])
        self._run(self._fortran.log_density, call, *inputs, step=step, present=batch.present)
        return call.tally.log_density

    # The extended Kalman filter. `blocks` is this rank's part of the covariance matrix.

    def ekf_predict(
        self, call: Call, model: Callback, step: int, noise: Noise, mean: Array, blocks: Array
    ) -> None:
        """Advance the mean and the covariance from this step."""
        inputs = noise.variances, noise.root, mean, blocks
        self._run_with_hook(self._fortran.ekf_predict, call, model, step, *inputs)

    def ekf_correct(self, call: Call, batch: Batch, step: int, mean: Array, blocks: Array) -> None:
        """Assimilate the batch."""
        self._correct(self._fortran.ekf_correct, call, batch, step, mean, blocks)

    def ekf_observe(self, batch: Batch, step: int, mean: Array, blocks: Array, n: int) -> Array:
        """Return the image of the mean, and below it those of a root of the covariance."""
        images = np.zeros((1 + n, len(batch.y)))
        routine, call = self._fortran.ekf_observe, self.new_call()
        self._run_with_hook(routine, call, batch.callback, step, mean, blocks, images)
        return images

    def ekf_loop(
        self, call: Call, loop: Loop, mean: Array, covariance: Array, chain: Chain | None = None
    ) -> None:
        """Predict and correct for each step of the loop, and fill in any chain."""
        if chain is None:
            no_rows, no_links = covariance[:0], covariance[np.newaxis][:0]
            chain = Chain(no_rows, no_links, np.empty(0, np.intc), no_links)
        links = chain.noise, chain.records, chain.modes, chain.transforms
        self._run_loop(self._fortran.ekf_run, call, loop, mean, covariance, *links)

    def direct_correct(
        self,
        crossed: Array,
        expected: Array,
        innovation: Array,
        mean: Array,
        covariance: Array,
        step: int,
    ) -> None:
        """Assimilate by a Cholesky factor of H P H^T + R. It spoils ``crossed``, which is H P."""
        inputs = crossed, expected, innovation, mean, covariance
        self._run(self._fortran.direct_correct, self.new_call(), *inputs, step=step)

    def held_blocks(self, n: int) -> tuple[Array, Array]:
        """Return the rows and the columns that this rank holds of an n x n matrix in C order."""
        held = np.zeros((2, n), np.intc)
        self._run(self._fortran.blocks, self.new_call(), held)
        return np.flatnonzero(held[1]), np.flatnonzero(held[0])

    # The RTS smoother's links. Transforms and roots are padded to n x n, and whole on each rank.

    def join_link(
        self,
        model: Callback,
        step: int,
        moments: tuple[Array, Array],
        noise: Array,
        transform: Array,
        modes: int,
        pair: Array,
    ) -> int:
        """Complete the first link of a pair, and start the second. Return its number of modes."""
        call = self.new_call(modes)
        inputs = *moments, noise, transform, pair
        self._run_with_hook(self._fortran.join_link, call, model, step, *inputs)
        return call.count

    def analyse_link(
        self, batch: Batch, step: int, mean: Array, modes: int, record: Array
    ) -> Array:
        """Fill in a link's shift, and return its transform. The mean is the forecast's."""
        transform = np.empty((record.shape[1],) * 2)
        inputs = batch.y, batch.error, mean, transform, record[np.newaxis]
        routine, call = self._fortran.analyse_link, self.new_call(modes)
        self._run_with_hook(routine, call, batch.callback, step, *inputs, present=batch.present)
        return transform

    def smooth_backwards(self, records: Array, shift: Array, root: Array, wanted: int) -> Array:
        """Return the means and the variances of the first links, as ``(2, wanted, n)``.

        ``shift`` and ``root`` describe the coefficients after the last link, and then of the first.
        """
        moments = np.empty((2, wanted, len(shift)))
        self._fortran.smooth_backwards(records, shift, root, moments)
        return moments

    def smooth_with_lag(self, records: Array, transforms: Array) -> Array:
        """Return the same for each of the last links' transforms, as far back from it as can be."""
        moments = np.empty((2, *transforms.shape[:2]))
        self._fortran.smooth_with_lag(records, transforms, moments)
        return moments

    # A mean with modes. `call.count` of the rows of `root` are in use.

    def rrsqrtkf_predict(
        self,
        call: Call,
        model: Callback,
        step: int,
        noise: Noise,
        mean: Array,
        root: Array,
        reduction: Reduction,
    ) -> None:
        """Advance the mean and the modes from this step, and append the noise's modes."""
        inputs = noise.variances, noise.root, mean, root, reduction.modes, reduction.weights
        self._run_with_hook(self._fortran.rrsqrtkf_predict, call, model, step, *inputs)

    def rrsqrtkf_correct(
        self, call: Call, batch: Batch, step: int, mean: Array, root: Array, reduction: Reduction
    ) -> None:
        """Assimilate the batch, which may be empty, and reduce the modes."""
        inputs = mean, root, reduction.modes, reduction.weights
        self._correct(self._fortran.rrsqrtkf_correct, call, batch, step, *inputs)

    @MODEL
    def advance_modes(
        self, model: Callback, step: int, mean: Array, modes: Array
    ) -> tuple[Array, Array]:
        """Return a state after one step with no noise, and what the tangent makes of the modes."""
        mean = np.array(mean, self._dtype, order="C")
        modes = np.array(modes, self._dtype, order="C")
        self._run_with_hook(self._fortran.advance_modes, self.new_call(), model, step, mean, modes)
        return mean, modes

    def observe_modes(self, batch: Batch, step: int, mean: Array, modes: Array) -> Array:
        """Return the image of a state, and below it what the tangent makes of the modes."""
        images = np.zeros((1 + len(modes), len(batch.y)))
        routine, call = self._fortran.rrsqrtkf_observe, self.new_call(len(modes))
        self._run_with_hook(routine, call, batch.callback, step, mean, modes, images)
        return images

    def observe_state(self, batch: Batch, step: int, state: Array) -> Array:
        """Return the image of one state."""
        return np.asarray(self.observe_modes(batch, step, state, state[np.newaxis][:0])[0])

    def reduce(self, root: Array, in_use: int, reduction: Reduction) -> Call:
        """Cut the first ``in_use`` modes down. The call counts those that are left."""
        call = self.new_call(in_use)
        return self._run(self._fortran.reduce, call, root, reduction.modes, reduction.weights)

    def mode_variance(self, root: Array) -> Array:
        """Return the variance that these modes give each variable."""
        return np.asarray(self._fortran.mode_variance(root))

    def factor(self, matrix: Array, rounding: float) -> Array:
        """Return a root of a covariance whose numbers have this relative rounding."""
        work = np.array(matrix, np.float64, order="C")
        call = self._run(self._fortran.factor, self.new_call(), work, rounding)
        return work[: call.count]

    # Ensembles.

    def ensemble_predict(
        self,
        call: Call,
        model: Callback,
        step: int,
        noise: Noise,
        members: Array,
        seed: int,
        reduction: Reduction,
    ) -> None:
        """Reduce the members, advance them from this step, and add their noise.

        ``call.lost`` then lists those that the model gave up on, on any rank.
        """
        inputs = step, noise.variances, noise.root, members, seed
        call.members = len(members)
        with self._communicator.together():
            routine = self._fortran.ensemble_predict
            self._enter_with_hook(routine, call, model, *inputs, reduction.modes, reduction.weights)
            lost_by_rank = self._communicator.allgather(call.lost)
            call.lost[:] = sorted(member for own in lost_by_rank for member in own)
            if call.succeeded and call.lost and len(members) - len(call.lost) < 2:
                call.reject()
                raise ModelError(
                    f"step {step}: the model failed for members {call.lost}. An ensemble cannot "
                    "go on with under 2 members.",
                    step,
                    call.lost[-1],
                )
            call.check(step, self._column_name)

    @MODEL
    def advance(self, model: Callback, step: int, states: Array) -> Array:
        """Advance each state in place by one step with no noise, and return the same array."""
        no_noise = Noise(np.empty(0), states[:0])
        whole = Reduction(len(states), np.empty(0, self._dtype))
        self.ensemble_predict(self.new_call(), model, step, no_noise, states, 0, whole)
        return states

    def ensemble_correct(
        self,
        call: Call,
        batch: Batch,
        step: int,
        members: Array,
        analysis: EnsembleAnalysis,
        reduction: Reduction,
    ) -> None:
        """Assimilate the batch, which may be empty, and reduce the members."""
        inputs = members, analysis.seed, reduction.modes, reduction.weights
        settings = *_settings(analysis, members), _history(analysis.history)
        self._correct(self._fortran.ensemble_correct, call, batch, step, *inputs, *settings)

    def observe_members(self, batch: Batch, step: int, members: Array) -> Array:
        """Return the image of each member."""
        images = np.empty((len(members), len(batch.y)), self._dtype)
        routine, call = self._fortran.ensemble_observe, self.new_call()
        self._run_with_hook(routine, call, batch.callback, step, members, images)
        return images

    def ensemble_loop(
        self, call: Call, loop: Loop, members: Array, analysis: EnsembleAnalysis
    ) -> None:
        """Predict and correct for each step of the loop."""
        settings = *_settings(analysis, members), _history(analysis.history)
        call.loop_shrinkages = np.zeros((len(loop.values), 2))
        inputs = members, analysis.seed, *settings, call.loop_shrinkages
        self._run_loop(self._fortran.ensemble_run, call, loop, *inputs)

    def _run_loop(
        self, routine: Callable[..., None], call: Call, loop: Loop, *arguments: Any
    ) -> None:
        """Fortran counts its predictions and corrections in ``call.count``. It is serial."""
        model, operator = loop.model, loop.batch.callback
        hooks = call.guard(model.apply), model.has_tangent
        sensor = call.guard(operator.apply), operator.has_tangent
        inputs = loop.start, loop.noise.variances, loop.noise.root, loop.values, loop.batch.error
        call.describe_hook(model.batched, False, model.one_at_a_time)
        densities = np.empty(len(loop.values)) if loop.densities is None else loop.densities
        if loop.densities is not None:
            call.ask_for_density()
        results = loop.means, loop.variances, densities
        with model.attached(call), operator.attached(call):
            routine(call.buffer, *hooks, *sensor, *inputs, *results, *arguments)
        reached = loop.start + (call.count + 1) // 2
        call.check(reached, self._column_name, loop.batch.present)

    def analyse(
        self,
        members: Array,
        predicted: Array,
        y: Array,
        error: Array,
        analysis: EnsembleAnalysis,
        step: int | None = None,
        present: Array | None = None,
    ) -> Call:
        """Update the members, whose predicted observations are given."""
        inputs = predicted, y, error, members, analysis.seed, step or 0
        arguments = *inputs, *_settings(analysis, members)
        call = self.new_call()
        return self._run(self._fortran.analyse, call, *arguments, step=step, present=present)

    def weights(
        self,
        predicted: Array,
        y: Array,
        error: Array,
        options: AnalysisOptions,
        seed: int,
        present: Array,
    ) -> tuple[Array, Array]:
        """Return the two small factors of a global analysis, for ``apply_weights``."""
        members = len(predicted)
        left, right = np.zeros((2, min(members, len(y) + 1), members))
        inputs = predicted, y, error, options.buffer, seed, left, right
        call = self._run(self._fortran.weights, self.new_call(), *inputs, present=present)
        rank = max(call.count, 1)  # f2py cannot pass an empty pair
        return left[:rank], right[:rank]

    def apply_weights(self, members: Array, inflation: float, left: Array, right: Array) -> None:
        """Update any part of the state with the weights of a global analysis."""
        self._fortran.apply(members, inflation, left, right)

    def settle(
        self, members: Array, prior_variance: Array, step: int, analysis: EnsembleAnalysis
    ) -> None:
        """Inflate, relax and rotate the members, after an update that was made elsewhere."""
        options, history = analysis.options.buffer, _history(analysis.history)
        self._fortran.settle(members, prior_variance, options, analysis.seed, step, history)

    def group_places(self, options: AnalysisOptions, positions: Array, periods: Array) -> Places:
        """Return the distinct ones of the variables' positions."""
        n, entries = positions.shape
        points = np.empty((n, entries + options.great_circle))
        rows, starts = np.empty(n, np.intc), np.empty(n + 1, np.intc)
        inputs = options.buffer, positions, periods, points, rows, starts
        count = self._run(self._fortran.group_places, self.new_call(), *inputs).count
        if count == n:
            return Places(points, rows, starts)
        return Places(points[:count].copy(), rows, starts[: count + 1].copy())

    def nearest(self, options: AnalysisOptions, positions: Positions) -> tuple[Array, Array]:
        """Return for each observation the variable here that weights it most, and that weight."""
        variables, weights = self._fortran.nearest(options.buffer, *_coordinates(positions))
        return variables - 1, weights

    def draw(self, mean: Array, covariance: Noise, seed: int, count: int) -> Array:
        """Return members with exactly this mean."""
        members = np.empty((count, len(mean)), self._dtype)
        inputs = mean, covariance.variances, covariance.root, seed, members
        self._run(self._fortran.draw, self.new_call(), *inputs)
        return members

    def add_noise(self, members: Array, noise: Noise, seed: int, step: int) -> None:
        """Add the draws that the ensemble's predictor makes from this step."""
        inputs = noise.variances, noise.root, seed, step, members
        self._run(self._fortran.add_noise, self.new_call(), *inputs)

    def perturbations(self, seed: int, step: int, members: int, p: int) -> Array:
        """Return the standard normal draws that the ENKF's corrector makes at this step."""
        draws = np.empty((members, p))
        self._fortran.perturbations(seed, step, draws)
        return draws

    def bound(self, members: Array, bounds: Bounds) -> Array:
        """Bring the members within bounds. Return the values beyond, and the means not kept."""
        return np.asarray(self._fortran.bound(members, bounds.minimum, bounds.maximum), np.int64)

    def gather(self, members: Array, periods: Array, weights: Array | None = None) -> None:
        """Move the variables that wrap by whole periods, to lie around their circular mean."""
        self._fortran.gather(
            members, periods, np.ones(len(members)) if weights is None else weights
        )

    def moments(self, members: Array) -> tuple[Array, Array]:
        """Return the members' mean and variance."""
        mean, variance = self._fortran.moments(members)
        return mean, variance

    def first_nonfinite(self, members: Array) -> int | None:
        """Return the first member that has NaN or infinity, if one has."""
        number = int(self._fortran.first_nonfinite(members))
        return number - 1 if number else None


def mpi_library() -> str:
    """Return the version text of the MPI library that the parallel extensions are linked with."""
    call = Call()
    extension(8, parallel=True).mpi_library(call.buffer)
    return call.message


def _coordinates(positions: Positions) -> tuple[Array, ...]:
    places = positions.variables
    return places.points, places.rows, places.starts, positions.observations, positions.periods


def _settings(analysis: EnsembleAnalysis, members: Array) -> tuple[Array, ...]:
    past = members[np.newaxis][:0] if analysis.past is None else analysis.past
    return analysis.options.buffer, *_coordinates(analysis.positions), past


def _history(history: Array | None) -> Array:
    return _NO_HISTORY if history is None else history
