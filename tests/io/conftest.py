import pytest

import pykalman900 as pk


@pytest.fixture
def read(tmp_path):
    def from_text(text, name="data.csv", **settings):
        (path := tmp_path / name).write_text(text, "utf-8")
        return pk.read_observations(path, **settings)

    return from_text
