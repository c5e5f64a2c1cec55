"""Units in their usual spellings, against their definitions."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pykalman900 as pk


@pytest.mark.parametrize(
    ("value", "unit", "to", "expected"),
    [
        (23, "°F", "degC", -5),
        (212, "Degrees Fahrenheit", "K", 373.15),
        (1, "inch", "mm", 25.4),
        (1000, "cfs", "m³/s", 28.316846592),
        (1, "m3 s-1", "L/s", 1000),
        (86.4, "ML/day", "m3/s", 1),
        (1e-4, "kg m-2 s-1", "mm/d", 8.64),
        (1, "mi2", "km²", 2.589988110336),
        (1013, "mb", "Pa", 101_300),
        (10, "mp/h", "m s**-1", 4.4704),
        (1, "Parts per million", "PPB", 1000),
        (1, "毫克/立方米", "µg-m3", 1000),
        (1, "Micrograms/cubic meter (LC)", "ug.m-3", 1),
        (1, "ug/m3 LC", "ng/m3", 1000),
    ],
)
def test_a_unit_converts_by_its_definition(value, unit, to, expected):
    assert pk.convert_units(value, "x", unit, to) == pytest.approx(expected, rel=1e-12)


@given(st.floats(-100, 400), st.permutations(["°C", "K", "°F"]))
def test_a_temperature_comes_back_from_a_round_of_the_scales(value, scales):
    found = value
    for unit, to in zip(scales, [*scales[1:], scales[0]], strict=True):
        found = pk.convert_units(found, "temperature", unit, to)
    assert found == pytest.approx(value, abs=1e-10)


def test_units_of_two_kinds_do_not_convert():
    with pytest.raises(pk.InputError, match="flow cannot be converted from 'm3/s' to 'mm/day'"):
        pk.convert_units(1, "flow", "m3/s", "mm/day")
