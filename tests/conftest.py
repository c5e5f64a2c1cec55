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


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """Compiled models go to a folder of the test run. Pip keeps its own cache."""
    with pytest.MonkeyPatch.context() as patch:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        patch.setenv("PIP_CACHE_DIR", os.environ.get("PIP_CACHE_DIR", str(usual / "pip")))
        patch.setenv("MPLCONFIGDIR", os.environ.get("MPLCONFIGDIR", str(usual / "matplotlib")))
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
