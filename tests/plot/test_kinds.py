"""Each kind of result shows only what means something for it."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import aslinearoperator

import daskdual as dd
from daskdual.plot.findings import findings
from tests.support.assertions import assert_close
from tests.support.ensembles import ensemble
from tests.support.plots import wave_field

X, CHANGE = np.random.default_rng(0).normal(size=(2, 40, 30)) / np.arange(1, 31)
STEP = 1e-6  # of a central difference
FIELD = wave_field(grid=(8, 9))


def titles(figure):
    """The titles of a figure's panels."""
    return [ax.get_title() for ax in figure.axes]


def heights(ax):
    """The heights of a panel's bars."""
    return np.array([bar.get_height() for bar in ax.patches])


def test_the_response_to_a_change_is_drawn_beside_the_shares():
    above = np.linalg.svd(X + STEP * CHANGE, compute_uv=False)[:3]
    below = np.linalg.svd(X - STEP * CHANGE, compute_uv=False)[:3]

    shares, response = dd.plot.spectrum(dd.cdsvd((X, CHANGE), rank=3)).axes

    assert_close(shares.lines[0].get_ydata(), 100 * above**2 / np.sum(X**2), tol=1e-5)
    assert not shares.containers  # a plain matrix has no samples, and so no error bars
    assert_close(heights(response), (above - below) / (2 * STEP), tol=1e-7)


@pytest.mark.parametrize(
    "decompose",
    [
        pytest.param(lambda: dd.cdsvd(dd.from_timeseries(FIELD), rank=2), id="time derivative"),
        pytest.param(lambda: dd.ccdsvd((X, CHANGE), rank=2), id="concise form"),
        pytest.param(lambda: dd.cdsvd(X, rank=2), id="ordinary matrix"),
    ],
)
def test_other_results_show_no_response(decompose):
    f = decompose()

    assert titles(dd.plot.spectrum(f)) == ["Share of the sum of squares"]
    assert len(dd.plot.mode(f).axes) == 2
    assert "their ε parts" not in f._repr_html_()


def test_the_error_bars_of_a_field_are_those_of_its_dataset():
    f = dd.cdsvd(dd.from_timeseries(FIELD, center=True), rank=2)

    (ax,) = dd.plot.spectrum(f).axes

    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    assert_close(np.ptp(ends, axis=1) / 2, 100 * f.to_xarray().sampling_error.values, tol=1e-12)


def test_an_operator_has_no_shares_to_show():
    f = dd.rcdsvd(aslinearoperator(X), rank=2)

    (ax,) = dd.plot.spectrum(f).axes

    assert_close(ax.lines[0].get_ydata(), np.linalg.svd(X, compute_uv=False)[:2], tol=1e-6)
    assert "share" not in f._repr_html_()
    assert "%" not in dd.plot.mode(f).get_suptitle()


@pytest.mark.parametrize(
    ("decompose", "derivative", "title"),
    [
        (dd.rcdsvd, True, "Response of the left vector"),
        (dd.rcdsvd, False, "ε part of the left vector"),
        (dd.rccdsvd, True, "ε part of the left vector"),
    ],
)
def test_only_a_derivative_is_titled_a_response(decompose, derivative, title):
    f = decompose((X, CHANGE), rank=2, derivative=derivative)

    assert titles(dd.plot.mode(f, infinitesimal=True))[1] == title


@pytest.mark.parametrize("standardize", [False, True])
def test_a_field_with_a_change_shows_the_responses_of_its_dataset(standardize):
    change = FIELD * np.random.default_rng(1).uniform(size=FIELD.shape)
    A = dd.from_timeseries(FIELD, infinitesimal=change, center=True, standardize=standardize)
    f = dd.rcdsvd(A, rank=2, derivative=True)
    expected = f.to_xarray().sel(mode=1)

    figure = dd.plot.mode(f, index=1)

    maps = [ax.collections[0].get_array().filled(np.nan) for ax in figure.axes[:2]]
    courses = [ax.lines[0].get_ydata() for ax in figure.axes[2:]]
    np.testing.assert_allclose(maps, [expected.pattern, expected.pattern_infinitesimal])
    np.testing.assert_allclose(courses, [expected.course, expected.course_infinitesimal])
    assert titles(figure)[1] == "Response of the pattern"
    assert figure.axes[1].child_axes[0].get_ylabel() == "K"
    assert figure.axes[3].get_xlabel() == "elapsed time (s)"


