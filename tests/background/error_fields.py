"""The covariance of a model's error, written out as one dense matrix."""

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900.network.errors.statistics import ErrorStatistics

TRUE = ErrorStatistics(
    observation=1.5,
    slope=0.2,
    slope_memory_hours=10,
    bias=3,
    bias_local=2,
    bias_length_km=300,
    bias_memory_hours=200,
    daily_cycle=0.8,
    anomaly=5,
    anomaly_local=1,
    anomaly_length_km=120,
    anomaly_memory_hours=5,
)


def joint_covariance(s, points, times, z):
    """Of the readings of all stations at all times, in that order within a time."""
    km, same = cdist(points, points), np.eye(len(points))
    lag = np.abs(np.subtract.outer(times, times))
    cycle = 1 + s.daily_cycle**2 * np.cos(2 * np.pi * lag / 24)
    bias = s.bias**2 * np.exp(-km / s.bias_length_km) + s.bias_local**2 * same
    anomaly = s.anomaly**2 * np.exp(-km / s.anomaly_length_km) + s.anomaly_local**2 * same
    total = np.kron(np.exp(-lag / s.bias_memory_hours) * cycle, bias)
    total += np.kron(np.exp(-lag / s.anomaly_memory_hours), anomaly)
    slope = np.kron(s.slope**2 * np.exp(-lag / s.slope_memory_hours), np.ones_like(km))
    return total + slope * np.outer(z, z) + s.observation**2 * np.eye(z.size)
