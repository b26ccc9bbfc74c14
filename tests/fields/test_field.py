"""A field stays a field through a copy, a multiple and a slice in time."""

import copy
import inspect
import json
import pickle
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import pytest
import typer
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import daskdual as dd
from daskdual.cli import app
from daskdual.fields.options import FieldOptions
from tests.support.assertions import assert_close
from tests.support.fields import FIELD_OPTIONS, flow
from tests.support.references import parts, product
from tests.support.samples import OSTIA

FORMAT_3 = Path(__file__).parents[1] / "data/format-3.zip"
WINTER = np.arange(60) % 12 < 4
MANY_OPTIONS = {
    "variable": "u",
    "anomalies": "season",
    "detrend": True,
    "standardize": True,
    "max_step": FIELD_OPTIONS["max_step"],
    "weights": FIELD_OPTIONS["weights"],
}


class Operation(NamedTuple):
    """A function of a matrix, the steps that it leaves, and the factor by which it scales them."""

    apply: Callable
    steps: Any = slice(None)
    factor: float = 1


def through_pickle(A):
    """The computed matrix, pickled and loaded again."""
    return pickle.loads(pickle.dumps(A.compute()))


KEEPING = {
    "whole slice": Operation(lambda A: A[:, :]),
    "ellipsis": Operation(lambda A: A[...]),
    "all rows": Operation(lambda A: A[: A.shape[0]]),
    "copy": Operation(copy.copy),
    "deep copy": Operation(copy.deepcopy),
    "pickle": Operation(through_pickle),
    "head": Operation(lambda A: A[:, :20], steps=slice(20)),
    "tail": Operation(lambda A: A[..., -22:], steps=slice(-22, None)),
    "stride": Operation(lambda A: A[:, 7:50:2], steps=slice(7, 50, 2)),
    "list": Operation(lambda A: A[:, [3, 4, 30, 59]], steps=[3, 4, 30, 59]),
    "mask": Operation(lambda A: A[:, WINTER], steps=WINTER),
    "xarray's mask": Operation(lambda A: A[:, xr.DataArray(WINTER)], steps=WINTER),
    "slice of a slice": Operation(lambda A: A[:, 10:][:, 20:40], steps=slice(30, 50)),
    "double": Operation(lambda A: 2 * A, factor=2),
    "NumPy's number": Operation(lambda A: A * np.float32(0.25), factor=0.25),
    "quotient": Operation(lambda A: A / 1000, factor=1e-3),
    "negative slice": Operation(lambda A: (-A)[:, 30:].persist(), steps=slice(30, None), factor=-1),
}
DROPPING = {
    "some rows": lambda A: A[1:],
    "rows reversed": lambda A: A[::-1],
    "time reversed": lambda A: A[:, ::-1],
    "steps out of order": lambda A: A[:, [5, 3, 8, 9]],
    "a step twice": lambda A: A[:, [3, 3, 8, 9]],
    "transpose": lambda A: A.T,
    "sum": lambda A: A + 1,
    "scaled rows": lambda A: A * np.arange(1, A.shape[0] + 1)[:, None],
    "imaginary factor": lambda A: A * 1j,
    "reciprocal": lambda A: 1 / A,
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("operation", KEEPING.values(), ids=KEEPING)
@pytest.mark.half_slow
def test_it_is_still_that_field(operation, lazy, tmp_path):
    data = flow().chunk(time=25) if lazy else flow()
    kept = data.isel(time=operation.steps)
    A = dd.from_timeseries(data, **MANY_OPTIONS)

    B = operation.apply(A)
    dd.cdsvd(B).to_zarr(tmp_path / "out")
    f = dd.open_svd(tmp_path / "out")

    expected_parts = [operation.factor * part[:, operation.steps] for part in parts(A)]
    assert_close(parts(B), expected_parts, tol=1e-14)
    B_s, _ = parts(B)
    assert f.rank == np.linalg.matrix_rank(B_s)
    assert f.time_unit == "days"

    back = f.to_field()
    rows, steps = B.shape
    assert back.notnull().sum() == (rows + 1) * steps  # the constant point has no row
    xr.testing.assert_allclose(back, kept.u.where(back.notnull()), rtol=1e-11)
    assert_close(f.transform(kept), f.V.standard * f.S.standard, tol=1e-9)


@pytest.mark.parametrize("operation", DROPPING.values(), ids=DROPPING)
def test_what_cannot_keep_the_field_drops_it_and_find_waves_says_so(operation, logged):
    A = dd.from_timeseries(flow().u)

    f = dd.cdsvd(operation(A), rank=2)
    dd.find_waves(f)

    assert f.time_unit is None
    assert "row" in f.to_xarray().dims
    assert "the result has no times" in logged()


@pytest.mark.parametrize(
    "operation",
    [lambda A: A[:, 2:], lambda A: A[:, :48], lambda A: -3 * A],
    ids=["tail", "head", "multiple"],
)
def test_the_year_stays_a_year(operation):
    A = dd.from_timeseries(OSTIA, center=True)

    waves = dd.find_waves(dd.rcdsvd(operation(A), rank=6))

    period_in_days = waves[0].period / 24
    assert period_in_days == pytest.approx(365.25, abs=8)


@given(start=st.integers(0, 57), stride=st.integers(1, 3), time_step=st.floats(0.01, 7))
def test_each_step_of_a_slice_keeps_the_mean_of_its_run(start, stride, time_step):
    steps = np.arange(60)
    runs = steps // 20
    x = flow().u.assign_coords(time=1e3 + time_step * (steps + 9 * runs))
    kept = x[start::stride]
    A = dd.from_timeseries(x, anomalies="run", detrend=True, max_step=2 * time_step)

    with dask.config.set(scheduler="sync"):
        f = dd.cdsvd(A[:, start::stride])

        xr.testing.assert_allclose(f.to_field(), kept, rtol=1e-11)
        assert_close(f.transform(kept), f.V.standard * f.S.standard, tol=1e-9)


def test_an_update_of_a_slice_keeps_the_fit_of_the_whole():
    data = flow()
    A = dd.from_timeseries(data, **MANY_OPTIONS)

    f = dd.cdsvd(3 * A[:, 10:45]).update(data.isel(time=slice(10, None)))

    standard, infinitesimal = product(f)
    assert_close(standard, 3 * A.standard[:, 10:], tol=1e-10)
    assert_close(infinitesimal[:, 1:], 3 * A.infinitesimal[:, 11:], tol=1e-10)


def test_an_update_of_a_truncated_slice_knows_its_error():
    data = flow()
    A = dd.from_timeseries(data, **MANY_OPTIONS)

    f = dd.cdsvd(A[:, :30], rank=3).update(data)

    assert f.errors.re1 == pytest.approx(dd.relative_errors(A, f).re1, rel=1e-9)


def test_a_slice_of_anomalies_by_run_is_not_updated():
    data = flow()
    options = MANY_OPTIONS | {"anomalies": "run"}
    f = dd.cdsvd(dd.from_timeseries(data, **options)[:, :30], rank=3)

    with pytest.raises(dd.InputError, match="slice the input"):
        f.update(data)


@pytest.mark.parametrize("steps", [slice(1, 40, 2), np.arange(60) % 50 < 8], ids=["stride", "mask"])
def test_a_slice_that_skips_steps_is_not_updated(steps, tmp_path):
    x = flow().u
    skipping = dd.from_timeseries(x)[:, steps]
    dd.cdsvd(skipping[:, :12], rank=3).to_zarr(tmp_path / "out")
    f = dd.open_svd(tmp_path / "out")

    with pytest.raises(dd.InputError, match="skips steps"):
        f.update(x[59:])


@pytest.mark.parametrize("dt", [None, 1.0])
def test_a_jump_after_a_slice_is_logged(dt, logged):
    x = flow().u.assign_coords(time=3.0 * np.arange(60))
    A = dd.from_timeseries(x[:36], dt=dt)
    f = dd.cdsvd(A[:, :12], rank=3)

    f.update(x[12:])
    assert "jump" not in logged()

    f.update(x[36:])
    assert "jump" in logged()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("value", "options"),
    [
        pytest.param(1.0, {"standardize": True}, id="constant, standardized"),
        pytest.param(np.nan, {"center": True}, id="missing, centered"),
        pytest.param(np.nan, {"detrend": True}, id="missing, detrended"),
    ],
)
def test_a_field_that_leaves_no_point_is_refused(value, options, lazy):
    x = xr.DataArray(np.full((5, 3), fill_value=value), dims=("time", "site"))

    with pytest.raises(dd.InputError, match="every point"):
        dd.from_timeseries(x.chunk() if lazy else x, **options)


