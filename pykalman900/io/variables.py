"""Where a black-box model that was pickled with version 0.2.0 looks for its fields' layouts."""

from pykalman900.io.netcdf.variables import Layout

__all__ = ["Layout"]
