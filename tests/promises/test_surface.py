"""A program that was written against any release keeps working."""

import pytest
import surface


@pytest.mark.parametrize("part", surface.PARTS)
def test_nothing_that_was_released_is_gone_or_changed(part):
    current = surface.PARTS[part]()
    for release in surface.RELEASES:
        promised = surface.released(part, release)
        assert len(promised) > 15
        assert list(surface.breaks(promised, current)) == [], release.name


@pytest.mark.parametrize("kind", surface.SHORT_RUNS)
def test_the_outputs_keep_their_columns_variables_and_keys(kind, tmp_path):
    assert "series.csv" in surface.released(kind, surface.RELEASES[-1])
    current = surface.outputs(kind, tmp_path)
    for release in surface.RELEASES:
        assert list(surface.breaks(surface.released(kind, release), current)) == [], release.name


BEFORE = {"positional": ["a", "b"], "defaults": {"a": "required", "b": "1"}, "choices": ["x"]}


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        ({"positional": ["a", "b", "c"], "defaults": {"a": "0", "b": "1", "c": "2"}}, False),
        ({"choices": ["y", "x"]}, False),
        ({"positional": ["b", "a"]}, True),
        ({"defaults": {"a": "required"}}, True),
        ({"defaults": {"a": "required", "b": "2"}}, True),
        ({"defaults": {"a": "required", "b": "1", "c": "required"}}, True),
        ({"choices": ["y"]}, True),
    ],
)
def test_an_addition_is_no_break_and_any_other_change_is(change, is_break):
    assert bool(list(surface.breaks({"f": BEFORE}, {"f": BEFORE | change}))) == is_break
    assert list(surface.breaks({"f": BEFORE}, {})) == ["f is gone"]
