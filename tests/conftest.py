import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from town import Town

settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("PYKALMAN900_DATA")
    if not folder:
        pytest.skip("set PYKALMAN900_DATA to the folder of reference data")
    return Path(folder).resolve()


@pytest.fixture
def rng():
    return np.random.default_rng(900)


@pytest.fixture
def town(tmp_path):
    (folder := tmp_path / "año [1]").mkdir()
    return Town(folder)
