"""A field with a change to it, and the finite differences of two whole studies along that."""

import numpy as np
import xarray as xr

import daskdual as dd

RANK = 3
STEP = 1e-5  # of the central differences, which then err by about 1e-9


def climate(seed=0, steps=30, dtype=float):
    """Monthly temperatures with a few clear modes. Two points are land, and so have no values."""
    generator = np.random.default_rng(seed)

    def draw(*shape):
        values = generator.normal(size=shape)
        is_complex = np.dtype(dtype).kind == "c"
        return values + 1j * generator.normal(size=shape) if is_complex else values

    modes = (draw(steps, 4) * [8, 4, 2, 1]) @ draw(4, 40)
    values = 280 + draw(40) + modes + 0.3 * draw(steps, 40) + np.outer(range(steps), draw(40)) / 9
    values[:, [3, 17]] = np.nan
    return xr.DataArray(
        values.reshape(steps, 5, 8).astype(dtype),
        coords={
            "time": xr.date_range("2000-01-01", periods=steps, freq="MS"),
            "lat": ("lat", np.linspace(-60, 60, 5), {"units": "degrees_north"}),
            "lon": ("lon", np.arange(0.0, 360, 45), {"units": "degrees_east"}),
        },
        dims=("time", "lat", "lon"),
        name="sst",
        attrs={"units": "K"},
    )


def warming(steps=30, dtype=float):
    """A change to `climate` that has a mean, a trend and modes of its own, and values on land."""
    return (climate(seed=1, steps=steps, dtype=dtype) - 278).fillna(1.0).assign_attrs(units="K")


def responses(f):
    """The ε parts of S, the patterns and the courses, by the names of their standard parts."""
    dataset = f.to_xarray()
    found = {"S_standard": dataset["S_infinitesimal"].values}
    for name in dataset.data_vars:
        if name.startswith(("pattern_infinitesimal", "course_infinitesimal")):
            found[name.replace("_infinitesimal", "")] = dataset[name].values
    return found


def finite_differences(x, change, prepare=lambda A: A, **options):
    """The central differences of S, of each pattern and of the courses, from exact SVDs."""
    studies = []
    for step in (STEP, -STEP):
        with xr.set_options(keep_attrs=True):
            A = dd.from_timeseries(x + step * change, **{"infinitesimal": None} | options)
        studies.append(dd.cdsvd(prepare(A), rank=RANK).to_xarray())
    ahead, behind = studies
    return {
        name: (ahead[name].values - behind[name].values) / (2 * STEP)
        for name in ahead.data_vars
        if name.startswith(("S_standard", "pattern", "course"))
    }


def differentiated(A, accuracy=1e-10):
    """The leading modes of a matrix, with their true derivatives."""
    return dd.rcdsvd(A, rank=RANK, derivative=True, accuracy=accuracy, max_sweeps=40)


def assert_responds_as(f, expected, tolerance=1e-6):
    """Compare the ε parts of a result with finite differences, relative to the largest of each."""
    found = responses(f)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        largest = np.nanmax(np.abs(values))
        np.testing.assert_allclose(
            found[name], values, atol=tolerance * largest, rtol=0, err_msg=name
        )