def test_a_change_without_true_derivatives_is_told_how_to_get_them():
    f = dd.cdsvd(dd.from_timeseries(FIELD, infinitesimal=FIELD**2), rank=2)

    assert titles(dd.plot.mode(f)) == ["Pattern", "Course"]
    assert "their ε parts" in f._repr_html_()
    assert "--derivative" in f._repr_html_()


def test_each_pooled_member_has_a_line_over_its_own_dates():
    x = ensemble()
    x[1, :2] = np.nan  # a member that starts late
    f = dd.cdsvd(dd.from_timeseries(x, time=("member", "time"), center=True), rank=2)
    courses = f.to_xarray().course.sel(mode=0)

    ax = dd.plot.mode(f).axes[-1]

    lines = {line.get_label(): line for line in ax.lines}
    for member in x.member.values:
        expected = courses.sel(member=member).dropna("time")
        assert list(lines[str(member)].get_xdata()) == list(expected.time.values)
        assert_close(lines[str(member)].get_ydata(), expected.values, tol=1e-12)


def test_an_ordinary_result_has_no_infinitesimal_part_to_ask_for():
    with pytest.raises(dd.InputError, match="no ε parts"):
        dd.plot.mode(dd.cdsvd(X, rank=2), infinitesimal=True)


def test_a_table_shows_its_largest_loadings_by_name_and_its_scores_by_date():
    names = [f"gauge {number}" for number in range(30)]
    table = pd.DataFrame(X, index=pd.date_range("2020", periods=40), columns=names)
    f = dd.cdsvd(dd.centered(table), rank=2)
    expected = pd.Series(f.V.standard[:, 0], index=names)

    loadings, scores = dd.plot.mode(f).axes

    shown = [text.get_text() for text in loadings.get_xticklabels()]
    assert set(shown) == set(expected.abs().nlargest(24).index)
    assert_close(heights(loadings), expected[shown].to_numpy(), tol=1e-12)
    assert list(scores.lines[0].get_xdata()) == list(table.index.to_numpy())
    assert_close(scores.lines[0].get_ydata(), (X - X.mean(axis=0)) @ expected.to_numpy(), tol=1e-12)


def test_a_plain_dual_matrix_has_waves_in_its_report_only_on_request(cli, tmp_path):
    page = tmp_path / "page.html"
    f = dd.cdsvd((X, CHANGE), rank=2)
    f.to_zarr(tmp_path / "out")
    command = ("report", tmp_path / "out", page, "--modes", 0, "--overwrite")

    cli(*command)
    by_default = page.read_text()
    cli(*command, "--waves")
    on_request = page.read_text()

    assert f"{f.S.infinitesimal[1]:+.4g}" in by_default
    assert "Travelling" not in by_default
    assert on_request.index("how they respond") < on_request.index("Travelling")


@pytest.mark.parametrize("draw", [dd.plot.mode, dd.plot.spectrum])
def test_what_is_no_result_is_refused_with_a_way_to_draw_it(draw):
    pca = dd.PCA(n_components=2).fit(X)

    with pytest.raises(TypeError, match=r"got a PCA.*svd_"):
        draw(pca)
    with pytest.raises(TypeError, match=r"got a Dataset.*use xarray"):
        draw(pca.svd_.to_xarray())


@pytest.mark.parametrize(
    ("make", "quantity"),
    [
        pytest.param(lambda: X, "sum of squares", id="matrix"),
        pytest.param(lambda: dd.centered(X), "variance", id="centred table"),
        pytest.param(lambda: dd.from_timeseries(FIELD), "sum of squares", id="field"),
        pytest.param(lambda: dd.from_timeseries(FIELD, detrend=True), "variance", id="detrended"),
    ],
)
def test_a_summary_speaks_of_variance_only_if_the_means_were_taken_off(make, quantity):
    f = dd.cdsvd(make(), rank=2)

    assert f"share of {quantity}" in f._repr_html_()


def test_a_mode_is_not_said_to_respond_most_by_rounding():
    def response(change):
        return " ".join(findings(dd.cdsvd((X, change), rank=20), None))

    U, S, Vt = np.linalg.svd(X, full_matrices=False)

    assert "responds most" not in response(0.1 * X)
    assert "mode 3 responds most, by +100%" in response(S[3] * np.outer(U[:, 3], Vt[3]))
