"""What a finished run keeps in a hidden folder, so that ``--continue`` can take it on.

Each cycle has a file, which journal.py writes. One more has the readings of the steps that are
done. They take the place of the files' own, so that a reading which has changed since can be named,
and cannot reach what was found from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.archive import Archive, read_archive, write_archive
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.io.doubts import listing
from pykalman900.network.network import Network, NetworkType

FOLDER, SUFFIX = ".state", ".state"
_READINGS = f"readings{SUFFIX}"
AFRESH = "To compute the whole period again, use --overwrite."
_SAME_PLACE_KM = 1e-6
_FULL_SHARE, _USUAL_ROWS = 1 / 3, 24  # a full row has over this share of the readings of the last
_LONGEST_WAIT = 72  # rows, for a daily mean


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """The run that an output folder holds."""

    folder: Path
    readings: Archive

    @classmethod
    def in_folder(cls, folder: Path) -> "FinishedRun | None":
        """Return it, if it has kept its state."""
        return cls(folder, read_archive(folder / FOLDER / _READINGS)) if has_state(folder) else None

    @property
    def arrays(self) -> Mapping[str, Array]:
        """Those of the network, and whatever the application has added."""
        return self.readings.arrays

    @property
    def last_done_row(self) -> int:
        """The last row that is done at any site."""
        return int(self.arrays["done_rows"].max())

    def state_of(self, cycle_name: str) -> Path:
        """Return where a cycle's state is, if it has one."""
        return self.folder / FOLDER / f"{cycle_name}{SUFFIX}"

    def columns_in(self, network: Network) -> Array:
        """Return the column of each of that run's sites in this network, or -1."""
        earlier = [self.arrays[name].tolist() for name in ("site_variables", "site_stations")]
        present = pd.MultiIndex.from_arrays([network.site_variables, network.site_stations])
        return np.asarray(present.get_indexer(pd.MultiIndex.from_arrays(earlier)))

    def has_sites_of(self, network: Network) -> bool:
        """Say whether that run had these very sites, in these places."""
        if not np.array_equal(self.columns_in(network), np.arange(len(network.site_stations))):
            return False
        if network.positions is None or "positions" not in self.arrays:
            return network.positions is None and "positions" not in self.arrays
        return bool(np.abs(network.positions - self.arrays["positions"]).max() < _SAME_PLACE_KM)

    def require_period(self, network: Network) -> None:
        """Refuse a period that does not begin with that run's."""
        header = self.readings.header
        start, end = network.stamps[network.first], network.stamps[network.end - 1]
        if start != header["start"]:
            raise InputError(
                f"{self.folder} holds a run from {header['start']}, but this one would start at "
                f"{start}. Set start under [period]. {AFRESH}"
            )
        if network.steps <= self.last_done_row - header["first"]:
            raise InputError(
                f"{self.folder} holds a run to {header['done']}, but this one would end at {end}. "
                f"Check [period], and that no file of readings is missing. {AFRESH}"
            )
        if network.first != header["first"]:
            raise InputError(
                f"{self.folder} holds a run that looks back to {header['earliest']}, but this one "
                f"to {network.stamps[0]}. Put the files of those days back. {AFRESH}"
            )

    def with_done_readings(self, network: NetworkType) -> NetworkType:
        """Return the network with the readings that the steps which are done have had."""
        self.require_period(network)
        columns = self.columns_in(network)
        if (columns < 0).any():
            lost = listing(sorted(set(self.arrays["site_stations"][columns < 0].tolist())))
            raise InputError(
                f"{self.folder} holds a run with readings of {lost}, which the files do not have "
                f"now. Put them back. {AFRESH}"
            )
        as_read = self.with_done_rows(network, "as_read", network.as_read)
        is_same = np.isclose(as_read, network.as_read, rtol=1e-9, atol=0, equal_nan=True)
        if not is_same.all():
            warn(_of_changes(network, as_read, ~is_same), IgnoredInputWarning)
        restored = replace(network, as_read=as_read)
        return restored.withholding(restored.withheld_names)

    def with_done_rows(self, network: Network, name: str, table: Array) -> Array:
        """Return a table of (rows, sites) with the kept one of this name in the rows that are done.

        A site that has joined since had no reading in those.
        """
        stored, rows = self.arrays[name], np.arange(len(table))[:, np.newaxis]
        earlier = np.full(table.shape, np.nan)
        earlier[: len(stored), self.columns_in(network)] = stored
        return np.where(rows <= self.done_rows(network), earlier, table)

    def done_rows(self, network: Network) -> Array:
        """Return the last row that is done at each site of this network."""
        rows = np.full(len(network.site_stations), -1)
        for variable in network.units:
            of_variable = self.arrays["done_rows"][self.arrays["site_variables"] == variable]
            rows[network.sites_of(variable)] = of_variable.max(initial=-1)
        return rows


