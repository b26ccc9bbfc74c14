"""Plots, the report, and what a notebook shows."""

from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import daskdual as dd
from tests.support import assert_close, full, nothing_computed

plt.switch_backend("agg")
NAME = "<script>alert(1)</script> $\\x$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def wave_field(*grid):
    dims = ("lat", "lon", "depth")[: len(grid)]
    phase = np.add.outer(-np.arange(60) / 20, sum(np.indices(grid)) / 7)
    values = np.cos(2 * np.pi * phase) + 0.01 * np.random.default_rng(0).normal(size=phase.shape)
    values[(slice(None), *[0] * len(grid))] = np.nan
    coordinates = {
        dim: (dim, np.arange(size) * 2.0, {"units": "km"})
        for dim, size in zip(dims, grid, strict=True)
    }
    coordinates["time"] = ("time", np.arange(60.0), {"units": "s"})
    return xr.DataArray(values, coordinates, ("time", *dims), NAME, {"units": "K"})


@pytest.mark.parametrize("grid", [(30,), (8, 9), (1, 30), (6, 7, 3)])
def test_every_axis_has_a_name_and_its_units(grid):
    f = dd.rccdsvd(dd.from_timeseries(wave_field(*grid).chunk()), 4)
    figures = [
        dd.plot.spectrum(f),
        dd.plot.mode(f, 1),
        dd.plot.pairing(f),
        dd.plot.wave(dd.find_waves(f)[0]),
    ]
    labels = set()
    for figure in figures:
        figure.canvas.draw()
        labels |= {label for ax in figure.axes for label in (ax.get_xlabel(), ax.get_ylabel())}
    assert all(
        ax.get_xlabel() and ax.get_ylabel() for f in figures[:3] for ax in f.axes if ax.get_title()
    )
    along = "lat (km)" if len(grid) == 1 else "lon (km)"
    assert {
        along,
        "elapsed time (s)",
        "σ (K)",
        "dσ / dε (K / s)",
        "U_i (1 / s)",
        f"{NAME} (K)",
    } <= labels


def test_the_sensitivities_are_drawn_from_either_form():
    A = full(30, 12, "complex128")
    bars = dd.plot.spectrum(dd.ccdsvd(A, 5)).axes[1].patches
    assert_close([bar.get_height() for bar in bars], dd.cdsvd(A, 5).S.infinitesimal, 1e-12)
    with pytest.raises(dd.InputError, match="from 0 to 4"):
        dd.plot.mode(dd.ccdsvd(A, 5), 5)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_one_page_that_reads_only_what_it_draws(cli, tmp_path):
    dd.rcdsvd(dd.from_timeseries(wave_field(8, 9)), 25).to_zarr(tmp_path / "out")
    for chunk in (tmp_path / "out").glob("[UV]_*/c/0/[12]"):  # modes 10 and above
        chunk.write_bytes(b"not to be read")
    line = ("report", tmp_path / "out", tmp_path / "report.html", "--modes", 2)
    assert cli(*line).code == 0
    page = Page((tmp_path / "report.html").read_text())
    assert "script" not in page.tags
    assert NAME in page.text
    assert "period (s)" in page.text
    assert len(page.links) == 5
    assert all(link.startswith("data:image/png") for link in page.links)
    cli(*line).refused("--overwrite")
    assert cli(*line, "--overwrite", "--modes", 0).code == 0
    (tmp_path / "report.html").write_text("my own page")
    cli(*line, "--overwrite").refused("no daskdual report")


def test_a_report_of_a_complex_matrix_without_labels(cli, tmp_path):
    dd.ccdsvd(full(12, 30, "complex64"), 1).to_zarr(tmp_path / "out")
    assert cli("report", tmp_path / "out", tmp_path / "report.html").code == 0
    assert len(Page((tmp_path / "report.html").read_text()).links) == 3


def test_html_representations_compute_nothing_and_keep_text_as_text():
    A = dd.from_timeseries(wave_field(8, 9).chunk())
    shown = {
        "71 × 60 float64": A,
        "singular values": dd.rcdsvd(A, 2),
        "projected memory": dd.plan(A, 2),
    }
    with nothing_computed():
        for words, thing in shown.items():
            page = Page(thing._repr_html_())
            assert words in page.text
            assert "script" not in page.tags
            assert repr(thing)
    assert NAME in Page(A._repr_html_()).text
