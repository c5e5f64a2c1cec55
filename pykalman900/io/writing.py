"""Tables that the commands write."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pykalman900.io.text import guarded

_USERS_TEXTS = ("station", "variable", "unit", "model_variable", "file")


def write_table(path: Path, tables: Sequence[pd.DataFrame]) -> None:
    """Write tables one below another as CSV, in which no name can pass for a formula."""
    table = pd.concat(tables)
    for column in table.columns.intersection(_USERS_TEXTS):
        table[column] = table[column].map({name: guarded(name) for name in table[column].unique()})
    table.to_csv(path, index=False, float_format="%.10g", encoding="utf-8")
