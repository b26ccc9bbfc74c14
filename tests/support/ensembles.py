"""A small ensemble, and its stacked record as NumPy prepares it."""

import numpy as np
import pandas as pd
import xarray as xr


def ensemble(seed=0):
    """Three members of 14 months on 4 × 5 points. Each member has a mean of its own."""
    values = np.random.default_rng(seed).normal(size=(3, 14, 4, 5))
    values += np.arange(3).reshape(3, 1, 1, 1) + 0.1 * np.arange(14).reshape(14, 1, 1)
    coordinates = {
        "member": ["r2", "r1", "r3"],
        "time": pd.date_range("2001-01-01", periods=14, freq="MS"),
        "lat": np.arange(4.0),
        "lon": np.arange(5.0),
    }
    return xr.DataArray(values, coords=coordinates, dims=list(coordinates), name="tas")


def stacked(x):
    """The matrix of the points by the steps, with the members one after another."""
    return x.transpose("lat", "lon", ...).values.reshape(x.lat.size * x.lon.size, -1)


def days(x):
    """The days from the first step to each."""
    return (x.time.values - x.time.values[0]) / np.timedelta64(1, "D")


def without_fit(X, *functions):
    """Take a least-squares fit of a constant and of some functions of time off each row."""
    F = np.column_stack([np.ones(X.shape[1]), *functions])
    return X - X @ np.linalg.pinv(F).T @ F.T
