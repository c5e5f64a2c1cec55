"""One table of measurements, in any layout, as rows of readings."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900.errors import InputError
from pykalman900.io.headers import Header, Series, split_unit
from pykalman900.io.names import MEASURED, POLLUTANTS, WIND_DIRECTION, plain_variable
from pykalman900.io.options import ReadingOptions
from pykalman900.io.stations import positions_in
from pykalman900.io.tables import Table, decimal_mark, take_cells
from pykalman900.io.text import clean_name, name_key
from pykalman900.io.times import calendar, sampling_interval, stamps
from pykalman900.io.units import plain_unit

UNNAMED = "unnamed"
_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_COMPASS = {point: 22.5 * index for index, point in enumerate(_POINTS.split())}
_GOOD = {"", "valid", "ok", "good", "true", "yes", "y", "v", "r", "p", "p*", "ratified", "verified"}
_BAD = {"invalid", "bad", "false", "no", "i", "s", "suspect", "missing", "-1", "-99"}
_FLAGS = {
    "validity": ({"1", "2", "3", "4"}, {"0", "n"}),
    "flag": (set(), set()),
    "status": ({"n"}, set()),
}
_ADVICE = " The settings decimal and missing say how else to read it."


class TableReader:
    """``wanted`` maps the keys of variables to the user's names, or is None for all."""

    def __init__(
        self,
        path: Path,
        header: Header,
        options: ReadingOptions,
        wanted: Mapping[str, str] | None,
        doubts: list[str],
    ) -> None:
        self._path, self._header, self._options = path, header, options
        self._wanted, self._doubts = wanted, doubts
        self.offered: set[str] = set()
        self.positions: list[pd.DataFrame] = []
        self.flagged = 0
        missing = [code for code in options.missing or [] if isinstance(code, str)]
        self._words = dict.fromkeys(map(str.lower, missing), np.nan)

    def readings(self) -> Iterator[pd.DataFrame]:
        """Parts with time, offset, hours, station, variable, value and unit, indexed by line."""
        header, picks = self._header, list(self._header.roles.items())
        series = [s for s in header.series if header.by_station or self._name(s.label)]
        for column in series:
            picks += [(self._key(column), column.index)]
            picks += [(f"status {column.index}", column.status)] if column.status else []
            picks += [(f"unit {column.index}", column.units)] if column.units else []
        table = take_cells(header.sheet, header.line, header.fields, picks)
        sinca = header.layout == "SINCA"
        if sinca:  # a value stands in one of three columns, by how far it has been checked
            for other in sorted({"preliminary", "unvalidated"} & set(table.cells)):
                cells = table.cells
                cells = cells.assign(value=cells["value"].where(cells["value"] != "", cells[other]))
                table = replace(table, cells=cells)
        keys = [self._key(column) for column in series] if header.series else ["value"]
        mark = decimal_mark(text for key in keys for text in table.cells[key].unique())
        mark = mark or ("," if sinca and not header.sheet.ragged else None)
        table = replace(table, decimal=self._options.decimal or mark)
        if "variable" in table.cells:
            labels = table.names("variable")
            names = labels.map({label: self._name(label) for label in labels.unique()})
            table = table.rows(names.notna())
            table = replace(table, cells=table.cells.assign(variable=names.dropna()))
        if not len(table.cells) or not keys:
            return
        common = self._times(table).assign(station=self._stations(table))
        if {"latitude", "longitude"} <= set(table.cells):
            self._locate(table.cells.assign(station=common["station"]))
        if not header.series:
            unit = split_unit(header.fields[header.roles["value"]])[1]
            yield from self._values(table, common, "value", None, unit)
        for column in series:
            yield from self._column(table, common, column)

    def _key(self, column: Series) -> str:
        shared = sum(name_key(s.label) == name_key(column.label) for s in self._header.series) > 1
        return (
            f"{column.station} {column.label}"
            if shared and column.station
            else name_key(column.label)
        )

    def _name(self, label: str) -> str | None:
        """What a variable is called in the result, or None if it is not wanted."""
        name = plain_variable(label)
        self.offered.add(name)
        return name if self._wanted is None else self._wanted.get(name_key(name))

    def _sole_variable(self) -> str | None:
        """For a table that names none: the setting, a word around it, or the only one wanted."""
        header = self._header
        if self._options.variable:
            return self._name(self._options.variable)
        heading = header.fields[header.roles["value"]] if "value" in header.roles else ""
        for text in (heading, header.sheet.name, header.title, self._path.name):
            words = re.findall(r"[^\W_]+(?:\.5)?", text)
            found = {plain_variable(word) for word in words if word.isupper() or len(word) > 2}
            found |= {word.upper() for word in words if word in ("co", "o3")}
            found &= set(POLLUTANTS)
            if len(found) == 1:
                return self._name(found.pop())
        asked = [name for name in (self._wanted or {}).values() if not name.startswith("wind_")]
        if len(asked) == 1:
            return asked[0]
        self._doubts.append(f"{header.sheet.place} names no variable. Set variable.")
        return self._name(UNNAMED)

    def _stations(self, table: Table) -> "pd.Series[str] | str":
        if "station" in table.cells:
            return table.names("station")
        return clean_name(self._options.station or self._header.sheet.name)

    def _locate(self, cells: pd.DataFrame) -> None:
        cells = cells[(cells["latitude"] != "") & (cells["longitude"] != "")]
        table = Table(self._header.sheet.place, cells.drop_duplicates("station"))
        try:
            self.positions.append(positions_in(table, self._options.swap_coordinates))
        except InputError as error:  # a stations file may make these needless
            self._doubts.append(str(error))

    def _column(self, table: Table, common: pd.DataFrame, column: Series) -> Iterator[pd.DataFrame]:
        header, cells, key = self._header, table.cells, self._key(column)
        if column.status:
            status = cells[f"status {column.index}"].str.partition(" ")
            unit = cells[f"unit {column.index}"] if column.units else status[2]
            table = replace(table, cells=cells.assign(status=status[0], unit=unit))
        station = column.label if header.by_station else column.station
        if station:
            common = common.assign(station=station)
            axes = {
                name_key(row[0]): row[column.index] for row in header.above if row[column.index :]
            }
            if axes.keys() >= {"latitude", "longitude"}:
                self._locate(pd.DataFrame([axes | {"station": station}], [header.line]))
        variable = None if header.by_station else self._name(column.label)
        unknown = variable is not None and variable not in MEASURED and self._wanted is None
        if (unknown or header.by_station) and not cells[key].str.contains(r"^[-+.,]?\d").any():
            return  # remarks, or nothing at all
        yield from self._values(table, common, key, variable, column.unit)

    def _values(
        self, table: Table, common: pd.DataFrame, key: str, variable: str | None, unit: str
    ) -> Iterator[pd.DataFrame]:
        if variable is None and "variable" in table.cells:
            groups = [
                (name, table.rows(table.cells["variable"] == name))
                for name in table.cells["variable"].unique()
            ]
        else:
            variable = variable or self._sole_variable()
            groups = [(variable, table)] if variable else []
        for name, rows in groups:
            rows = self._valid(rows, key)
            words = self._words | (_COMPASS if name == WIND_DIRECTION else {})
            part = common.loc[rows.cells.index] if len(rows.cells) < len(common) else common
            part = part.assign(
                variable=name, value=rows.numbers(key, words, advice=_ADVICE), unit=unit
            )
            if "unit" in rows.cells:
                given = rows.cells["unit"]
                part["unit"] = given.map(
                    {text: plain_unit(text) or unit for text in given.unique()}
                )
            yield part.dropna(subset="value")

    def _valid(self, table: Table, key: str) -> Table:
        for column in (column for column in _FLAGS if column in table.cells):
            flags, (good, bad) = table.cells[column].str.lower(), _FLAGS[column]
            flags = flags.str.removesuffix(".0")
            given = self._options.valid_flags
            if given is not None:
                invalid = ~flags.isin(
                    [c.lower() if isinstance(c, str) else f"{c:g}" for c in given]
                )
            else:
                invalid = flags.isin(_BAD | bad)
                unknown = ~invalid & ~flags.isin(_GOOD | good) & (table.cells[key] != "")
                if unknown.any() and flags.nunique() > 1:
                    problem = "is not a known flag, so its value was kept. Set valid_flags."
                    self._doubts.append(table.describe(unknown, column, problem))
            self.flagged += int((invalid & (table.cells[key] != "")).sum())
            table = table.rows(~invalid)
        return table

    def _times(self, table: Table) -> pd.DataFrame:
        """``time`` starts the period that a reading is the mean of, which is ``hours`` long."""
        header, options, cells = self._header, self._options, table.cells
        british = header.layout.startswith("UK-AIR")
        clock = next((role for role in ("time", "end", "hour") if role in cells), None)
        heading = name_key(header.fields[header.roles[clock]]) if clock else ""
        if {"year", "month", "day"} <= set(cells) and not {"time", "date", "end"} & set(cells):
            names = [name for name in ("year", "month", "day", "hour", "minute") if name in cells]
            time = calendar(pd.DataFrame({c: table.numbers(c) for c in names}, cells.index))
            if time.isna().any():
                line = time.isna().idxmax()
                stamp = ", ".join(f"{c} {cells.at[line, c]!r}" for c in names)
                raise InputError(f"{table.path}, line {line}: {stamp} is not a time.")
            times = pd.DataFrame({"time": time, "offset": np.nan})
        else:
            text = self._time_text(cells, clock)
            usual = True if british or header.layout == "SINCA" else None
            times = stamps(Table(table.path, text.to_frame("time")), options.day_first, usual)

        if header.layout == "CAMELS":  # its days are stamped at noon
            times["time"] = times["time"].dt.normalize()
        midnight = times["time"] == times["time"].dt.normalize()
        daily = (
            clock is None
            or header.layout == "CAMELS"
            or (midnight.all() and times["time"].nunique() > 2)
        )
        if "time" in cells and "date" not in cells:
            daily |= midnight.all() and not cells["time"].str.contains(r":|\dT\d|\d{9}").any()
        times["hours"] = 24 if daily else 1
        if "averaging" in cells:
            kinds = cells["averaging"].str.lower()
            other = ~kinds.isin(["hour", "day"])
            if other.any() and not options.averaging_hours:
                table.refuse(other, "averaging", "is not hour or day. Set averaging_hours.")
            times["hours"] = np.where(kinds == "day", 24, 1)
        times["hours"] = options.averaging_hours or times["hours"]
        times["hours"] = times["hours"].astype(np.int8)

        says = re.sub("[-_]", " ", f"{header.title} {heading}".lower())
        ending = (
            british or header.layout.startswith("OpenAQ") or clock == "end" or "hour ending" in says
        )
        if options.stamps == "end" or (
            ending and options.stamps is None and not (british and daily)
        ):
            within_hour = sampling_interval(times["time"], cells.get("station", ""))
            times["time"] -= within_hour.where(times["hours"] == 1, pd.Timedelta(days=1))
        if british or re.search(r"utc|gmt", heading):
            times["offset"] = times["offset"].fillna(0)
        if options.utc_offset_hours is not None:
            times["offset"] = times["offset"].fillna(60 * options.utc_offset_hours)
        return times

    def _time_text(self, cells: pd.DataFrame, clock: str | None) -> "pd.Series[str]":
        if "date" in cells:
            date = cells["date"]
        elif {"year", "month", "day"} <= set(cells) and not cells[clock].str.contains(
            r"\d[-/]\d"
        ).any():
            date = cells["year"] + "-" + cells["month"] + "-" + cells["day"]
        else:
            return cells[clock]
        if self._header.layout == "SINCA":  # YYMMDD and HHMM, which a spreadsheet takes for numbers
            short = date.str.fullmatch(r"\d{3,6}")
            padded = date.str.zfill(6)
            date = date.where(~short, np.where(padded >= "69", "19", "20") + padded)
            return date + " " + cells[clock].str.zfill(4) if clock else date
        if clock is None:
            return date
        whole = cells[clock].str.contains(r"\d[-/]\d+[-/]\d")
        date = date.str.replace(r"[T ]00:00(:00)?$", "", regex=True)
        return cells[clock].where(whole, date + " " + cells[clock])
