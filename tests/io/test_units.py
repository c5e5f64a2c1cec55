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


@pytest.mark.parametrize(
    ("species", "unit", "expected"),
    [
        ("O3", "kg kg**-1", 50e-9 * 48 / 28.9647),
        ("O3", "ppv", 50e-9),
        ("O3", "mol mol-1 dry", 50e-9),
        ("O3", "molec/cm3", 50e-9 * 9e4 / (1.380649e-23 * 280) / 1e6),
        ("O3", "molec cm-3", 50e-9 * 9e4 / (1.380649e-23 * 280) / 1e6),
        ("O3", "mol m-3", 50e-9 * 9e4 / (8.31446 * 280)),
        ("O3", "ppmv dry", 0.05),
        ("O3", "kg m-3", 50e-9 * 9e4 / (8.31446 * 280) * 0.048),
    ],
)
def test_fifty_ppb_in_the_units_of_models(species, unit, expected):
    found = pk.convert_units(50, species, "ppbV ", unit, temperature=280, pressure=9e4)
    assert found == pytest.approx(expected, rel=1e-5)


def test_particles_convert_by_the_density_of_each_place():
    air = {"temperature": [273.15, 300], "pressure": [101325, 8e4]}
    found = pk.convert_units([10, 10], "PM2.5", "ug/kg-dryair", "ug m^-3", **air)
    assert found == pytest.approx([12.92, 9.29], abs=0.005)
    with pytest.raises(pk.InputError, match="temperature"):
        pk.convert_units([1, 1], "O3", "ppb", "ug/m3", temperature=[290, 20])
