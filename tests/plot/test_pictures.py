"""What the plots draw, and how they label it."""

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import daskdual as dd
from tests.support.matrices import full
from tests.support.plots import NAME, wave_field
from tests.support.waves import globe

every_globe = pytest.mark.parametrize("kind", ["regular", "curved", "mesh"])
a_line_and_a_volume = pytest.mark.parametrize("grid", [(30,), (6, 7, 5)], ids=str)


def axis_labels(figure):
    """The labels of every axis of a figure once it is drawn, those of its insets included."""
    figure.canvas.draw()
    labels = set()
    for parent in figure.axes:
        for ax in (parent, *parent.child_axes):
            labels.add(ax.get_xlabel())
            labels.add(ax.get_ylabel())
    return labels


@pytest.mark.parametrize(
    ("grid", "place_label"),
    [
        pytest.param((30,), "lat (km)", id="a line"),
        pytest.param((8, 9), "lon (km)", id="a map"),
        pytest.param((1, 30), "lon (km)", id="a map of one row"),
        pytest.param((6, 7, 3), "lon (km)", id="a volume"),
    ],
)
@pytest.mark.half_slow
def test_every_axis_has_a_name_and_its_units(grid, place_label):
    f = dd.rccdsvd(dd.from_timeseries(wave_field(grid=grid).chunk()), rank=4)

    of_a_mode = dd.plot.mode(f, index=1, infinitesimal=True)
    of_the_result = [dd.plot.spectrum(f), of_a_mode, dd.plot.pairing(f)]
    of_the_wave = dd.plot.wave(dd.find_waves(f)[0])

    labels = axis_labels(of_the_wave)
    for figure in of_the_result:
        labels |= axis_labels(figure)
        titled_axes = [ax for ax in figure.axes if ax.get_title()]
        for ax in titled_axes:
            assert ax.get_xlabel()
            assert ax.get_ylabel()
    assert place_label in labels
    assert "elapsed time (s)" in labels
    assert "share (%)" in labels
    assert "standardised (1 / s)" in labels
    assert f"{NAME} (K)" in labels


def test_a_mode_beyond_the_rank_is_refused():
    f = dd.ccdsvd(full(30, 12, dtype="complex128"), rank=5)

    with pytest.raises(dd.InputError, match="from 0 to 4"):
        dd.plot.mode(f, index=5)


def first_map(**coords):
    """The drawn axes of the first mode of noise, on a grid of these (dim, values, attrs)."""
    grid = [len(coordinate[1]) for coordinate in coords.values()]
    values = full(20, np.prod(grid)).standard.reshape(20, *grid)
    field = xr.DataArray(values, coords=coords, dims=("time", *coords))
    figure = dd.plot.mode(dd.cdsvd(dd.from_timeseries(field), rank=2))
    figure.canvas.draw()
    return figure.axes[0]


def box_of_a_map(*, length):
    """The box, in pixels, of a map that is 20 m high and so many metres long."""
    metres = {"units": "m"}
    ax = first_map(x=("x", np.arange(length), metres), y=("y", np.arange(20), metres))
    return ax.get_window_extent()


@pytest.mark.parametrize(("length", "aspect"), [(60, 3), (20, 1), (10, 0.5)])
def test_maps_have_their_true_aspect(length, aspect):
    box = box_of_a_map(length=length)

    assert box.width / box.height == pytest.approx(aspect, rel=0.02)


def test_a_map_that_would_be_a_sliver_is_stretched():
    box = box_of_a_map(length=900)

    assert box.height > 60


@pytest.mark.parametrize("levels", [[1000, 500, 200], [200, 500, 1000]], ids=str)
def test_pressure_runs_downwards(levels):
    ax = first_map(lat=("lat", np.arange(5.0)), p=("p", levels, {"units": "hPa"}))

    assert ax.get_ylabel() == "p (hPa)"
    assert ax.yaxis_inverted()


def test_pressure_falls_upwards_on_a_logarithmic_axis():
    levels = ("lat", np.geomspace(10, 1000, num=30), {"units": "hPa"})
    field = wave_field(grid=(30,)).assign_coords(lat=levels).rename(lat="p")
    f = dd.cdsvd(dd.from_timeseries(field), rank=2)
    (wave,) = dd.find_waves(f)

    figures = [dd.plot.mode(f), dd.plot.hovmoller(wave), dd.plot.amplitude_phase(wave)]

    for figure in figures:
        ax = figure.axes[0]
        bottom, top = ax.get_ylim()
        assert ax.get_ylabel() == "p (hPa)"
        assert ax.get_yscale() == "log"
        assert bottom == pytest.approx(1000)
        assert top == pytest.approx(10)


