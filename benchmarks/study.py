"""What a study adds to the archive's decomposition: its preparation, and an update."""

import warnings
from functools import partial

import iris_sample_data
import numpy as np
import xarray as xr

import daskdual as dd
from benchmarks.archive import SHAPE, in_xarray, ours, stored
from benchmarks.harness import interleaved
from tests.support.memory import workers
from tests.support.tables import table


def _update(path, old, out):
    dd.open_svd(old).update(path).to_zarr(out, overwrite=True)


def study(settings):
    """The archive with all of the preparation but gaps, and its last 1% of steps as an update."""
    mask = np.arange(SHAPE[2]) > 0
    everything = {"anomalies": "month", "detrend": True, "standardize": True}
    everything |= {"mask": mask, "weights": "coslat", "max_step": 2}
    rows = []
    for kind in ("netcdf", "zarr"):
        with stored(settings, kind) as (path, out), workers():
            with in_xarray(kind, path) as data:
                ours(data.sst[:-15], old := out.with_name("old.zarr"))
            runs = {
                "centred": partial(ours, path, out),
                "prepared": partial(ours, path, out, **everything),
                "update": partial(_update, path, old, out),
            }
            times, found = interleaved(runs, settings.repeats, lambda values: values)
            np.testing.assert_allclose(dd.open_svd(out).S.standard[:5], found["centred"][:5], 1e-3)
        rows += [
            [kind, name, f"{x:.2f}", f"{x / times['centred']:.2f}"] for name, x in times.items()
        ]
    table(["archive", "run", "seconds", "× centred"], rows)


def eof(settings):
    """An EOF study of OSTIA's first 48 months against xeofs and eofs: the largest differences."""
    import xeofs
    from eofs.xarray import Eof

    sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
    sst = (
        sst.astype(float).reset_coords(drop=True).assign_coords(latitude=sst.latitude.astype(float))
    )
    cycle = sst[:48].groupby("time.month").mean()
    seen, held_out = (
        (x.groupby("time.month") - cycle).drop_vars("month") for x in (sst[:48], sst[48:])
    )
    peer = xeofs.single.EOF(n_modes=5, use_coslat=True, solver="full").fit(seen, "time")
    f = dd.rcdsvd(
        dd.from_timeseries(sst[:48].chunk(time=5), anomalies="month", weights="coslat"), 5
    )

    scores = np.asarray(f.V.standard) * f.S.standard
    signs = np.sign(np.sum(scores * peer.scores().values.T, axis=0))
    root_weights = np.sqrt(np.cos(np.radians(sst.latitude)))
    maps = f.to_xarray().U_standard * root_weights
    pairs = {
        "share of variance": (f.variance_fraction, peer.explained_variance_ratio()),
        "maps": (maps * signs[:, None, None], peer.components().transpose(*maps.dims)),
        "scores": (scores * signs, peer.scores().T),
        "held-out months": (f.transform(sst[48:]) * signs, peer.transform(held_out).T),
    }

    correlations = Eof(seen, weights=root_weights.values[:, None]).eofsAsCorrelation(neofs=5)
    found = f.to_xarray().correlation.values
    signs = np.sign(np.nansum(found * correlations.values, axis=(1, 2), keepdims=True))
    pairs["correlations"] = found * signs, correlations

    # Its test of convergence is on the criterion, whose error is the square of the rotation's.
    rotator = xeofs.single.EOFRotator(n_modes=5, rtol=1e-15, max_iter=10_000).fit(peer)
    pairs |= _rotation_pairs(f.rotate(5), rotator, root_weights=root_weights, field=seen)

    rows = []
    for name, pair in pairs.items():
        found, expected = map(np.asarray, pair)
        assert np.array_equal(np.isnan(found), np.isnan(expected)), name
        error = np.nanmax(np.abs(found - expected)) / np.nanmax(np.abs(expected))
        rows.append([name, f"{error:.0e}"])
    table(["quantity", "relative difference"], rows)


def _rotation_pairs(rotated, rotator, *, root_weights, field):
    """Each variable of a rotation, beside what xeofs' rotator gives for it."""
    scores = rotator.scores().assign_coords(mode=rotated.mode)
    scores = scores * np.sign(xr.dot(scores, rotated.course, dim="time"))
    components = rotator.components().assign_coords(mode=rotated.mode) / root_weights
    components = components * np.sign((components * rotated.pattern).sum(field.dims[1:]))
    expected = {
        "variance_fraction": rotator.explained_variance_ratio(),
        "pattern": components * scores.std("time"),
        "course": scores / scores.std("time"),
        "correlation": xr.corr(field, scores, dim="time"),
    }
    return {
        f"rotated {name}": (rotated[name], values.transpose(*rotated[name].dims))
        for name, values in expected.items()
    }


def drift(settings):
    """The bound on the error of σ after updates of two real records, against the true error."""
    records = (
        ("ostia_monthly", "surface_temperature", 36, 1),
        ("A1B_north_america", "air_temperature", 120, 1),
        ("A1B_north_america", "air_temperature", 120, 12),
    )
    shown = [0, 1, 4, 9]
    rows = []
    for file, variable, first, steps in records:
        x = xr.load_dataset(f"{iris_sample_data.path}/{file}.nc")[variable]
        f = dd.rcdsvd(dd.from_timeseries(x[:first], center=True), rank=20)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dd.DriftWarning)
            for start in range(first, len(x), steps):
                f = f.update(x[start : start + steps])
        whole = dd.from_timeseries(x, center=True).standard.astype(float)
        true = np.linalg.svd(whole, compute_uv=False)[: f.rank] / f.S.standard - 1
        assert (abs(true) <= f.drift).all()
        updates = f"{(len(x) - first) // steps} of {steps}"
        errors = [f"{true[mode]:.0e}, {f.drift[mode]:.0e}" for mode in shown]
        rows.append([file, first, updates, *errors, int(f.separated.sum())])
    table(
        ["record", "first run", "updates", *(f"mode {mode}" for mode in shown), "separated"], rows
    )
