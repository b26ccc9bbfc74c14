"""Varimax, by its defining properties."""

import itertools

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskdual as dd
from daskdual.linalg import varimax
from tests.support.assertions import assert_close
from tests.support.eofs import as_rows, pearson, regions, simplicity
from tests.support.fields import flow
from tests.support.matrices import H
from tests.support.stores import unpack_release


def assert_no_turn_is_simpler(loadings):
    """Assert that a small turn in the plane of any two columns lowers the criterion."""
    directions = [1, -1, 1j, -1j] if np.iscomplexobj(loadings) else [1, -1]
    for pair in itertools.combinations(range(loadings.shape[1]), 2):
        for direction in directions:
            sine = 1e-3 * direction
            cosine = np.sqrt(1 - abs(sine) ** 2)
            turned = loadings.copy()
            turned[:, pair] = loadings[:, pair] @ [[cosine, sine], [-np.conj(sine), cosine]]
            assert simplicity(turned) < simplicity(loadings)


@pytest.mark.parametrize("seed", range(12))
def test_a_rotation_keeps_the_field_and_is_the_simplest_nearby(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 7))
    points = int(rng.integers(10, 200))
    x = regions(points=points, modes=int(rng.integers(2, 6)), seed=seed, is_complex=seed % 3 == 0)
    weights = rng.uniform(0.5, 2, size=points)
    A = dd.from_timeseries(x, center=True, weights=weights)
    f = dd.cdsvd(A, rank=7)
    chosen = rng.permutation(7)[:count].tolist()

    rotated = f.rotate(chosen)

    patterns = as_rows(rotated, "pattern")
    courses = rotated.course.values
    loadings = patterns * np.sqrt(weights)[:, None]
    shares = rotated.variance_fraction.values
    assert_no_turn_is_simpler(loadings)
    assert_close(patterns @ H(courses), (f.to_field(chosen) - f.to_field(0)).T, tol=1e-12)
    assert_close(H(courses) @ courses / len(x), np.eye(count), tol=1e-12)
    assert_close(shares, np.sum(abs(loadings) ** 2, axis=0) * len(x) / f.norms[0] ** 2, tol=1e-12)
    assert (np.diff(shares) <= 0).all()
    assert_close(as_rows(rotated, "correlation"), pearson(A.standard, courses), tol=1e-10)


def test_two_like_regions_come_apart_although_their_modes_lie_at_a_minimum():
    angles = np.arange(24) * np.pi / 12
    together, against = 2 * np.sin(angles), np.cos(angles)
    x = np.array([together + against] * 5 + [together - against] * 5)

    patterns = dd.cdsvd(dd.from_timeseries(x), rank=2).rotate(2).pattern.values

    expected = np.kron(np.eye(2), np.ones(5))
    shape = patterns[np.argsort(-patterns[:, 0])]
    # Orthogonal courses leave each region a third of the other's pattern.
    assert_close(shape / shape.max(), expected + (1 - expected) / 3, tol=1e-9)


def test_regions_that_do_not_overlap_are_found_exactly():
    """The textbook's iteration swings between two rotations here."""
    angles = np.arange(24) * np.pi / 12
    x = np.array([np.sin(angles)] * 5 + [np.cos(angles)] * 5)

    patterns = dd.cdsvd(dd.from_timeseries(x), rank=2).rotate(2).pattern.values

    expected = np.kron(np.eye(2), np.ones(5)) / 2**0.5
    assert_close(patterns[np.argsort(-patterns[:, 0])], expected, tol=1e-9)


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_one_mode_stays_as_it_is_with_its_sign(is_complex):
    x = regions(is_complex=is_complex)
    f = dd.cdsvd(-dd.from_timeseries(x, center=True), rank=3)

    for mode in range(3):
        assert_close(f.rotate([mode]).pattern[0], f.to_xarray().pattern[mode], tol=1e-12)


