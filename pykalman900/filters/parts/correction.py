"""Takes observations through their checks into a method's analysis, and keeps the record."""

from __future__ import annotations

import zlib
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.errors import IgnoredInputWarning, NumericalError
from pykalman900.filters.parts.feed import Feed
from pykalman900.filters.parts.recorder import Wanted
from pykalman900.filters.parts.state import FilterState
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Derivative
from pykalman900.observations import Sensor
from pykalman900.quality import Innovations, mark_unused, no_innovations

_NO_SUSPECTS = np.empty((2, 0))


class CorrectedState(FilterState):
    """A filter's state, with ``correct``."""

    #: Whether innovations predict the missing observations too, which runs the operator again.
    fits_gaps = True

    # What a method supplies.

    @abstractmethod
    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        """Go on to ``after``, with its arrays corrected by the batch, which may be empty."""

    @abstractmethod
    def _predicted(self, batch: Batch) -> Prediction:
        """What the observation operator makes of the present estimate."""

    def _predicted_mean(self, batch: Batch) -> Array:
        return self._predicted(batch).mean

    def _inflation_at(self, batch: Batch) -> Array | float:
        """The factor on the forecast's anomalies at each observation."""
        return 1.0

    def _gain_gives_density(self) -> bool:
        """Whether ``_assimilate`` goes through one corrector that knows the batch's log density."""
        return False

    def _log_density(self, batch: Batch) -> float:
        """That of a batch with its forecast, for a method whose gain does not give it."""
        assert batch.forecast is not None
        root = batch.forecast.root * self._inflation_at(batch)
        return self._kernels.log_density(batch, self.step, batch.forecast.mean, root)

    def _sites_of_reading(self, feed: Feed, positions: Any, has_operator: bool) -> Array | None:
        """Where readings that are handed over lie, if that matters and is not as usual."""
        if positions is not None:
            warn_no_effect("positions", "this filter has no localization")
        return None

    # The call.

    def correct(
        self,
        y: ArrayLike | None = None,
        *,
        error: Any = None,
        operator: Any = None,
        tangent: Derivative | None = None,
        period: Any = None,
        positions: ArrayLike | None = None,
        innovations: bool = False,
        likelihood: bool = False,
    ) -> None:
        """Assimilate the readings ``y``, or else this step's values of the filter's observations.

        Readings may be handed over any number of times at a step, each with errors that are
        independent of the others'. The filter's own values are taken once: a second call with no
        ``y`` does nothing.

        Parameters
        ----------
        y : array_like, optional
            Values that were measured at this step. NaN is missing.
        error : float, array_like, SquareRoot or RelativeError, optional
            The covariance of their errors. By default, that of the filter's observations.
        operator : array_like, sparse matrix or callable, optional
            What they measure, as in ``Observations``. By default, what the filter's observations
            measure or, if it has none, every variable.
        tangent : callable, optional
            That of an ``operator`` that is a function.
        period : float or array_like, optional
            For each value, the length after which it wraps, or None.
        positions : array_like, optional
            Where they lie, for a filter with localization. An ``operator`` that picks variables
            needs none.
        innovations : bool, default False
            Keep a record of each observation's forecast and analysis, as ``innovations``.
        likelihood : bool, default False
            Add their log density under the forecast to this step's ``log_likelihood``.

        Examples
        --------
        >>> kf = pk.EKF(pk.Model(lambda l, x: x), pk.Observations({0: [2.0]}, error=1), [0.0], 1.0)
        >>> kf.correct()
        >>> kf.mean, kf.variance
        (array([1.]), array([0.5]))
        >>> kf.correct([3.0], error=0.5)
        >>> kf.mean, kf.variance
        (array([2.]), array([0.25]))
        """
        self._require_no_forecast("correct")
        wanted = Wanted.checked(innovations=innovations, likelihood=likelihood)
        if y is None:
            self._exclusively(lambda: self._correct(wanted))
            if any(own is not None for own in (error, operator, tangent, period, positions)):
                self._warn_of_no_reading()
            return
        self._require_sequential(
            "take readings one by one",
            "Give Observations a mapping, and add each step's values to it before its correct().",
        )
        sensor = Sensor(operator, tangent, period)
        self._exclusively(lambda: self._correct_by(y, error, sensor, positions, wanted))

    def _warn_of_no_reading(self) -> None:
        """A None for a missing reading is harmless, unless other values take its place."""
        if self._now.analyses and self._feed.hooks.values.last_step() != 0:
            self._watch.once(
                "no reading",
                "correct got no y, so it has left its other arguments aside, and has taken the "
                "filter's own observations with their own error and operator. Give y too.",
                IgnoredInputWarning,
            )

    def _correct(self, wanted: Wanted) -> None:
        now = self._now
        self._warn_of_late_arrivals()
        if now.corrected:
            return
        batch = self._feed.batch(now.step)
        self._require_same_values(batch)
        if now.step > 0 or not batch.is_empty:
            self._analyse(self._feed, batch, replace(now, corrected=True), wanted)

    def _correct_by(
        self, y: ArrayLike, error: Any, sensor: Sensor, positions: Any, wanted: Wanted
    ) -> None:
        now = self._now
        feed = self._feed.for_reading(now.step, y, error, sensor)
        sites = self._sites_of_reading(feed, positions, sensor.operator is not None)
        batch = replace(feed.batch(now.step), sites=sites)
        self._require_same_values(batch)
        self._analyse(feed, batch, replace(now, innovations=None), wanted)

    def _require_same_values(self, batch: Batch) -> None:
        if self._communicator.size > 1:
            name = f"the checksum of the observations at step {self.step}"
            self._communicator.require_same({name: zlib.crc32(batch.y.tobytes())})

    def _analyse(self, feed: Feed, batch: Batch, after: Snapshot, wanted: Wanted) -> None:
        """Go on to ``after``, corrected by a batch of this feed."""
        if after.analyses:
            batch = replace(batch, earlier=after.analyses)
        if wanted.likelihood:
            after = replace(after, log_likelihood=after.log_likelihood or 0.0)
        gaps = self._predicted_gaps(feed, batch) if wanted.innovations and self.fits_gaps else None
        if not batch.is_empty and (wanted.innovations or feed.needs_forecast):
            self._assimilate_with_record(feed, batch, after, wanted)
        else:
            self._assimilate_and_score(batch, after, wanted)
        if gaps is not None:
            self._record_gaps(gaps, has_analysis=not batch.is_empty)

    def _predicted_gaps(self, feed: Feed, batch: Batch) -> Batch | None:
        """The missing observations with their forecast. An operator need not be able to give it."""
        try:
            with self._communicator.together():
                gaps = feed.gaps(self.step, batch)
                return None if gaps.is_empty else replace(gaps, forecast=self._predicted(gaps))
        except Exception as error:
            self._note_unfitted_gaps(error)
            return None

    def _record_gaps(self, gaps: Batch, has_analysis: bool) -> None:
        assert gaps.forecast is not None
        record = self._now.innovations if has_analysis else no_innovations(gaps.count)
        assert record is not None
        self._snapshot = replace(self._now, innovations=record)
        root = gaps.forecast.root * (self._inflation_at(gaps) if has_analysis else 1)
        record.forecast[gaps.present] = gaps.forecast.mean
        record.forecast_variance[gaps.present] = np.square(root).sum(axis=0)
        try:
            record.analysis[gaps.present] = self._predicted_mean(gaps)
        except NumericalError as error:
            self._note_unfitted_gaps(error)

    def _note_unfitted_gaps(self, error: Exception) -> None:
        self._watch.once(
            "gaps",
            f"At step {self.step}, the operator could not predict the missing observations "
            f"({error!r}), so their innovations have no forecast or analysis. The estimate does "
            "not depend on those. To get them, let the operator give every value at every step.",
            IgnoredInputWarning,
        )

    def _assimilate_and_score(self, batch: Batch, after: Snapshot, wanted: Wanted) -> None:
        if not batch.is_empty:
            after = replace(after, analyses=after.analyses + 1)
        if batch.is_empty or not wanted.likelihood:
            self._assimilate(batch, after)
        elif self._gain_gives_density():
            self._assimilate(replace(batch, wants_density=True), after)
        else:
            batch = replace(batch, forecast=self._forecast_of(batch))
            self._assimilate(batch, after)
            total = (after.log_likelihood or 0.0) + self._log_density(batch)
            self._snapshot = replace(self._now, log_likelihood=total)

    def _assimilate_with_record(
        self, feed: Feed, batch: Batch, after: Snapshot, wanted: Wanted
    ) -> None:
        """Predict the observations once from the forecast, and once from the analysis."""
        with_forecast = replace(batch, forecast=self._predicted(batch))
        inflation = self._inflation_at(batch)
        # The check remembers each suspect by its place among the filter's own observations.
        remembers = feed.hooks.operator is self._feed.hooks.operator
        suspects = after.carried.get("suspects", _NO_SUSPECTS) if remembers else _NO_SUSPECTS
        screened = feed.screened(after.step, with_forecast, inflation, suspects)
        record = screened.record
        carried = after.carried
        if remembers and screened.suspects.size:
            carried = {**carried, "suspects": screened.suspects}
        after = replace(after, carried=carried, innovations=record)
        self._assimilate_and_score(screened.batch, after, wanted)
        if wanted.likelihood and np.isin(record.flag, ["rejected", "downweighted"]).any():
            self._watch.once(
                "checked likelihood",
                f"At step {after.step}, the check has rejected or downweighted an observation, and "
                "the log-likelihood has it likewise. That favours errors that are too small. To "
                "compare or fit models, mark bad values as missing, and leave the check out.",
            )

        record.analysis[batch.present] = self._predicted_mean(batch)
        # An adaptive factor is final only now.
        record.forecast_variance[batch.present] *= (self._inflation_at(batch) / inflation) ** 2
        self._mark_unused(record, batch)

    def _forecast_of(self, batch: Batch) -> Prediction:
        """The prediction of a batch that is about to be assimilated, made only if it has none."""
        return batch.forecast or self._predicted(batch)

    def _mark_unused(self, record: Innovations, batch: Batch) -> None:
        if batch.is_diagonal:  # one with a correlated error still tells of the others' errors
            certain = batch.present[record.forecast_variance[batch.present] == 0]
            mark_unused(record, certain, "the forecast has no spread here")

    def _warn_of_late_arrivals(self) -> None:
        """A mapping may gain values for a step whose analysis is past."""
        now = self._now
        first_open = now.step + 1 if now.corrected else now.step
        late = [step for step in self._feed.take_arrivals() if step < first_open]
        if late:
            self._watch.once(
                "late",
                f"values[{late[0]}] was added after the filter had passed that step, and is not "
                "assimilated. Add a step's values before its correct(), or load a checkpoint "
                "from before it.",
                IgnoredInputWarning,
            )
