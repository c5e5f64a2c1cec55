"""What Fortran calls back, with the arguments (step, offset, columns, output, about).

``offset`` counts the columns before these, where a rank gets only some.

Those arrays are views of Fortran's memory, which is reused and freed. They never leave
``apply``: a user's hook gets copies, and ``Call.check`` empties these frames after an exception.
"""

from pykalman900._runtime.callbacks.base import AlreadyAdvanced, Callback
from pykalman900._runtime.callbacks.buffers import Buffers
from pykalman900._runtime.callbacks.function import FunctionCallback
from pykalman900._runtime.callbacks.linear import LinearCallback
from pykalman900._runtime.callbacks.matrices import Matrices
from pykalman900._runtime.callbacks.members import PersistentMembers

__all__ = [
    "AlreadyAdvanced",
    "Buffers",
    "Callback",
    "FunctionCallback",
    "LinearCallback",
    "Matrices",
    "PersistentMembers",
]
