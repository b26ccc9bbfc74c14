"""A truncated result is the result of its rank, and says of itself only what is true."""

import numpy as np
import pytest

import daskdual as dd
from tests.support.assertions import assert_close, assert_optimal, assert_same_factors
from tests.support.derivatives import TIGHT
from tests.support.matrices import H, chunked, decaying, full, with_spectrum
from tests.support.references import errors, parts

FORMS = [(dd.cdsvd, dd.rcdsvd), (dd.ccdsvd, dd.rccdsvd)]


@pytest.mark.parametrize(("exact", "randomized"), FORMS)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(24, 9), (9, 24)])
@pytest.mark.half_slow
class TestEachForm:
    def test_a_best_approximation_stays_one(self, shape, dtype, exact, randomized):
        A = decaying(*shape, power=1.0, dtype=dtype)
        expected = exact(A, rank=3)

        f = exact(A, rank=7).truncate(5).truncate(3)

        assert_optimal(A, f, tol=1e-11)
        assert_same_factors(f, expected)
        assert_close([f.errors.re1, f.errors.re2], errors(A, f), tol=1e-11)
        assert f.drift.max() < 1e-12
        assert not f.parameters.get("derivative")

    def test_derivatives_stay_derivatives(self, shape, dtype, exact, randomized):
        A = decaying(*shape, power=1.0, dtype=dtype)
        expected = randomized(A, rank=3, derivative=True, **TIGHT)

        of_whole = exact(A).truncate(6).truncate(3)
        at_once = exact(A).truncate(3)

        assert_same_factors(of_whole, expected)
        assert_same_factors(at_once, expected)
        assert_close([at_once.errors.re1, at_once.errors.re2], errors(A, at_once), tol=1e-11)
        assert at_once.parameters["derivative"]
        assert of_whole.errors.re2 is None


def test_the_concise_form_keeps_its_free_matrix():
    A = full(12, 6, dtype="complex128")
    P = full(4, 4, dtype="complex128", seed=1).standard
    P = P - H(P)

    f = dd.ccdsvd(A, rank=4, P=P).truncate(2)

    assert_same_factors(f, dd.ccdsvd(A, rank=2, P=P[:2, :2]))


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_errors_are_true_beside_close_values_and_at_any_scale(scale):
    A = with_spectrum(20, 8, [4, 3, 2 + 1e-7, 2, 1, 0.5])

    f = dd.cdsvd(A * scale, rank=5).truncate(2)

    assert_close([f.errors.re1, f.errors.re2], errors(A, dd.cdsvd(A, rank=2)), tol=1e-7)


def test_a_rank_that_cuts_a_repeated_value():
    A = with_spectrum(12, 5, [3, 2, 2, 1, 0.5])

    with pytest.warns(dd.RankWarning, match="use rank 1 or 3"):
        f = dd.cdsvd(A).truncate(2)
    with pytest.raises(dd.ExistenceError, match="use rank 1 or 3"):
        dd.rcdsvd(A, rank=4, derivative=True).truncate(2)

    assert f.separated.tolist() == [True, False]
    assert_close([f.errors.re1, f.errors.re2], errors(A, f), tol=1e-11)
    assert not f.parameters.get("derivative")


def test_a_stored_table_is_truncated_and_stored_again(tmp_path):
    A = dd.centered(chunked(decaying(24, 9, power=1.0), chunks=12))
    dd.rccdsvd(A, tol=0.3).to_zarr(tmp_path / "all")
    expected = dd.rccdsvd(A, rank=2)

    dd.open_svd(tmp_path / "all").truncate(2).to_zarr(tmp_path / "leading")

    f = dd.open_svd(tmp_path / "leading")
    assert_same_factors(f, expected)
    assert_close(f.to_field(), expected.to_field(), tol=1e-9)
    assert f.parameters == expected.parameters


def test_an_updated_field_keeps_true_bounds_and_can_be_updated_again():
    steps = np.random.default_rng(0).normal(size=(90, 8)) * 0.5 ** np.arange(8)
    updated = dd.rcdsvd(dd.from_timeseries(steps[:40], time=0), rank=5).update(steps[40:70])

    f = updated.truncate(3)
    again = f.update(steps[70:])

    assert f.separated.all()
    for result, length in ((f, 70), (again, 90)):
        A = dd.from_timeseries(steps[:length], time=0)
        S = np.linalg.svd(parts(A)[0], compute_uv=False)[:3]
        assert (S / result.S.standard - 1 <= result.drift).all()
        assert result.errors.re1 == pytest.approx(errors(A, result)[0], rel=1e-3)


@pytest.mark.parametrize("rank", [0, 4, 1.5, True])
def test_a_rank_that_the_result_lacks_is_refused(rank):
    with pytest.raises(dd.InputError, match="rank"):
        dd.cdsvd(full(5, 3)).truncate(rank)
