"""The manual's examples and the notebooks run, and the reference is complete.

`make docs` checks the links.
"""

import re
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import typer

import daskdual as dd
from daskdual.cli import app
from notebooks.refresh import executed
from tests.support.bucket import serve_bucket

ROOT = Path(__file__).parents[1]
PAGES = sorted(page for page in ROOT.glob("docs/**/*.md") if page.parent.name != "site")
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
LARGEST_NOTEBOOK = 500_000  # bytes
ENDPOINT = "https://s3.example.org"  # in the manual; a bucket on loopback stands in for it

BLOCK = re.compile(r"^```(python|console|text)\n(.*?)^```", flags=re.MULTILINE | re.DOTALL)
DRAWING_LINE = re.compile(r"^(dd\.plot|plt|figure)\b", flags=re.MULTILINE)
FULL_PROGRESS_BAR = re.compile(r'value="(\d+)" max="\1"')
SOMEONES_PATH = re.compile(r"/(tmp|home|work|root)/\w+[-/]")


def run_examples(text, cli, capsys):
    """Run the blocks marked python or console, in order. Those marked sh or py need more."""
    namespace = {"__name__": "__main__"}
    printed = ""
    for language, block in BLOCK.findall(text):
        if language == "python":
            exec(block, namespace)
            printed = capsys.readouterr().out
        elif language == "text":  # what the block before it printed
            assert printed == block
        else:
            run_console(block, cli)
    plt.close("all")


def run_console(block, cli):
    """Run each command. Any output that the block shows must match, with ... for other lines."""
    unwrapped = block.replace("\\\n", "")
    for entry in unwrapped.split("$ daskdual ")[1:]:
        arguments, _, shown = entry.partition("\n")
        outcome = cli(*shlex.split(arguments))
        assert outcome.code == 0, outcome.err
        if shown:
            pattern = ".*".join(map(re.escape, shown.split("...\n")))
            assert re.fullmatch(pattern, outcome.out, flags=re.DOTALL), outcome.out


def test_the_examples_of_the_readme_run(examples, cli, capsys):
    run_examples((ROOT / "README.md").read_text(), cli, capsys)


@pytest.mark.docs
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, examples, cli, capsys):
    if "import lda" in page.read_text() and sys.version_info >= (3, 13):
        pytest.importorskip("lda", reason="lda has no wheel for Python 3.13")
    with serve_bucket(Path.cwd()) as bucket:
        run_examples(page.read_text().replace(ENDPOINT, bucket.endpoint), cli, capsys)


@pytest.mark.docs
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs(path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")

    notebook = executed(path)

    for cell in notebook.cells:
        shown = [output.get("data", {}) for output in cell.get("outputs", ())]
        if DRAWING_LINE.search(cell.source):
            assert any("image/png" in data for data in shown), cell.source
        if "progress=True" in cell.source:
            bars = [data["text/html"] for data in shown if "<progress" in data["text/html"]]
            assert bars
            for bar in bars:
                assert FULL_PROGRESS_BAR.search(bar)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_small_with_the_outputs_of_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]

    assert counts == list(range(1, len(counts) + 1))
    assert any(cell.get("outputs") for cell in notebook.cells)
    assert not SOMEONES_PATH.search(path.read_text())
    assert path.stat().st_size < LARGEST_NOTEBOOK


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/reference/library.md").read_text()

    documented = re.findall(r"^\.\. auto\w+:: daskdual\.(\w+)", page, flags=re.MULTILINE)

    assert sorted(documented) == sorted(dd.__all__)


def test_the_reference_has_every_command():
    page = (ROOT / "docs/reference/commands.md").read_text()

    documented = re.findall(r"{command-help} (\w+)", page)

    assert documented == list(typer.main.get_command(app).commands)


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text()

    for page in PAGES + NOTEBOOKS:
        assert f"]({page.relative_to(ROOT)})" in readme
