"""What the import checks."""

import pytest
from textbook import run_python

REPLACE_A_ROUTINE = """
import ctypes
from scipy.linalg import cython_lapack

@ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.{integer})] * 3)
def version(major, minor, patch):
    major[0], minor[0], patch[0] = 3, 12, 0

new_capsule, signature = ctypes.pythonapi.PyCapsule_New, b"void ({name} *, {name} *, {name} *)"
new_capsule.restype = ctypes.py_object
cython_lapack.__pyx_capi__["ilaver"] = new_capsule(version, signature, None)
try:
    import pykalman900
except ImportError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("integer", "name", "refused"),
    [("c_int64", "blas_int", True), ("c_int32", "int64_t", True), ("c_int32", "blas_int", False)],
)
def test_a_scipy_with_64_bit_blas_integers_is_refused(integer, name, refused):
    said = run_python(REPLACE_A_ROUTINE.format(integer=integer, name=name))
    assert ("64-bit integers" in said) == refused