def test_frames_stand_upright():
    frames = full(20, 12).standard.reshape(20, 3, 4)

    figure = dd.plot.mode(dd.cdsvd(dd.from_timeseries(frames, time=0), rank=1))

    assert figure.axes[0].yaxis_inverted()


def decomposed_globe(kind):
    """The weighted result of a `globe` of this kind, and its one wave."""
    f = dd.rcdsvd(dd.from_timeseries(globe(kind), weights="coslat"), rank=2)
    (wave,) = dd.find_waves(f)
    return f, wave


def assert_spans_the_box_alone(ax):
    """Assert that the x axis spans the 70° of a `globe`, and not the 360° around the dateline."""
    assert ax.get_xlabel() == "lon"
    assert 60 < np.ptp(ax.get_xlim()) < 100


@every_globe
def test_a_box_across_the_dateline_stays_in_one_piece(kind):
    f, wave = decomposed_globe(kind)

    assert_spans_the_box_alone(dd.plot.mode(f).axes[0])
    assert_spans_the_box_alone(dd.plot.amplitude_phase(wave).axes[0])


@pytest.mark.parametrize("kind", ["regular", "mesh"])
def test_a_hovmoller_diagram_across_the_dateline_stays_in_one_piece(kind):
    _, wave = decomposed_globe(kind)

    assert_spans_the_box_alone(dd.plot.hovmoller(wave).axes[0])


def test_a_hovmoller_diagram_of_a_curved_grid_runs_along_an_index():
    _, wave = decomposed_globe("curved")

    figure = dd.plot.hovmoller(wave)

    assert figure.axes[0].get_xlabel() == "i (index)"


@every_globe
def test_the_amplitude_is_drawn_in_metres_whatever_the_weights(kind):
    _, wave = decomposed_globe(kind)

    figure = dd.plot.amplitude_phase(wave)

    amplitude = figure.axes[0].collections[0].get_array()
    assert 3.9 < amplitude.max() < 4.3


@every_globe
def test_an_animation_is_saved_as_a_gif(kind, tmp_path):
    _, wave = decomposed_globe(kind)

    dd.plot.animation(wave, frames=2).save(tmp_path / "wave.gif", writer="pillow", dpi=20)

    assert (tmp_path / "wave.gif").read_bytes().startswith(b"GIF")


def test_a_mode_is_drawn_in_the_units_of_the_field():
    field = wave_field(grid=(8, 9))
    f = dd.cdsvd(dd.from_timeseries(field, weights=np.arange(1, 10) * 1e9), rank=2)

    figure = dd.plot.mode(f, index=0)

    drawn_map = figure.axes[0].collections[0].get_array().filled(np.nan)
    drawn_course = figure.axes[1].lines[0].get_ydata()
    regression = np.tensordot(drawn_course, field, axes=1) / len(field)
    np.testing.assert_allclose(drawn_map, regression, atol=1e-12)
    assert f.to_xarray().S_standard.units == "K √weight"


def time_axes(source):
    """The drawn axes that show the course in time of the first mode of a field or a file."""
    figure = dd.plot.mode(dd.rcdsvd(dd.from_timeseries(source), rank=1))
    figure.canvas.draw()
    return figure.axes[-1]


def timed_field(**attrs):
    """A field whose times are the numbers 0 to 59, with these attributes."""
    return wave_field(grid=(9,)).assign_coords(time=("time", np.arange(60), attrs))


@pytest.mark.parametrize(
    ("attrs", "tick"),
    [
        pytest.param(
            {"units": "days since 1990-01-01", "calendar": "360_day"}, "1990-01-01", id="360 days"
        ),
        pytest.param({"units": "months since 1990-01-01"}, "1992", id="months"),
        pytest.param({"units": "days since 1990-01-01"}, "Feb", id="standard"),
    ],
)
def test_dates_on_every_calendar(attrs, tick):
    ax = time_axes(timed_field(**attrs))

    assert tick in [text.get_text() for text in ax.get_xticklabels()]


def test_dates_from_a_file_of_a_climate_model():
    ax = time_axes(f"{iris_sample_data.path}/A1B_north_america.nc")

    assert "2000" in [text.get_text() for text in ax.get_xticklabels()]


def test_times_without_a_date_are_elapsed_times():
    ax = time_axes(timed_field(units="hours"))

    assert ax.get_xlabel() == "elapsed time (hours)"


