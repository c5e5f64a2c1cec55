"""Which variables and times a reader is asked for, and what a table's variables are called."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from pykalman900.io.headers.agency import Agency
from pykalman900.io.headers.headings import Heading
from pykalman900.io.names import MEASURED, STAND_INS, WIND_DIRECTION, WIND_SPEED, plain_variable
from pykalman900.io.text import bare_key, name_key

_SURE_STAND_INS = ("temp",)  # these count even where their variable is not asked for


@dataclass(frozen=True)
class Request:
    """What to read. Leaving out the rest saves the time and the memory."""

    variables: Sequence[str] | None = None  # None asks for all
    optional: Sequence[str] = (WIND_SPEED, WIND_DIRECTION)
    window: tuple[pd.Timestamp, pd.Timestamp] | None = None  # on the files' own clocks
    is_daily: bool = False  # so columns named H1 or 1 are stations, and not hours

    @property
    def wanted(self) -> dict[str, str] | None:
        """From the key of each variable to the caller's name for it."""
        if self.variables is None:
            return None
        names = [*self.optional, *self.variables]
        return {name_key(plain_variable(name)): name for name in names}

    @property
    def keys(self) -> set[str]:
        """The keys of headings that name a variable which must be there."""
        return {bare_key(name) for name in self.variables or ()}


@dataclass(frozen=True)
class Variable:
    """One of a table's variables."""

    label: Heading  # as the table has it
    plain: str  # its usual name
    name: str | None  # in the result, or None if it is not asked for
    stands_in: bool = False  # so that this is a guess


def variables_of(
    labels: Sequence[Heading],
    agency: Agency,
    names: Mapping[str, str],
    request: Request,
    are_columns: bool,
) -> list[Variable]:
    """Return the variable of each label. ``names`` is the user's setting."""
    renamed = {name_key(label): plain_variable(name) for label, name in names.items()}
    stated: dict[int, str] = {}  # by the user or the agency
    for index, label in enumerate(labels):
        for key in (name_key(label.text), name_key(label.label)):
            if key in renamed:
                stated.setdefault(index, renamed[key])
    rows = {index: agency.variable_for(label.key) for index, label in enumerate(labels)}
    for _, variable, index in sorted((*row, index) for index, row in rows.items() if row):
        # Two columns with one variable have it in two units, or by two methods. One is enough.
        if not (are_columns and variable in stated.values()):
            stated.setdefault(index, variable)
    plains = [stated.get(index) or _usual_name(label) for index, label in enumerate(labels)]

    wanted = request.wanted
    free = {
        label.key: index
        for index, label in enumerate(labels)
        if index not in stated and name_key(label.label) not in (wanted or {})
    }
    guessed = set()
    for variable, keys in STAND_INS.items():
        is_asked_for = name_key(variable) in (wanted or {})
        usable = [key for key in keys.split() if is_asked_for or key in _SURE_STAND_INS]
        present = [key for key in usable if key in free]
        if present and variable not in plains:
            plains[free[present[0]]] = variable
            if present[0] not in _SURE_STAND_INS:
                guessed.add(free[present[0]])
    return [
        Variable(label, plain, _name(label, plain, wanted, index in stated), index in guessed)
        for index, (label, plain) in enumerate(zip(labels, plains, strict=True))
    ]


def _usual_name(label: Heading) -> str:
    plain = plain_variable(label.label)
    return plain if plain in MEASURED else plain_variable(label.name)


def _name(label: Heading, plain: str, wanted: dict[str, str] | None, is_stated: bool) -> str | None:
    """A caller may also ask for a variable by the table's own label, unless that misleads."""
    if wanted is None:
        return plain
    own_keys = [name_key(label.text), name_key(label.label)]
    if is_stated:
        own_keys = [key for key in own_keys if key not in map(name_key, (*MEASURED, *STAND_INS))]
    return next((wanted[key] for key in (name_key(plain), *own_keys) if key in wanted), None)
