"""Correlation maps and the varimax criterion, by NumPy alone."""

import numpy as np
import xarray as xr


def pearson(rows, courses):
    """The correlation of each row with the conjugate of each column of the courses."""
    courses = np.asarray(courses).conj().T
    return np.corrcoef(np.asarray(rows), courses)[: len(rows), len(rows) :]


def as_rows(dataset, name):
    """The maps of all variables as points × modes, at the points that have a pattern."""
    pieces = []
    for key in dataset.data_vars:
        if key.startswith(name):
            maps = dataset[key].values.reshape(dataset.sizes["mode"], -1)
            pattern = dataset[key.replace(name, "pattern")].values
            pieces.append(maps.T[~np.isnan(pattern[0].ravel())])
    return np.vstack(pieces)


def simplicity(loadings):
    """The varimax criterion: the summed variances of the squares, once each row has norm 1."""
    norms = np.linalg.norm(loadings, axis=1)
    unit_rows = loadings[norms > 0] / norms[norms > 0, None]
    return np.var(abs(unit_rows) ** 2, axis=0).sum()


def regions(steps=40, points=30, modes=3, seed=0, is_complex=False):
    """A field of steps × points, in which each point mostly follows one of a few courses."""
    rng = np.random.default_rng(seed)

    def noise(*shape):
        real = rng.normal(size=shape)
        return real + 1j * rng.normal(size=shape) if is_complex else real

    belongs = np.arange(modes)[:, None] == np.arange(points) % modes
    patterns = belongs * rng.uniform(1, 3, size=points) + 0.3 * noise(modes, points)
    values = noise(steps, modes) @ patterns + 0.2 * noise(steps, points)
    coordinates = {"time": np.arange(steps), "x": 10 * np.arange(points)}
    return xr.DataArray(values, coords=coordinates, name="heat", attrs={"units": "K"})
