"""The stand-alone library, built once for all test processes.

It is optimized less than users' builds, to save minutes. The package has the same kernels at -O3.
"""

import shlex
from pathlib import Path

import pytest
from launching import run, shared_folder

ROOT = Path(__file__).parents[2]


def installed(folders, name, *options):
    """A function that asks pkg-config about the library with these options."""
    with shared_folder(folders, name) as folder:
        if not (folder / "with space").exists():
            options += f"--prefix={folder}/with space", "--libdir=lib"
            run("meson", "setup", folder / "build", ROOT, *options)
            run("meson", "install", "-C", folder / "build")
    path = {"PKG_CONFIG_PATH": f"{folder}/with space/lib/pkgconfig"}
    return lambda *arguments: shlex.split(run("pkg-config", *arguments, env=path))


@pytest.fixture(scope="session")
def package_config(tmp_path_factory):
    return installed(tmp_path_factory, "serial library", "-Doptimization=1")


@pytest.fixture(scope="session")
def mpi_config(tmp_path_factory):
    return installed(tmp_path_factory, "MPI library", "-Dmpi=true", "-Doptimization=0")
