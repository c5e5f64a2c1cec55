"""Fortran's list-directed repeats, such as 3*0.0, in a restart of text."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pykalman900 as pk
from pykalman900.coupling.restart import read_fields, write_fields


def values(path, **options):
    return read_fields(pk.Restart("x", format="text", **options), path)["state"].values


def test_a_repeat_counts_as_so_many_values(tmp_path):
    (path := tmp_path / "x").write_text(" 3*0.0000000E+00 1.5, 2*-2.5D+01\n")
    assert_array_equal(values(path), [0, 0, 0, 1.5, -25, -25])


def test_writing_changes_only_the_fields_own_cells_of_a_repeat(tmp_path):
    (path := tmp_path / "x").write_text(" 2*7 4*9 end\n")
    restart = pk.Restart("x", format="text", shape=[4])
    write_fields(restart, path, {"state": np.array([np.nan, np.nan, np.nan, 0.1])})
    assert_array_equal(values(path, shape=[6]), [7, 7, 9, 0.1, 9, 9])
    assert path.read_text().startswith(" 2*7 ")


def test_a_repeat_that_no_memory_holds_is_refused(tmp_path):
    (path := tmp_path / "x").write_text("999999999999*0.0")
    with pytest.raises(pk.InputError, match="Check its repeat counts"):
        values(path)
