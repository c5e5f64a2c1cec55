"""The lock for work on NetCDF files, which can be taken without loading the library."""

import threading

# The library is not thread-safe. Nor may a process be started while another thread has a file
# open: the child would hold HDF5's lock on it for a moment, and the next opening would fail.
LIBRARY_LOCK = threading.RLock()
