"""Every public name has a docstring in NumPy's form, with an example that runs."""

import doctest
import inspect
import pydoc
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpydoc.validate import validate
from surface import own_members, public_objects

import pykalman900 as pk
from pykalman900 import cli

# Not asked for: the summary on the second line, a longer summary, "See Also", a verb in the
# infinitive, and an example for each method. A class's example shows its methods.
NOT_ASKED = {"GL01", "ES01", "SA01", "SS05", "EX01"}
LONGEST_REPR = 300

NAMES = public_objects()


def public_methods():
    """Each public method once, under the first class that has it."""
    found = {}
    for name, kind in NAMES.items():
        for member in own_members(kind) if inspect.isclass(kind) else []:
            value = inspect.getattr_static(kind, member, None)
            function = getattr(value, "__func__", value)
            if inspect.isfunction(function) and not member.startswith("_"):
                found.setdefault(function, f"{name}.{member}")
    return list(found.values())


@pytest.mark.parametrize("name", [*NAMES, *public_methods()])
def test_a_docstring_describes_every_parameter_and_the_result(name):
    errors = validate(f"pykalman900.{name}")["errors"]
    assert [error for error in errors if error[0] not in NOT_ASKED] == []


@pytest.fixture(scope="module")
def finished_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docstrings") / "city"
    assert cli.main(["init", "air-quality", str(folder)]) == 0
    assert (
        cli.main(["run", str(folder / "experiment.toml"), "--output", str(folder / "output")]) == 0
    )
    return folder / "output"


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch, request):
    text = NAMES[name].__doc__
    if name.startswith("plots.") and '"output' in text:
        (tmp_path / "output").symlink_to(request.getfixturevalue("finished_run"))
    if "``air-quality`` in the working folder" in text:
        assert cli.main(["init", "air-quality", str(tmp_path)]) == 0
    monkeypatch.chdir(tmp_path)
    given = {"np": np, "pk": pk}
    example = doctest.DocTestParser().get_doctest(text, given, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with warnings.catch_warnings():
        outcome = runner.run(example, clear_globs=False)
    plt.close("all")
    assert (outcome.failed, outcome.attempted > 0) == (0, True)

    ours = [value for value in example.globs.values() if type(value) in NAMES.values()]
    shown = [repr(value) for value in ours]
    assert [text for text in shown if len(text) > LONGEST_REPR or " object at 0x" in text] == []


def test_a_repr_names_the_parameters():
    model, observations = pk.Model(lambda l, x, p: x), pk.Observations([1.0], error=1)
    parameters = {"k": pk.Parameter(0, 1), "rate": pk.Parameter(0, 1)}
    kf = pk.DualENKF(model, observations, [0.0], 1.0, members=9, parameters=parameters)
    assert "parameters=<'k', 'rate'>" in repr(kf.estimate())


def test_every_public_class_has_a_repr():
    classes = [kind for kind in NAMES.values() if inspect.isclass(kind)]
    assert [kind for kind in classes if kind.__repr__ is object.__repr__] == []


def test_help_lists_every_parameter_of_a_filter_with_short_type_names():
    signature = inspect.signature(pk.ENKF)
    page = pydoc.render_doc(pk.ENKF, renderer=pydoc.plaintext)
    assert len(signature.parameters) >= 13
    assert [name for name in signature.parameters if f"{name} : " not in page] == []
    assert "numpy." not in str(signature)
