"""Whether a cycle can go on from a state that it has kept, and the form of that state.

Such a state is a checkpoint from the last row that had readings, before anything that depends on
the period's end: a smoother's last window, or a forecast. It holds the earlier records without
their maps, which analysis.nc has.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from pykalman900._runtime.archive import Archive, require_same
from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.experiment.outputs.kept import AFRESH, FinishedRun
from pykalman900.experiment.records import AT_SITES, PendingRecord, with_prefix
from pykalman900.network.forecasts import ForecastPlan

BASIS, OF_OUTPUT, RECORDS = "basis ", "output ", "records"  # among the arrays of a state
Record = TypeVar("Record", bound=PendingRecord)

# These keys change how a run goes, but not what it gives.
_FREE_TO_CHANGE = {
    "checkpoint_seconds",
    "workers",
    "dask_scheduler",
    "retries",
    "timeout_seconds",
    "check_hidden_state",
}
LENGTH_KEYS = ("days under [period]", "steps under [period]")
# A continued run may change these too, and its forecasts.
_FREE_TO_CONTINUE = (*LENGTH_KEYS, "folds under [observations]", "files under [observations]")


@dataclass(frozen=True)
class Keeping:
    """How a cycle takes part in ``--continue``."""

    row: int | None = None  # at which it keeps its state
    of_output: Callable[[], dict[str, Array]] = dict  # what goes into that beside the cycle's own
    is_continued: bool = False
    state: Archive | None = None  # of the finished run


def settings_by_name(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys of an experiment's sections that bear on its estimates.

    A key that a checkpoint lacks counts as None there, so that is a new key's default.
    """
    return {
        f"{key} under [{section}]": value
        for section, keys in content.items()
        if isinstance(keys, dict) and section != "output"
        for key, value in keys.items()
        if key not in _FREE_TO_CHANGE
    }


def binding_settings(by_name: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of them that bear on the steps that are done."""
    return {
        key: value
        for key, value in by_name.items()
        if key not in _FREE_TO_CONTINUE and not key.endswith(" under [forecast]")
    }


def require_same_settings(finished: FinishedRun, by_name: Mapping[str, Any]) -> None:
    """Refuse settings that would have given other results in the steps that are done."""
    stored = finished.readings.header["settings"]
    present = dict.fromkeys(binding_settings(stored)) | binding_settings(by_name)
    try:
        require_same(finished.folder, stored, present)
    except InputError as error:
        raise InputError(f"{error} {AFRESH}") from None


def has_basis(state: Mapping[str, Array], basis: Mapping[str, Array]) -> bool:
    """Say whether a state was made by a model that was set up with these arrays, to rounding."""
    stored = with_prefix(state, BASIS)
    return stored.keys() == basis.keys() and all(
        np.shape(own) == stored[name].shape
        and np.allclose(own, stored[name], rtol=1e-9, atol=0, equal_nan=True)
        for name, own in basis.items()
    )


def with_planned_forecast(record: Record, plan: ForecastPlan | None, stamps: Array) -> Record:
    """Return a kept record with the forecast that it has made, if that is still wanted."""
    if plan is None or record.row not in plan.rows:
        return replace(record, outlook=None)
    if record.outlook is None or len(record.outlook.values) != plan.steps:
        raise InputError(
            f"the run is past {stamps[record.row]}, and has made no forecast of {plan.steps} "
            f"{plan.unit} from there. Put [forecast] back as it was, or choose a later start. "
            f"{AFRESH}"
        )
    return record


def at_more_sites(record: Record, columns: Array, count: int) -> Record:
    """Return a record for ``count`` sites, of which it had these. The others get no estimate."""

    def widened(values: Array, gap: Any = np.nan) -> Array:
        wider = np.full((*values.shape[:-1], count), gap, np.result_type(values, np.array(gap)))
        wider[..., columns] = values
        return wider

    gaps = {"flag": "missing", "reason": ""}
    changes: dict[str, Any] = {
        name: widened(getattr(record, name), gaps.get(name, np.nan))
        for name in AT_SITES
        if hasattr(record, name)
    }
    if record.outlook is not None:
        ahead = {
            name: widened(getattr(record.outlook, name)) for name in ("values", "spread", "error")
        }
        changes["outlook"] = replace(record.outlook, **ahead)  # type: ignore[arg-type]
    return replace(record, **changes)
