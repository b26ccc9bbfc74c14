"""`pinv` and `solve` agree with finite differences of NumPy's, or say that they may not."""

from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskdual as dd
from tests.support.assertions import assert_close, nothing_computed
from tests.support.changes import climate
from tests.support.derivatives import TIGHT
from tests.support.matrices import H, chunked, decaying, full, low_rank, with_spectrum
from tests.support.references import central_difference, parts

EXACT = {"compact": dd.cdsvd, "concise": dd.ccdsvd}
RANDOMIZED = {"compact": dd.rcdsvd, "concise": dd.rccdsvd}
SHAPES = [(24, 9), (9, 24)]


def truncated_pinv(A, rank):
    """NumPy's pseudo-inverse of the leading modes."""
    U, S, Vh = np.linalg.svd(A, full_matrices=False)
    return np.linalg.pinv((U[:, :rank] * S[:rank]) @ Vh[:rank], rcond=1e-10)


def assert_differences(found, function, *operands):
    """Assert that a dual array is the value and the derivative of a function of plain arrays."""
    value, derivative = central_difference(function, *operands, step=1e-7)
    standard, infinitesimal = parts(found.compute())
    assert_close(standard, value, tol=1e-9)
    assert_close(infinitesimal, derivative, tol=1e-6)


def assert_inverts(f, A):
    """Assert that `pinv` and `solve` are those of A at the rank of its result."""
    pinv = partial(truncated_pinv, rank=f.rank)
    b = full(A.shape[0], 2, dtype=A.dtype, seed=5)
    assert_differences(f.pinv(), pinv, A)
    assert_differences(f.solve(b), lambda A, b: pinv(A) @ b, A, b)


@pytest.mark.parametrize("form", EXACT)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.half_slow
def test_at_full_and_at_truncated_rank(shape, dtype, form):
    A = decaying(*shape, power=1.0, dtype=dtype)
    b = full(shape[0], 1, dtype=dtype, seed=5)[:, 0]
    whole = EXACT[form](A)
    leading = RANDOMIZED[form](A, rank=5, oversampling=2, derivative=True, **TIGHT)

    assert_differences(whole.solve(b), lambda A, b: np.linalg.lstsq(A, b)[0], A, b)
    for f in (whole, whole.truncate(4), leading, leading.truncate(3)):
        assert_inverts(f, A)


@pytest.mark.parametrize("form", EXACT)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.half_slow
def test_lazy_and_stored_factors(shape, form, tmp_path):
    A = decaying(*shape, power=1.0, dtype="complex128")
    f = EXACT[form](chunked(A, chunks=12))
    f.to_zarr(tmp_path / "out")

    with dask.config.set(scheduler="sync"):
        assert_inverts(f.truncate(4), A)
        assert_inverts(dd.open_svd(tmp_path / "out"), A)


@pytest.mark.parametrize("shape", [(10**6, 3), (3, 10**6)])
def test_nothing_is_computed_and_no_block_is_large(shape):
    long, short = da.ones((10**6, 3), chunks=(10**5, 3)), np.eye(3)
    U, V = (long, short) if shape[0] > shape[1] else (short, long)
    like = dd.ccdsvd(full(3, 3))
    f = dd.DualSVD(**vars(like) | {"U": dd.DualArray(U, U), "V": dd.DualArray(V, V)})

    with nothing_computed():
        inverse = f.pinv()
        x = f.solve(da.ones((shape[0], 500), chunks=(10**5, 500)))

    assert inverse.shape == shape[::-1]
    assert np.prod(x.infinitesimal.chunksize) <= 2**22


def test_the_free_matrix_of_the_concise_form_changes_nothing():
    A = full(9, 5, dtype="complex128")
    P = full(5, 5, dtype="complex128", seed=1).standard
    f = dd.ccdsvd(A, P=P - H(P))

    assert_inverts(f, A)
    assert_inverts(f.truncate(2), A)


@pytest.mark.parametrize(
    ("A", "decompose"),
    [
        (full(12, 5), partial(dd.cdsvd, rank=5)),
        (full(12, 5), partial(dd.rcdsvd, rank=5, power_iterations=0)),
        (full(5, 12), partial(dd.rccdsvd, rank=5, method="dual-qr", power_iterations=0)),
        (low_rank(20, 15, 3), dd.ccdsvd),
        (low_rank(20, 15, 3), partial(dd.rcdsvd, rank=3)),
        (low_rank(20, 15, 3), partial(dd.rcdsvd, rank=3, oversampling=0, power_iterations=1)),
        (with_spectrum(20, 15, [3, 2, 1]), partial(dd.ccdsvd, rank=3)),
        (with_spectrum(20, 15, [3, 2, 1]), partial(dd.rcdsvd, rank=3, method="dual-qr")),
        (with_spectrum(9, 4, [2, 1, 1, 0.5]), dd.cdsvd),
        (dd.centered(full(5, 12) + 1e3), partial(dd.cdsvd, rank=4)),
    ],
)
def test_what_is_exact_gives_no_warning(A, decompose):
    assert_inverts(decompose(A), A)


