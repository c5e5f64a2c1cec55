"""Reads one table of measurements, in any layout."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.table import Table
from pykalman900.io.cells.times import rows_by_code
from pykalman900.io.doubts import listing
from pykalman900.io.headers.accounts import COLUMN_ADVICE
from pykalman900.io.headers.agency import is_among
from pykalman900.io.headers.header import Header
from pykalman900.io.headers.headings import Heading, heading
from pykalman900.io.layouts.clock import without_footer
from pykalman900.io.layouts.columns import ValueColumn, arrange
from pykalman900.io.layouts.findings import Findings
from pykalman900.io.layouts.periods import PeriodReader, Periods
from pykalman900.io.layouts.request import Request, Variable, variables_of
from pykalman900.io.layouts.stations_of_rows import stations_of
from pykalman900.io.layouts.value_units import ASSUMED, UNKNOWN, Unit
from pykalman900.io.layouts.values import Part, Values
from pykalman900.io.names import MEASURED, POLLUTANTS, WIND_SPEED, is_quantity, plain_variable
from pykalman900.io.options import ReadingOptions
from pykalman900.io.text import bare_key

UNNAMED = "unnamed"
_TAKEN_AS = {WIND_SPEED: "m/s", "temperature": "°C", "flow": "mm/day"}
_TAKEN_AS |= dict.fromkeys(["precipitation", "evaporation", "snow"], "mm")


class TableReader:
    """Adds a table's readings, and what it had to assume, to the findings."""

    def __init__(
        self, header: Header, options: ReadingOptions, request: Request, findings: Findings
    ) -> None:
        self._arrangement = arrange(header, options, request, findings.doubts)
        self._header, self._account = self._arrangement.header, self._arrangement.account
        self._options, self._request, self._findings = options, request, findings

    def read(self) -> None:
        """Read the columns and the rows that are asked for."""
        columns, variables = self._wanted_columns()
        table = self._table(columns)
        if len(table) and columns:
            self._read_values(without_footer(table, self._findings.doubts), columns, variables)
        self._findings.columns += self._account.close(table, COLUMN_ADVICE, self._findings.doubts)
        self._findings.layouts.append(self._arrangement.layout)
        self._findings.has_parallel_instruments |= self._header.agency.has_parallel_instruments
        for keys, caution in self._header.agency.cautions.items():
            if is_among(self._header.heading_of("value").key, keys):
                self._doubt(caution)

    def _doubt(self, text: str) -> None:
        self._findings.doubts.add(self._header.place, text)

    def _variables(self, labels: list[Heading], are_columns: bool) -> list[Variable]:
        names = self._options.names or {}
        variables = variables_of(labels, self._header.agency, names, self._request, are_columns)
        self._findings.offered |= {variable.plain for variable in variables}
        for variable in (variable for variable in variables if variable.stands_in):
            label, plain = variable.label.label, variable.plain
            self._doubt(
                f"{label!r} was taken as {plain}. Say so with the setting names, like "
                f'{{"{label}" = "{plain}"}}.'
            )
        return variables

    def _wanted_columns(self) -> tuple[list[ValueColumn], list[Variable]]:
        """With the variable of each column, or of all, or none if the rows name theirs."""
        columns, form = self._arrangement.columns, self._arrangement.form
        if form == "stations":
            for column in columns:
                self._account.note(column.index, "the values at that station")
        if form == "variables":
            variables = self._variables([column.heading for column in columns], are_columns=True)
            for column, variable in zip(columns, variables, strict=True):
                unasked = ", which is not asked for" * (variable.name is None)
                self._account.note(column.index, f"the values of {variable.plain}{unasked}")
            wanted = [at for at, variable in enumerate(variables) if variable.name is not None]
            return [columns[at] for at in wanted], [variables[at] for at in wanted]
        if "variable" in self._header.roles:
            return columns, []
        variable = self._sole_variable()
        return (columns, [variable]) if variable.name is not None else ([], [])

    def _sole_variable(self) -> Variable:
        """For a table that names none: the setting, a word around it, or the only one wanted."""
        header, asked = self._header, self._request.variables or []
        value = header.heading_of("value")
        label = self._options.variable or self._pollutant_in(value.text)
        if label is None and is_quantity(header.title.fact("variable") or ""):
            label = header.title.fact("variable")
        if label is None and header.agency.variable_for(value.key):
            label = value.label
        around = {"name": header.sheet.name, "title": header.title.text}
        for source, text in (*around.items(), ("name", header.sheet.file_name)):
            if label is None:
                label = self._pollutant_in(text)
                if label and header.agency.wide is None:
                    self._doubt_variable(f"taken as {label}, from its {source}")
        if label is None and len(asked) == 1:
            label = asked[0]
            # A table of rain gauges is of rain, but one of monitors could be of any pollutant.
            if not (self._request.is_daily and self._arrangement.form == "stations"):
                self._doubt_variable(f"taken as {label}, the one that is asked for")
        if label is None:
            self._doubt_variable(f"called {UNNAMED}")
        return self._variables([heading(label or UNNAMED)], are_columns=False)[0]

    def _doubt_variable(self, outcome: str) -> None:
        text = f"it names no variable, so its values were {outcome}. Set variable."
        if self._arrangement.form == "stations" and self._options.wide is None:
            stations = listing([column.station for column in self._arrangement.columns], 3)
            text += f' The columns {stations} were taken as stations: else set wide to "variables".'
        self._doubt(text)

    def _pollutant_in(self, text: str) -> str | None:
        """The one variable that some words name, such as the CO of "2017CO.xls"."""
        words = re.findall(r"[^\W\d_][^\W_]*(?:\.5)?", text)
        found = {plain_variable(word) for word in words if word.isupper() or len(word) > 2}
        found |= {word.upper() for word in words if word in ("co", "o3")}
        found &= set(POLLUTANTS)
        found |= {word for word in words if self._header.agency.variable_for(bare_key(word))}
        return found.pop() if len(found) == 1 else None

    def _table(self, columns: list[ValueColumn]) -> Table:
        header, agency = self._header, self._header.agency
        further = {own for column in columns for own in (column.index, column.flag, column.unit)}
        further |= set(
            header.columns_among(" ".join([*agency.station_parts, agency.further_values]))
        )
        further |= set(self._account.to_check())
        return header.read([index for index in further if index is not None], self._findings.doubts)

    def _read_values(
        self, table: Table, columns: list[ValueColumn], variables: list[Variable]
    ) -> None:
        by_label: dict[str, Variable] = {}
        if not variables:
            labels = table.names("variable")
            found = self._variables([heading(text) for text in labels.texts], are_columns=False)
            by_label = dict(zip(labels.texts, found, strict=True))
            table = table.rows(labels.test(lambda text: by_label[text].name))
        if not len(table):
            return
        stations = stations_of(self._arrangement, table, self._options, self._findings)
        reader = PeriodReader(self._arrangement, self._options, self._findings.doubts)
        table, periods, stations = self._in_window(table, reader.periods(table, stations), stations)
        if not len(table):
            return

        values = Values(self._arrangement, columns, table, self._options, self._findings)
        periods = periods.compressed()
        units: list[tuple[Part, Unit]] = []
        for part in self._parts(table, columns, variables, by_label, values):
            units += [(part, unit) for unit in values.add_block(part, periods, stations)]
        self._account_for_units(columns, units)

    def _in_window(
        self, table: Table, periods: Periods, stations: Labels
    ) -> tuple[Table, Periods, Labels]:
        if self._request.window is None:
            return table, periods, stations
        self._findings.offsets |= set(np.unique(periods.offset[~np.isnan(periods.offset)]))
        first, last = (np.datetime64(end, "ns") for end in self._request.window)
        self._findings.goes_on_after_window |= bool((periods.start > last).any())
        is_inside = (periods.start >= first) & (periods.start <= last)
        return table.rows(is_inside), periods[is_inside], stations[is_inside]

    def _parts(
        self,
        table: Table,
        columns: list[ValueColumn],
        variables: list[Variable],
        by_label: dict[str, Variable],
        values: Values,
    ) -> Iterable[Part]:
        """The cells of each variable. A column that turns out to hold only words has none."""
        form = self._arrangement.form

        def may_be_text(at: int) -> bool:
            if form != "variables":
                return form == "stations"
            return variables[at].plain not in MEASURED and not self._request.variables

        words = [at for at in range(len(columns)) if may_be_text(at) and values.holds_only_text(at)]
        for at in words:
            self._account.reopen(columns[at].index)
        if form == "variables":
            kept = [at for at in range(len(columns)) if at not in words]
            return [Part(variables[at], slice(at, at + 1)) for at in kept]
        between = zip([-1, *words], [*words, len(columns)], strict=True)
        runs = [slice(start + 1, end) for start, end in between if start + 1 < end]
        if variables:
            return [Part(variables[0], run) for run in runs]
        return [
            Part(variable, run, rows)
            for variable, rows in _rows_of_each(table.names("variable"), by_label)
            for run in runs
        ]

    def _account_for_units(
        self, columns: list[ValueColumn], units: list[tuple[Part, Unit]]
    ) -> None:
        described: dict[tuple[int, int], dict[str, None]] = {}  # by the run of columns
        for part, unit in units:
            is_named = self._arrangement.form == "variables"
            words = str(unit) if is_named else f"{part.variable.plain} {unit}"
            described.setdefault((part.columns.start, part.columns.stop), {})[words] = None
        for (start, stop), details in described.items():
            self._account.add([column.index for column in columns[start:stop]], list(details))

        unstated = (part.variable.plain for part, unit in units if unit.origin == UNKNOWN)
        unknown = list(dict.fromkeys(unstated))
        if unknown:
            taken = [f"{name} in {_TAKEN_AS[name]}" for name in unknown if name in _TAKEN_AS]
            outcome = f" A run assumes {', '.join(taken)}." if taken else ""
            usual = "ug/m3" if unknown[0] in POLLUTANTS else _TAKEN_AS.get(unknown[0], "UNIT")
            example = f'{{"{unknown[0]}" = "{usual}"}}'
            self._doubt(
                f"no unit is stated for {listing(unknown, 40)}.{outcome} Set units, like {example}."
            )
        assumed = {part.variable.plain: unit.name for part, unit in units if unit.origin == ASSUMED}
        if assumed:
            unit_names = " and ".join(sorted(set(assumed.values())))
            self._doubt(
                f"no unit is stated for {listing(list(assumed))}, and {unit_names} was assumed. "
                "Set unit or units."
            )


def _rows_of_each(
    labels: Labels, by_label: dict[str, Variable]
) -> list[tuple[Variable, np.ndarray]]:
    """Spellings of one variable go together, unless they have units of their own."""
    identities = [f"{by_label[text].name} {by_label[text].label.unit}" for text in labels.texts]
    variables = {own: by_label[text] for own, text in zip(identities, labels.texts, strict=True)}
    merged = labels.renamed(identities)
    return list(
        zip((variables[own] for own in merged.texts), rows_by_code(merged.codes), strict=True)
    )