def test_points_without_variance_do_not_count():
    x = regions()
    x[:, 0] = 7
    x[:, 1] = 280 + np.arange(40) / 7

    whole, rest = (dd.cdsvd(dd.from_timeseries(y, detrend=True), rank=3) for y in (x, x[:, 2:]))

    assert_close(abs(whole.rotate().pattern[:, 2:]), abs(rest.rotate().pattern), tol=1e-9)


def test_a_long_lazy_factor_is_rotated_block_by_block(small_tiles):
    x = regions(points=300)
    f = dd.cdsvd(dd.from_timeseries(x.chunk(x=100), center=True), rank=3)

    rotated = f.rotate(3)

    assert dask.is_dask_collection(rotated.pattern)
    assert rotated.pattern.units == "K"
    assert rotated.x.equals(x.x)
    xr.testing.assert_allclose(rotated, f.compute().rotate(3), rtol=1e-8)


def test_several_variables_are_rotated_together_and_exported(cli, tmp_path):
    A = dd.from_timeseries(flow(), variable=("u", "v"), center=True, standardize=True)
    f = dd.cdsvd(A, rank=4)
    f.to_zarr(tmp_path / "out")

    assert cli("export", tmp_path / "out", tmp_path / "rotated.nc", "--rotate", 3).code == 0

    exported = xr.load_dataset(tmp_path / "rotated.nc")
    xr.testing.assert_allclose(exported, f.rotate(3))
    assert exported.rotation == "varimax"
    assert_no_turn_is_simpler(as_rows(exported, "correlation"))


@pytest.mark.parametrize("archive", ["format-1", "format-2", "format-3-updated"])
def test_a_result_of_each_format_can_be_rotated(archive, tmp_path):
    unpack_release(archive, tmp_path)
    f = dd.open_svd(tmp_path)

    rotated = f.rotate(3)

    assert_close(rotated.variance_fraction.sum(), f.variance_fraction[:3].sum(), tol=1e-12)
    assert rotated.pattern.dims == ("mode", "lat", "lon")


def test_a_plain_matrix_with_a_row_of_zeros_keeps_its_labels_and_its_precision():
    table = pd.DataFrame(regions().values.T, index=[f"site {i}" for i in range(30)], dtype="f4")
    table.iloc[0] = 0

    rotated = dd.cdsvd(table, rank=3).rotate()

    assert rotated.pattern.dtype == np.float32
    assert rotated.row[1] == "site 1"
    expected = dd.cdsvd(table[1:].astype(float), rank=3).rotate().pattern
    assert_close(rotated.pattern[1:], expected, tol=1e-5)


def test_a_centred_table_says_how_to_rotate_its_components():
    f = dd.cdsvd(dd.centered(regions().values), rank=3)

    with pytest.raises(dd.InputError, match="from_timeseries"):
        f.rotate(3)


@pytest.mark.parametrize("modes", [0, 4, [], [0, 0], [5], "two", 1.5])
def test_modes_that_the_result_lacks_are_refused(modes):
    with pytest.raises(dd.InputError, match="mode"):
        dd.cdsvd(regions().values, rank=3).rotate(modes)


def test_a_search_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(varimax, "MAX_ITERATIONS", 2)

    with pytest.warns(dd.ConvergenceWarning, match="varimax"):
        dd.cdsvd(regions().values, rank=3).rotate()


def test_the_rotated_courses_of_an_ensemble_run_over_its_members():
    x = xr.concat([regions(seed=seed) for seed in range(2)], dim="member")
    A = dd.from_timeseries(x, time=("member", "time"), center=True)

    rotated = dd.cdsvd(A, rank=3).rotate()

    assert rotated.course.dims == ("member", "time", "mode")
    courses = rotated.course.values.reshape(-1, 3)
    assert_close(as_rows(rotated, "correlation"), pearson(A.standard, courses), tol=1e-10)


def test_constant_points_of_a_field_that_is_not_centred_count_in_its_rotation():
    x = 20 + np.random.default_rng(0).normal(size=(40, 30))
    x[:, :10] = -1.8  # sea ice
    f = dd.cdsvd(dd.from_timeseries(x, time=0, infinitesimal=None), rank=3)

    assert_no_turn_is_simpler(f.rotate().pattern.values.T)
