"""A matrix with no ε part: nothing is read, multiplied or stored for that."""

import json

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import daskdual as dd
from daskdual.dual import is_ordinary
from tests.support.algorithms import ALL
from tests.support.assertions import assert_close, tolerance
from tests.support.matrices import DTYPES, H, with_spectrum

SINGULAR_VALUES = 0.5 ** np.arange(12)


def matrix(shape=(90, 30), dtype="float64"):
    """A NumPy array of rank 12."""
    return with_spectrum(*shape, SINGULAR_VALUES, dtype=dtype).standard


def assert_ordinary_svd(f, array):
    """Assert that a result is LAPACK's SVD of an array, and has no ε part, lazy or computed."""
    U, S, Vh = np.linalg.svd(array, full_matrices=False)
    rank = f.rank
    expected = (U[:, :rank] * S[:rank]) @ Vh[:rank]
    tol = tolerance(array.dtype)

    for factor in f:
        assert is_ordinary(factor)
    computed = f.compute()
    for factor in computed:
        assert is_ordinary(factor)
    assert_close(computed.S.standard, S[:rank], tol=tol)
    found = (computed.U.standard * computed.S.standard) @ H(computed.V.standard)
    assert_close(found, expected, tol=tol)
    assert not computed.U.infinitesimal.any()
    assert computed.norms[1] == 0
    assert computed.errors.re2 == 0


def bytes_in(directory):
    """The size of all the files under a directory."""
    return sum(path.stat().st_size for path in directory.rglob("*") if path.is_file())


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(90, 30), (30, 90)], ids=["tall", "wide"])
@pytest.mark.parametrize("decompose", ALL.values(), ids=ALL)
def test_every_method_takes_one_array(decompose, shape, dtype):
    array = matrix(shape=shape, dtype=dtype)

    f = decompose(array, rank=4)

    assert_ordinary_svd(f, array)


@pytest.mark.parametrize("chunks", [(20, 30), (90, 4), (25, 7)], ids=["rows", "columns", "tiles"])
@pytest.mark.parametrize(
    "options",
    [{}, {"power_iterations": 2}, {"derivative": True}],
    ids=["converged", "power iterations", "derivative"],
)
@pytest.mark.half_slow
def test_in_any_chunks_on_workers(chunks, options, client, small_tiles):
    array = matrix()
    lazy = da.from_array(array, chunks=chunks)

    f = dd.rcdsvd(lazy, rank=4, **options)
    plan = dd.plan(lazy, rank=4, **options)

    assert_ordinary_svd(f, array)
    for step in plan.passes:
        assert "A_i" not in step.parts


def test_a_pair_is_the_two_parts():
    A = with_spectrum(40, 20, SINGULAR_VALUES)
    pair = (A.standard, A.infinitesimal)

    f = dd.rcdsvd(pair, rank=3)

    assert_close(f.S.infinitesimal, dd.rcdsvd(A, rank=3).S.infinitesimal, tol=0)
    assert dd.relative_errors(pair, f).re2 == pytest.approx(f.errors.re2)


def test_xarray_zarr_and_nested_lists_are_matrices(tmp_path):
    array = matrix()
    stored = zarr.create_array(tmp_path / "x.zarr", data=array, chunks=(20, 30))

    for container in (xr.DataArray(array), stored, array.tolist()):
        assert_ordinary_svd(dd.rcdsvd(container, rank=3), array)


def test_a_path_is_sent_to_open_dual(tmp_path):
    zarr.create_array(tmp_path / "x.zarr", data=matrix(), chunks=(20, 30))

    with pytest.raises(dd.InputError, match="open_dual"):
        dd.rcdsvd(str(tmp_path / "x.zarr"), rank=3)


def test_an_array_of_three_axes_is_sent_to_from_timeseries():
    with pytest.raises(dd.InputError, match="from_timeseries"):
        dd.rcdsvd(np.ones((4, 4, 4)), rank=3)


@pytest.fixture(params=["in memory", "lazy"])
def ordinary(request):
    """`matrix()` as a dual array with no ε part."""
    if request.param == "lazy":
        return dd.DualArray(da.from_array(matrix(), chunks=20))
    return dd.DualArray(matrix())


def test_it_stays_ordinary_among_ordinary_operands(ordinary):
    (computed,) = dask.compute(ordinary)

    assert is_ordinary(ordinary.H)
    assert is_ordinary(ordinary[3:, :5])
    assert is_ordinary(-ordinary)
    assert is_ordinary(2 * ordinary)
    assert is_ordinary(ordinary / 2)
    assert is_ordinary(1 - ordinary)
    assert is_ordinary(ordinary + ordinary)
    assert is_ordinary(ordinary @ matrix().T)
    assert is_ordinary(ordinary.H @ ordinary)
    assert is_ordinary(ordinary.persist())
    assert is_ordinary(computed)


