"""The tables of methods agree with each other, and with the classes that they name."""

import inspect
import re
from pathlib import Path

import pytest
import surface

import pykalman900 as pk
from pykalman900.methods import ANALYSIS_CODES, METHODS

FORTRAN = Path(__file__).parents[1] / "fortran/analysis"


def test_fortran_has_the_same_analyses_at_the_same_codes():
    text = (FORTRAN / "methods.f90").read_text()
    constants = {name: int(code) for name, code in re.findall(r"(\w+_method) = (\d+)", text)}
    rows = re.findall(r'method_type\("(\w+)", (\w+),', text)
    assert {name: constants[code] for name, code in rows} == ANALYSIS_CODES
    assert [constants[code] for _, code in rows] == list(range(1, len(rows) + 1))


def test_every_public_filter_has_a_row():
    classes = [value for value in surface.public_objects().values() if inspect.isclass(value)]
    filters = {kind for kind in classes if hasattr(kind, "correct")}
    assert {method.filter_class() for method in METHODS.values()} == filters
    assert pk.HEnS in filters


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_methods_options_are_arguments_of_its_class(method):
    arguments = surface.constructor(method.filter_class())["defaults"]
    assert set(method.options) <= set(arguments)
    assert ("members" in method.options) == (method.holds == "members")
