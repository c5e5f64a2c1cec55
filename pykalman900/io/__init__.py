"""Readers of measurement files and of NetCDF variables."""
