"""The report, and what a notebook or a prompt shows."""

from html.parser import HTMLParser

import daskdual as dd
from tests.support.assertions import nothing_computed
from tests.support.matrices import full
from tests.support.plots import NAME, wave_field


class Page(HTMLParser):
    """The tags, the links and the text of some HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags = []
        self.links = []
        self.text = ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_one_page_that_reads_only_what_it_draws(cli, tmp_path):
    result = tmp_path / "out"
    report = tmp_path / "report.html"
    dd.rcdsvd(dd.from_timeseries(wave_field(grid=(8, 9))), rank=25).to_zarr(result)
    for chunk in result.glob("U_*/c/0/[12]"):  # maps 10 and above
        chunk.write_bytes(b"not to be read")
    command = ("report", result, report, "--modes", 2)

    outcome = cli(*command)

    assert outcome.code == 0
    page = Page(report.read_text())
    assert "script" not in page.tags
    assert NAME in page.text
    assert "period (s)" in page.text
    assert page.text.index("A steady wave with a period of 20.0") < page.text.index("Travelling")
    assert page.text.index("North's sampling error") < page.text.index("Travelling")
    assert len(page.links) == 7
    for link in page.links:
        assert link.startswith("data:image/png")

    # A report is replaced only on request, and nothing else ever is.
    cli(*command).refused("--overwrite")
    assert cli(*command, "--overwrite", "--modes", 0).code == 0
    report.write_text("my own page")
    cli(*command, "--overwrite").refused("not a daskdual report")


def test_a_report_of_a_complex_matrix_without_labels(cli, tmp_path):
    report = tmp_path / "report.html"
    dd.ccdsvd(full(12, 30, dtype="complex64"), rank=1).to_zarr(tmp_path / "out")

    outcome = cli("report", tmp_path / "out", report)

    assert outcome.code == 0
    assert len(Page(report.read_text()).links) == 2


def test_html_representations_compute_nothing_and_keep_text_as_text():
    A = dd.from_timeseries(wave_field(grid=(8, 9)).chunk())
    f = dd.rcdsvd(A, rank=2)
    plan = dd.plan(A, rank=2)

    with nothing_computed():
        matrix_page = Page(A._repr_html_())
        result_page = Page(f._repr_html_())
        plan_page = Page(plan._repr_html_())
        plain_texts = [repr(A), repr(f), repr(plan)]

    assert "71 × 60 float64" in matrix_page.text
    assert NAME in matrix_page.text
    assert "singular values" in result_page.text
    assert "projected memory" in plan_page.text
    for page in (matrix_page, result_page, plan_page):
        assert "script" not in page.tags
    assert all(plain_texts)


def test_reprs_show_values():
    A = dd.DualArray([[1 / 3, 0], [0, 2]], [[5, 6], [7, 8]])

    assert "0.3333 " in repr(A)
    assert "S=[2  0.3333]" in repr(dd.cdsvd(A))
    assert repr(dd.norm(A)) == "DualNumber(standard=2.02759, infinitesimal=8.71315)"
    assert "0 B each" not in repr(dd.plan(A, rank=1))


def test_the_repr_of_a_wave_shows_its_period_with_an_interval():
    f = dd.cdsvd(dd.from_timeseries(wave_field(grid=(30,))), rank=2)

    waves = dd.find_waves(f)

    assert "period=19.998 s (19.994 to 20.002)" in repr(waves)
