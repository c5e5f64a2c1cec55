"""Smoothers and variational methods, on the hooks and the kernels of the filters."""
