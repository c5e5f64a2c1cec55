"""Coupled models that a user may have pickled, and the files that they need.

Run as a script with a folder, it pickles them there with the installed version, as a release's
fixture. Their paths are stored as relative ones, so that they load in any folder with those files.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import pykalman900 as pk

HALVE = """
subroutine halve(l, n, x)
   double precision x(n)
   x = x / 2
end
"""
HALVE_FILE = "awk '{print $1 / 2}' state.txt > new.txt"


def write_files(folder):
    (folder / "template").mkdir()
    (folder / "template/state.txt").write_text("8.0\n")
    (folder / "halve.f90").write_text(HALVE)
    command = ["gfortran", "-shared", "-fPIC", "halve.f90", "-o", "halve.so"]
    subprocess.run(command, cwd=folder, check=True)


def models():
    """Each halves its state, and adds an error of variance 1."""
    restart = pk.Restart("state.txt", format="text", output="new.txt")
    return {
        "compiled": pk.CompiledModel("halve.so", "halve", error=1.0, isolate=True),
        "blackbox": pk.BlackBoxModel(["sh", "-c", HALVE_FILE], "template", restart, error=1.0),
    }


class RelativePickler(pickle.Pickler):
    def persistent_id(self, obj):
        is_absolute = isinstance(obj, Path) and obj.is_absolute()
        return str(obj.relative_to(Path.cwd())) if is_absolute else None


def load(file, folder):
    with file.open("rb") as handle:
        unpickler = pickle.Unpickler(handle)
        unpickler.persistent_load = folder.joinpath
        return unpickler.load()


if __name__ == "__main__":
    target = Path(sys.argv[1], "models.pickle").resolve()
    with tempfile.TemporaryDirectory() as name, target.open("wb") as file:
        os.chdir(name)
        write_files(Path(name))
        RelativePickler(file).dump(models())