def test_an_update_of_a_multiple_is_the_multiple_of_the_whole():
    x = flow().u
    earlier = dd.cdsvd(dd.from_timeseries(x[:40], detrend=True) / -4)
    expected = dd.from_timeseries(x, detrend=True) / -4

    f = earlier.update(x)

    assert_close(product(f), parts(expected), tol=1e-10)
    xr.testing.assert_allclose(f.to_field(), x, rtol=1e-11)
    assert "units" not in f.to_xarray().S_standard.attrs


@pytest.mark.parametrize(
    ("operation", "format_version"),
    [
        pytest.param(lambda A: A, 2, id="as it is"),
        pytest.param(lambda A: A[:, :] * 1, 2, id="all of it, once"),
        pytest.param(lambda A: A[:, 1:], 3, id="slice"),
        pytest.param(lambda A: 2 * A, 3, id="multiple"),
    ],
)
def test_a_result_is_of_format_3_only_if_it_needs_to_be(operation, format_version, tmp_path):
    A = dd.from_timeseries(flow().u.fillna(0), center=True)

    dd.cdsvd(operation(A), rank=2).to_zarr(tmp_path / "out")

    root = json.loads((tmp_path / "out/zarr.json").read_text())
    assert root["attributes"]["daskdual"]["format_version"] == format_version


def test_a_result_of_format_3_opens_whole(tmp_path):
    """It is `cdsvd` of −2 times the steps 10 to 29 of this matrix."""
    A = dd.from_timeseries(flow(), **MANY_OPTIONS)
    shutil.unpack_archive(FORMAT_3, tmp_path)

    f = dd.open_svd(tmp_path)

    assert_close(product(f), parts(-2 * A[:, 10:30]), tol=1e-12)
    back = f.to_field()
    xr.testing.assert_allclose(back, flow().u[10:30].where(back.notnull()), rtol=1e-11)
    assert "cut from a longer record, multiplied by -2" in f.to_xarray().preparation


def test_each_option_is_an_argument_with_the_same_default():
    arguments = inspect.signature(dd.from_timeseries).parameters
    inputs = {"x", "infinitesimal", "storage_options"}

    assert set(arguments) - inputs == set(FieldOptions.defaults())
    for name, default in FieldOptions.defaults().items():
        assert arguments[name].default == default


@pytest.mark.parametrize("command", ["svd", "plan", "info", "verify"])
def test_each_option_is_a_flag_with_the_same_default(command):
    flags = typer.main.get_command(app).commands[command].params
    defaults_of_flags = {flag.name: flag.default for flag in flags}

    for name, default in FieldOptions.defaults().items():
        assert defaults_of_flags[name] == default