def test_it_is_ordinary_no_more_once_it_meets_an_epsilon_part(ordinary):
    array = matrix()

    product = ordinary * dd.DualArray(array, array)

    assert not is_ordinary(product)
    assert_close(product.infinitesimal, array * array, tol=0)


def test_its_norm_has_no_epsilon_part(ordinary):
    norm = dd.norm(ordinary)

    assert norm.standard == pytest.approx(np.linalg.norm(matrix()))
    assert norm.infinitesimal == pytest.approx(0)


def test_a_notebook_shows_that_it_has_no_epsilon_part(ordinary):
    assert "no ε part" in ordinary._repr_html_()


def test_a_lazy_zero_that_is_assigned_to_counts():
    A = dd.DualArray(da.from_array(np.diag([3.0, 2, 1]), chunks=2))

    A.infinitesimal[0, 0] = 5

    assert dd.cdsvd(A, rank=2).S.infinitesimal == pytest.approx([5, 0])


def test_the_concise_form_may_still_turn_its_vectors():
    P = np.array([[0, 1.0], [-1, 0]])

    f = dd.ccdsvd(matrix(), rank=2, P=P)

    assert_close(f.U.infinitesimal, f.U.standard @ P, tol=1e-14)


def test_a_stored_result_is_half_the_size_and_opens_whole(tmp_path):
    A = with_spectrum(8_000, 30, SINGULAR_VALUES)

    dd.rcdsvd(A, rank=8).to_zarr(tmp_path / "dual")
    dd.rcdsvd(A.standard, rank=8).to_zarr(tmp_path / "ordinary")

    ratio = bytes_in(tmp_path / "ordinary") / bytes_in(tmp_path / "dual")
    assert ratio == pytest.approx(0.5, abs=0.02)
    f = dd.open_svd(tmp_path / "ordinary")
    assert_ordinary_svd(f, A.standard)
    assert not f.to_xarray().U_infinitesimal.any()


def test_a_stored_matrix_is_known_for_ordinary(tmp_path):
    dd.DualArray(matrix()).to_zarr(tmp_path / "whole")

    assert is_ordinary(dd.open_dual(tmp_path / "whole"))


def test_half_a_pair_is_ordinary_only_if_the_caller_says_so(tmp_path):
    path = tmp_path / "half.npz"
    np.savez(path, standard=matrix())

    with pytest.raises(dd.InputError, match="ordinary=True"):
        dd.open_dual(path)
    assert_close(dd.open_dual(path, ordinary=True).standard, matrix(), tol=0)


@pytest.fixture
def array_file(tmp_path):
    """The path of a file that holds `matrix()`."""
    path = tmp_path / "x.npy"
    np.save(path, matrix())
    return path


def test_the_command_needs_to_be_told(cli, array_file, tmp_path):
    line = ("svd", array_file, tmp_path / "out", "--rank", 3)

    cli(*line).refused("--ordinary")
    cli(*line, "--ordinary", "--infinitesimal", array_file).refused("no infinitesimal")


def test_the_plan_of_the_command_reads_no_epsilon_part(cli, array_file):
    outcome = cli("plan", array_file, "--rank", 3, "--ordinary")

    assert outcome.code == 0
    assert "A_i" not in outcome.out


def test_the_other_commands_take_an_ordinary_result(cli, array_file, tmp_path):
    output = tmp_path / "out"
    line = ("svd", array_file, output, "--rank", 3, "--ordinary")

    assert "of an ordinary matrix" in cli(*line).out

    assert json.loads(cli(*line, "--skip-existing", "--json").out)["skipped"]
    assert cli("verify", array_file, output).code == 0
    cli("waves", output).refused("ordinary")
    assert cli("report", output, tmp_path / "report.html").code == 0
    assert cli("export", output, tmp_path / "out.nc").code == 0


def test_the_standard_part_of_a_pair_is_another_input(cli, stored, tmp_path):
    line = ("svd", stored.path, tmp_path / "out", "--rank", 2, "--skip-existing", "--overwrite")

    for flags in ([], ["--ordinary"], []):
        summary = json.loads(cli(*line, *flags, "--json").out)

        assert not summary["skipped"]
        assert is_ordinary(dd.open_svd(tmp_path / "out").U) == ("--ordinary" in flags)
