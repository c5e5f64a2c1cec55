"""The tables of methods agree with each other, and with the classes that they name."""

import ctypes
import dataclasses
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import surface
from twins import Twin

import pykalman900 as pk
from pykalman900._runtime.options import AnalysisOptions
from pykalman900.methods import ANALYSIS_CODES, METHODS

FORTRAN = Path(__file__).parents[1] / "fortran/analysis"
FILTERS = {name: method for name, method in METHODS.items() if method.is_filter}


def test_fortran_has_the_same_analyses_at_the_same_codes():
    text = (FORTRAN / "methods.f90").read_text()
    constants = {name: int(code) for name, code in re.findall(r"(\w+_method) = (\d+)", text)}
    rows = re.findall(r'method_type\("(\w+)", (\w+),', text)
    assert {name: constants[code] for name, code in rows} == ANALYSIS_CODES
    assert [constants[code] for _, code in rows] == list(range(1, len(rows) + 1))


def test_every_public_filter_has_a_row():
    classes = [value for value in surface.public_objects().values() if inspect.isclass(value)]
    filters = {kind for kind in classes if hasattr(kind, "correct")}
    assert {method.filter_class() for method in FILTERS.values()} == filters
    assert pk.HEnS in filters


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_methods_options_are_arguments_of_its_class(method):
    arguments = inspect.signature(method.filter_class()).parameters
    assert set(method.options) <= set(arguments)
    assert ("members" in method.options) == (method.holds == "members")


@pytest.mark.parametrize("method", FILTERS.values(), ids=FILTERS)
def test_a_method_has_its_own_name_in_a_checkpoint(method):
    assert vars(method.filter_class())["_name"] == method.name


def test_the_analysis_options_mirror_the_fortran_type():
    text = (FORTRAN / "options.f90").read_text()
    declared = re.findall(r"\((c_int|c_double)\) :: (\w+) = (\w+|-1)", text)
    ours = AnalysisOptions(method=1)
    assert [name for _, name, _ in declared] == [field.name for field in dataclasses.fields(ours)]
    mirror = type(
        "Mirror",
        (ctypes.Structure,),
        {"_fields_": [(name, getattr(ctypes, kind)) for kind, name, _ in declared]},
    )
    read = mirror.from_buffer_copy(ours.buffer)
    for _, name, default in declared[1:]:
        assert getattr(read, name) == getattr(ours, name) == float(default)


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "dualenkf"])
def test_changing_method_is_changing_one_name(name):
    twin, row = Twin(n=3, steps=6), FILTERS[name]
    seeded = {"seed": 1} if row.holds == "members" else {}
    result = row.filter_class()(*twin.problem(), **seeded).run()
    exact = pk.RTS(*twin.problem()).run()
    assert np.abs(result.mean - exact.mean)[-1].max() < (1 if row.is_static else 0.5)
