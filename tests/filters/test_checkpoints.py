import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import ALL, LinearProblem, make, still

import pykalman900 as pk

FIXTURES = Path(__file__).parents[1] / "fixtures"


def build(method, dtype=float, seed=1, **changes):
    problem = LinearProblem()
    options = {"modes": 3} if method.startswith("rrsqrt") else {}
    options |= {"members": 8, "seed": seed} if method.endswith("enkf") else {}
    kind = getattr(pk, method.upper())
    return kind(*problem.hooks(), problem.x0.astype(dtype), problem.P0, **options | changes)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("between", [False, True])
def test_a_loaded_filter_goes_on_bit_for_bit(tmp_path, method, dtype, between):
    first = build(method, dtype, seed=None)
    first.run(4)
    if between:
        first.predict()
    first.save(tmp_path / "état")
    (second := build(method, dtype, seed=None)).load(tmp_path / "état")
    assert_array_equal(second.run().mean, first.run().mean)
    assert [path.name for path in tmp_path.iterdir()] == ["état"]


@pytest.mark.parametrize("method", ALL)
def test_a_checkpoint_of_format_1_opens(method):
    """Each was saved after observing 2 with variance 1, from a prior of 0 with variance 1."""
    kf = make(method, still(), pk.Observations({}, error=1), [0.0], 1.0)
    kf.load(FIXTURES / f"{method}_format1.checkpoint")
    assert kf.step == 1
    assert_allclose([kf.mean, kf.variance], [[1], [0.5]], atol=0.2 if "enkf" in method else 1e-12)


def test_any_damage_is_refused_by_name_or_does_no_harm(tmp_path):
    (kf := build("enkf")).run(2)
    kf.save(path := tmp_path / "saved")
    whole, refused = path.read_bytes(), []
    versions = [whole[:end] for end in range(0, len(whole), 7)]
    versions += [whole[:i] + bytes([whole[i] ^ 16]) + whole[i + 1 :] for i in range(len(whole))]
    target = build("enkf")
    for version in versions:
        path.write_bytes(version)
        try:
            target.load(path)
        except pk.InputError as error:
            refused.append(str(error))
        else:
            assert_array_equal(target.ensemble, kf.ensemble)
    assert len(refused) > len(versions) / 2
    assert all(message.startswith(f"{path} is damaged") for message in refused)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "enkf"}, "filter is 'rrsqrtenkf' there, and 'enkf' here"),
        ({"dtype": "f4"}, "dtype is 'float64' there"),
        ({"members": 9}, "members is 8 there, and 9 here"),
        ({"modes": 2}, "modes is 3"),
        ({"seed": 2}, "seed is 1"),
        ({"weights": [1, 2, 3, 4, 5]}, "weights"),
    ],
)
def test_a_checkpoint_from_other_settings_is_refused(tmp_path, changes, message):
    build("rrsqrtenkf").save(tmp_path / "saved")
    with pytest.raises(pk.InputError, match=f"saved was made with other settings: .*{message}"):
        build(**{"method": "rrsqrtenkf"} | changes).load(tmp_path / "saved")


@pytest.mark.parametrize(("version", "message"), [(1, "damaged.*allow_pickle"), (2, "Upgrade")])
def test_a_pickle_is_never_loaded_and_a_newer_format_says_so(tmp_path, version, message):
    with zipfile.ZipFile(tmp_path / "saved", "w") as archive:
        archive.writestr("header.json", json.dumps({"format_version": version}))
        with archive.open("mean.npy", "w") as entry:
            np.save(entry, np.array([{}]))
    with pytest.raises(pk.InputError, match=message):
        build("ekf").load(tmp_path / "saved")
