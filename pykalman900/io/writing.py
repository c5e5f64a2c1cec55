"""Tables that the commands write, and reading them back."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pykalman900.io.text import guarded, unguarded

_USERS_TEXTS = ("station", "name", "variable", "unit", "model_variable", "file")


def write_table(path: Path, tables: Sequence[pd.DataFrame]) -> None:
    """Write tables one below another as CSV, in which no name can pass for a formula."""
    table = pd.concat(tables)
    for column in table.columns.intersection(_USERS_TEXTS):
        table[column] = table[column].map({name: guarded(name) for name in table[column].unique()})
    table.to_csv(path, index=False, float_format="%.10g", encoding="utf-8")


def read_table(path: Path) -> pd.DataFrame:
    """Return such a table with the names as their user spells them, and its times as dates."""
    texts = dict.fromkeys([*_USERS_TEXTS, "time", "start", "date", "reason"], str)
    table = pd.read_csv(path, dtype=texts, keep_default_na=False, na_values=[""])
    for column in table.columns.intersection(_USERS_TEXTS):
        table[column] = table[column].map(unguarded, na_action="ignore")
    for column in table.columns.intersection(["time", "start", "date"]):
        table[column] = read_times(table[column])
    return table


def read_times(texts: pd.Series) -> pd.Series:
    """Return such a table's times as dates, or as numbers if they count steps."""
    are_steps = texts.str.isdecimal().all()
    return texts.astype(int) if are_steps else pd.to_datetime(texts, format="ISO8601")