@a_line_and_a_volume
def test_each_plot_draws_into_the_callers_axes(grid):
    f = dd.rcdsvd(dd.from_timeseries(wave_field(grid=grid)), rank=2)
    (wave,) = dd.find_waves(f)
    plots = [
        (dd.plot.wave, wave),
        (dd.plot.amplitude_phase, wave),
        (dd.plot.hovmoller, wave),
        (dd.plot.spectrum, f),
        (dd.plot.mode, f),
        (dd.plot.pairing, f),
        (dd.plot.frequencies, f),
        (dd.plot.hovmoller, f),
    ]

    for plot, subject in plots:
        figure, (left, right) = plt.subplots(ncols=2)

        returned = plot(subject, into=right)

        assert returned is figure
        assert not left.has_data()
        assert figure.axes[1].has_data()
        assert plt.get_fignums() == [figure.number]
        plt.close()


@pytest.mark.parametrize(("grid", "axes"), [((30,), 2), ((6, 7, 5), 6)], ids=["a line", "a volume"])
def test_a_plot_draws_into_the_callers_subfigure(grid, axes):
    (wave,) = dd.find_waves(dd.rcdsvd(dd.from_timeseries(wave_field(grid=grid)), rank=2))
    _, right_half = plt.figure().subfigures(ncols=2)

    returned = dd.plot.amplitude_phase(wave, into=right_half)

    assert len(returned.axes) == axes


def test_too_few_axes_are_refused():
    f = dd.rcdsvd(dd.from_timeseries(wave_field(grid=(6, 7, 5))), rank=2)
    _, two_axes = plt.subplots(nrows=2)

    with pytest.raises(dd.InputError, match="4 axes"):
        dd.plot.mode(f, into=two_axes)


@pytest.mark.parametrize("plot", [dd.plot.mode, dd.plot.spectrum])
def test_the_three_axes_that_earlier_releases_took_still_do(plot):
    f = dd.rcdsvd(full(30, 12), rank=2, derivative=True)
    _, three_axes = plt.subplots(nrows=3)

    plot(f, into=three_axes)

    assert [ax.has_data() for ax in three_axes] == [True, True, False]
    assert not three_axes[2].axison


def test_the_spectrum_holds_the_whole_variance_and_marks_the_waves():
    field = wave_field(grid=(8, 9)) + np.random.default_rng(1).normal(size=(60, 8, 9))
    f = dd.cdsvd(dd.from_timeseries(field, center=True), rank=2)
    points_per_frequency = 4
    noise_per_frequency = 2 / 3 / 30  # two thirds of the variance, over 30 frequencies

    (ax,) = dd.plot.frequencies(f).axes

    power, noise, mark = ax.lines
    assert power.get_ydata().sum() / points_per_frequency == pytest.approx(1, abs=0.05)
    assert np.median(noise.get_ydata()) == pytest.approx(noise_per_frequency, rel=0.15)
    assert mark.get_xdata()[0] == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize(
    ("steps", "period", "is_cut_short"),
    [(5_000, 3.3, True), (5_000, 700, False), (900, 40, False)],
)
def test_a_hovmoller_diagram_never_aliases(steps, period, is_cut_short):
    t, x = np.ogrid[:steps, :8]
    field = np.cos(2 * np.pi * (x / 8 - t / period))
    f = dd.cdsvd(dd.from_timeseries(field, time=0), rank=2)

    ax, _ = dd.plot.hovmoller(f).axes

    mesh = ax.collections[0]
    drawn = np.asarray(mesh.get_array())
    assert len(drawn) <= 400
    assert (" of 5,000 steps" in ax.get_title()) == is_cut_short

    # The period as a reader would see it, from how far the crest moves between two rows.
    time_between_rows = np.diff(mesh.get_coordinates()[:, 0, 1]).mean()
    first_harmonic = np.fft.fft(drawn, axis=1)[:, 1]
    turn = np.angle(first_harmonic[1] / first_harmonic[0])
    assert -2 * np.pi * time_between_rows / turn == pytest.approx(period, rel=1e-6)


def test_every_variable_can_be_drawn():
    variables = {"u": wave_field(grid=(8, 9)), "v": wave_field(grid=(30,)).assign_attrs(units="Pa")}
    A = dd.from_timeseries(variables, variable=("u", "v"))
    (wave,) = dd.find_waves(dd.cdsvd(A, rank=2))

    assert dd.plot.wave(wave, variable="v").axes[-1].get_ylabel() == "v (Pa)"
    assert dd.plot.hovmoller(wave, variable="v").axes[-1].get_ylabel() == "v (Pa)"
    assert dd.plot.amplitude_phase(wave, variable="v").axes[0].get_ylabel() == "amplitude (Pa)"