@pytest.mark.parametrize(
    ("decompose", "words"),
    [
        (dd.cdsvd, "truncate the full decomposition"),
        (dd.ccdsvd, "truncate the full decomposition"),
        (dd.rcdsvd, "derivative=True"),
        (partial(dd.rcdsvd, oversampling=0, power_iterations=1), "without power_iterations"),
        (partial(dd.rccdsvd, method="dual-qr"), 'method="projected"'),
    ],
)
def test_what_is_no_derivative_names_a_remedy(decompose, words):
    f = decompose(decaying(24, 9, power=1.0), rank=4)

    with pytest.warns(dd.RankWarning, match=words):
        f.pinv()
    with pytest.warns(dd.RankWarning, match=words):
        f.truncate(2).solve(np.ones(24))


def test_an_update_warns_unless_it_has_dropped_nothing():
    steps = np.random.default_rng(0).normal(size=(30, 4)) * [27, 9, 3, 1]
    first = dd.from_timeseries(steps[:20], time=0)
    whole = dd.from_timeseries(steps, time=0)

    assert_inverts(dd.rcdsvd(first, rank=4).update(steps[20:]), whole)
    with pytest.warns(dd.RankWarning, match="decompose afresh"):
        dd.rcdsvd(first, rank=2).update(steps[20:]).pinv()


def test_modes_that_did_not_converge_are_named():
    A = decaying(60, 40, power=0.3)
    with pytest.warns(dd.ConvergenceWarning):
        f = dd.rcdsvd(A, rank=4, power_iterations=0, derivative=True)

    with pytest.warns(dd.ConvergenceWarning, match="without power_iterations"):
        f.pinv()


def test_an_ordinary_matrix_carries_the_change_of_b_at_any_rank():
    A_s = full(12, 5).standard
    b = full(12, 2, seed=1)

    x = dd.cdsvd(A_s, rank=3).solve((b.standard, b.infinitesimal))

    assert_differences(x, lambda b: truncated_pinv(A_s, rank=3) @ b, b)


def test_labelled_right_sides_are_matched_by_their_labels():
    A = full(6, 3)
    rows = list("uvwxyz")
    f = dd.cdsvd(tuple(pd.DataFrame(part, index=rows, columns=list("abc")) for part in parts(A)))
    b = pd.Series(np.arange(6.0) ** 2, index=rows)
    expected = dd.cdsvd(A).solve((b.to_numpy(), b.to_numpy()))
    backwards = b[::-1]
    in_xarray = xr.DataArray(backwards)

    for given in ((backwards, b), 1 * dd.DualArray(backwards, b), (in_xarray, in_xarray)):
        assert np.allclose(f.solve(given), expected)
    assert np.allclose(f.solve(backwards.to_frame())[:, 0], f.pinv() @ backwards)
    with pytest.raises(dd.InputError, match="b lacks the row 'u'"):
        f.solve(b.rename({"u": "t"}))


def test_a_residual_is_matched_by_its_labels():
    table = pd.DataFrame(full(6, 3).standard, index=list("uvwxyz"), columns=list("abc"))
    b = table.sum(axis=1)[::-1]
    f = dd.cdsvd(table)

    assert np.allclose(dd.DualArray(table) @ f.solve(b) - b, 0)
    assert np.allclose(dd.DualArray(table) @ f.pinv() @ b - b, 0)


def test_the_stations_of_a_field_are_matched_by_their_labels():
    coordinates = {"time": np.arange(3.0), "station": list("uvwxyz")}
    x = xr.DataArray(full(3, 6).standard, coords=coordinates, dims=list(coordinates))
    f = dd.cdsvd(dd.from_timeseries(x, infinitesimal=None))

    for b in (x[1, ::-1], x[1, ::-1].to_series()):
        assert np.allclose(f.solve(b), [0, 1, 0])


def test_a_right_side_on_another_grid_than_a_field_is_refused():
    x = climate(steps=4).fillna(0)
    A = dd.from_timeseries(x, infinitesimal=None)
    f = dd.cdsvd(A)
    flipped = x[:, ::-1]

    assert np.allclose(f.solve(A), np.eye(4))
    with pytest.raises(dd.InputError, match="differs in the coordinate 'lat'"):
        f.solve(dd.from_timeseries(flipped))
    with pytest.raises(dd.InputError, match="the rows of b have labels"):
        f.solve(flipped[0].to_series())


@pytest.mark.parametrize("b", [1.0, np.ones(3), np.ones((3, 6))])
def test_a_right_side_of_another_length_is_refused(b):
    with pytest.raises(dd.InputError, match="the matrix has 6 rows"):
        dd.cdsvd(full(6, 3)).solve(b)
