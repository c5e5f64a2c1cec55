import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from textbook import still

import pykalman900 as pk


@given(seed=st.integers(0, 10**6), leading=st.sampled_from([(), (3,), (2, 3)]))
def test_fields_with_masks_go_to_the_state_and_back(seed, leading):
    rng = np.random.default_rng(seed)
    template = {name: rng.random(rng.integers(1, 4, rng.integers(4))) for name in "abc"}
    masks = {name: rng.random(template[name].shape) < 0.4 for name in "ab"}
    fields = pk.Fields(
        template | {"a": np.ma.array(template["a"], mask=masks["a"])}, {"b": masks["b"]}
    )
    kept = [np.asarray(template[name])[~masks.get(name, np.False_)].ravel() for name in "abc"]
    assert_array_equal(fields.pack(template), np.concatenate(kept))

    states = rng.random((*leading, fields.size))
    unpacked = fields.unpack(states)
    assert_array_equal(fields.pack(dict(unpacked)), states)
    padded = np.concatenate([states, np.full((*leading, 1), np.nan)], axis=-1)
    for name in "abc":
        assert_array_equal(unpacked[name], padded[..., fields.indices(name)])


def test_unmasked_fields_are_views_both_ways():
    fields, ensemble = pk.Fields({"T": np.ones((2, 3)), "h": np.ones(4)}), np.zeros((5, 10))
    views = fields.unpack(ensemble)
    views["h"] += 1
    assert ensemble[:, 6:].all()
    assert fields.pack(views) is ensemble
    views["h"] = views["h"] + 1
    assert_array_equal(fields.pack(views)[0], [0] * 6 + [2] * 4)
    assert np.shares_memory(pk.Fields({"T": ensemble}).pack({"T": ensemble}), ensemble)


def test_a_dataset_keeps_its_labels_and_its_land():
    sea = xr.Dataset(
        {"T": (("y", "x"), [[1, np.nan], [3, 4.0]], {"units": "K"}), "h": ("x", [5, 6.0])},
        {"x": [10, 20]},
    )
    fields = pk.Fields(sea)
    assert_array_equal(fields.pack(sea.transpose("x", "y")), [1, 3, 4, 5, 6])
    xr.testing.assert_identical(fields.to_xarray(fields.pack(sea)), sea)
    assert fields.to_xarray(np.ones((7, 5)), "member")["T"].dims == ("member", "y", "x")
    on_land = pk.Observations([[1]], operator=[fields.indices("T")[0, 1]], error=1)
    with pytest.raises(pk.InputError, match="operator has the index 5"):
        pk.EKF(still(), on_land, fields.pack(sea), 1)
    with pytest.raises(pk.InputError, match=r"field 'h' has shape \(3,\), not \(2,\)"):
        fields.pack({"T": np.ones((2, 2)), "h": np.ones(3)})
