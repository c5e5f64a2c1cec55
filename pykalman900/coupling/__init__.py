"""Models that are not written in Python: compiled routines and executables."""