def has_state(folder: Path) -> bool:
    """Say whether the run in this folder has kept its state."""
    return (folder / FOLDER / _READINGS).exists()


def _of_changes(network: Network, used: Array, has_changed: Array) -> str:
    now = network.as_read
    kinds = {
        "new": has_changed & np.isnan(used),
        "gone": has_changed & np.isnan(now),
        "changed": has_changed & ~np.isnan(used + now),
    }
    counts = ", ".join(f"{own.sum():,} {kind}" for kind, own in kinds.items() if own.any())
    row, site = np.argwhere(has_changed)[-1]
    before, after = (
        "none" if np.isnan(own) else f"{own:g}" for own in (used[row, site], now[row, site])
    )
    return (
        f"The files differ from the readings of times that are already done: {counts}. The latest "
        f"is {network.site_variables[site]} at {network.site_stations[site]} for "
        f"{network.stamps[row]}, which was {before} and is now {after}. The outputs keep what was "
        f"used. {AFRESH} For readings that arrive late, set provisional_steps under [output]."
    )


def last_done_row(network: Network, provisional_steps: int) -> int:
    """Return the row up to which a run is done for good. It may lie before the period.

    Later rows are computed again. They are provisional, or still lack most of their readings.
    """
    has_reading = network.due & ~np.isnan(network.as_read)
    row = _last_full_row(has_reading)
    of_daily_means = has_reading[:, network.spans > 1]
    if of_daily_means.shape[1]:  # which arrive after their day's last hour
        awaited = max(_last_full_row(of_daily_means), network.first - 1) + network.spans.max()
        row = int(np.clip(awaited - 1, row - _LONGEST_WAIT, row))
    return max(row - provisional_steps, network.first - 1)


def _last_full_row(has_reading: Array) -> int:
    """So a stray reading from the future, or the first few of a new hour, settle nothing."""
    counts = has_reading.sum(axis=1)
    if not counts.any():
        return -1
    usual = np.median(counts[counts > 0][-_USUAL_ROWS:])
    return int(np.flatnonzero(counts > _FULL_SHARE * usual)[-1])


def write_readings(
    stage: Path,
    settings: Mapping[str, Any],
    network: Network,
    done_rows: Array,
    further: Mapping[str, Array],
) -> None:
    """Keep the readings up to each site's last done row, and an application's further arrays."""
    header = {
        "settings": settings,
        "start": network.stamps[network.first],
        "earliest": network.stamps[0],
        "done": network.stamps[max(done_rows.max(), 0)],
        "first": network.first,
    }
    arrays = {
        "site_stations": network.site_stations.astype(str),
        "site_variables": network.site_variables.astype(str),
        "done_rows": done_rows,
        "as_read": network.as_read[: done_rows.max() + 1],
        **({} if network.positions is None else {"positions": network.positions}),
        **further,
    }
    write_archive(stage / _READINGS, Archive(header, arrays))


def move_state(stage: Path, folder: Path) -> None:
    """Put a run's state in place of the earlier one, once its outputs are in theirs.

    The readings go first. A cycle's older state is still right beside newer readings.
    """
    new, home = _state_files(stage), folder / FOLDER
    if new:
        home.mkdir(exist_ok=True)
    for path in new:
        path.replace(home / path.name)
    drop_state(folder, keep={path.name for path in new})


def drop_state(folder: Path, keep: frozenset[str] | set[str] = frozenset()) -> None:
    """Remove the files of a folder's state, but for some."""
    home = folder / FOLDER
    for path in _state_files(home):
        if path.name not in keep:
            path.unlink()
    if home.is_dir() and not any(home.iterdir()):
        home.rmdir()


def _state_files(folder: Path) -> list[Path]:
    """That of the readings comes first."""
    return sorted(folder.glob(f"*{SUFFIX}"), key=lambda path: path.name != _READINGS)
