"""A restart of text: Fortran's repeats such as 3*0.0, and rows that start with labels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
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


@pytest.mark.parametrize(
    ("label", "columns"),
    [
        ("2024-01-3{}", 1),
        ("2024-01-01 0{}:00", 2),
        ("2024-01-01T0{}:00Z,", 1),
        ("0{}.02.2024", 1),
        ("1{}-02-2024", 1),
        ("2024/01/0{};", 1),
        ("2024.01.0{}", 1),
        ("ST-0{}", 1),
        ("'Río Maipo, {}'", 1),
        ('reach "No. {}"', 2),
    ],
)
@pytest.mark.parametrize("end", ["\n", "\r\n\r\n"])
def test_rows_that_start_with_a_date_or_a_label_keep_it(tmp_path, label, columns, end):
    rows = [f"{label.format(row)} {row}.5 -2D0" for row in range(2)]
    (path := tmp_path / "x").write_bytes(end.join(["title 1 2", *rows, ""]).encode())
    with pytest.raises(pk.InputError, match=r"line \d: .* is not a number.* set skip_columns"):
        values(path, offset=1)
    options = {"offset": 1, "skip_columns": columns}
    assert_array_equal(values(path, **options), [0.5, -2, 1.5, -2])
    restart = pk.Restart("x", format="text", number_format="5.1f", **options)
    write_fields(restart, path, {"state": np.arange(4.0)})
    rows = [f"{label.format(row)}  {2 * row}.0  {2 * row + 1}.0" for row in range(2)]
    assert path.read_bytes() == end.join(["title 1 2", *rows, ""]).encode()


@pytest.mark.parametrize("rest", ["3.0 4.0 5.0", "3 4"])
def test_a_row_that_goes_on_in_the_next_line_does_not_lose_a_value(tmp_path, rest):
    (path := tmp_path / "x").write_text(f"upper 1.0 2.0\n {rest}\n")
    with pytest.raises(pk.InputError, match=r"line 2: '3.*' is a value"):
        values(path, skip_columns=1)


def test_fixed_columns_and_repeats_stay_in_their_rows_behind_labels(tmp_path):
    (path := tmp_path / "x").write_text("NO2       12.500     1.000\nPM25      30.250     2.000\n")
    restart = pk.Restart("x", format="text", skip_columns=1, number_format="10.3f")
    write_fields(restart, path, {"state": np.array([1, 2, -300, 4.0])})
    assert path.read_text() == "NO2        1.000     2.000\nPM25    -300.000     4.000\n"
    path.write_text("NO2 2*2.5\nO3 1 2\n")
    write_fields(restart, path, {"state": np.arange(4.0)})
    assert [len(row.split()) for row in path.read_text().splitlines()] == [3, 3]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=6, max_size=6))
def test_any_values_come_back_from_behind_numbered_rows(tmp_path_factory, numbers):
    (path := tmp_path_factory.mktemp("text") / "x").write_text("1 0.5 0 0 0\n2 1.5 0,0-0\n")
    restart = pk.Restart("x", format="text", skip_columns=2)
    write_fields(restart, path, {"state": np.array(numbers)})
    assert_array_equal(values(path, skip_columns=2), numbers)
    assert [row.split()[:2] for row in path.read_text().splitlines()] == [
        ["1", "0.5"],
        ["2", "1.5"],
    ]


def test_decimal_commas_do_not_pass_for_twice_as_many_values(tmp_path):
    (path := tmp_path / "x").write_text("R1;12,5;1,25\n")
    with pytest.raises(pk.InputError, match="line 1: '12,5' has a decimal comma"):
        values(path, skip_columns=1)
    path.write_text("1.0,2.0;3.0,4.0")
    assert_array_equal(values(path), [1, 2, 3, 4])
