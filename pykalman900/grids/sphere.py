"""Places on the Earth as points in space, where nothing wraps and no pole is special."""

import numpy as np

from pykalman900._runtime.arrays import Array

EARTH_KM = 6371.0088  # as in fortran/analysis/localization.f90


def to_points(latitude: Array, longitude: Array) -> Array:
    """Return ``(..., 3)`` points in km. Between nearby places, a chord is as long as its arc."""
    north, east = np.radians(latitude, dtype=float), np.radians(longitude, dtype=float)
    across = np.cos(north)
    directions = np.stack([across * np.cos(east), across * np.sin(east), np.sin(north)], -1)
    return np.asarray(EARTH_KM * directions)


def to_degrees(points: Array) -> tuple[Array, Array]:
    """Return the latitude and the longitude above or below each point."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def near_longitude(longitude: Array, centre: float) -> Array:
    """Return the same longitudes, each within 180 degrees of the centre."""
    return np.asarray(longitude - 360 * np.round((longitude - centre) / 360))
