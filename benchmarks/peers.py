"""The peers' routines. Importing DAPPER puts the process on one thread, which is undone here."""

import contextlib

import threadpoolctl

with threadpoolctl.threadpool_limits(None), contextlib.redirect_stdout(None):  # a note on plots
    from dapper.da_methods.ensemble import EnKF_analysis
    from dapper.mods import Lorenz96
    from dapper.tools.randvars import GaussRV
    from filterpy.kalman import ExtendedKalmanFilter
    from iterative_ensemble_smoother import ESMDA
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

__all__ = [
    "ESMDA",
    "EnKF_analysis",
    "ExtendedKalmanFilter",
    "GaussRV",
    "Lorenz96",
    "kalman_filter",
    "kalman_smoother",
]
