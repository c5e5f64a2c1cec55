"""Gives the Leaf River record its dates and a header: ``prepare_leaf.py FILE``. Writes leaf.csv."""

import sys

import pandas as pd

table = pd.read_csv(sys.argv[1], sep=r"\s+", names=["precipitation", "evaporation", "flow"])
table = table.add_suffix(" (mm/day)")
table.set_axis(pd.date_range("1948-10-01", periods=len(table), name="time")).to_csv("leaf.csv")
