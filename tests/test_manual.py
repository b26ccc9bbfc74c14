"""The notebooks run, the manual's examples run, and its reference is complete."""

import re
import shlex
import shutil
from pathlib import Path

import nbformat
import nibabel
import nitime
import numpy as np
import pytest
import scipy.io
import typer
import xarray as xr
from nbclient import NotebookClient

import daskdual as dd
from daskdual.cli import app
from tests.cli.test_commands import OSTIA
from tests.readers.test_formats import save_hdf5
from tests.support import full

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    ]
    if path.stem.startswith("1"):
        bars = [data["text/html"] for data in shown if "<progress" in data.get("text/html", "")]
        assert len(bars) == 2
        assert all(re.search(r'value="(\d+)" max="\1"', bar) for bar in bars)
    else:
        assert any("image/png" in data for data in shown)


@pytest.fixture
def examples(tmp_path, monkeypatch):
    """The files that the manual speaks of."""
    monkeypatch.chdir(tmp_path)
    A = full(300, 60)
    A.to_zarr("in.zarr", chunks=(100, 60))
    shutil.make_archive("in.zarr", "zip", "in.zarr")
    shutil.copy(OSTIA, "ostia_monthly.nc")
    shutil.copy(Path(nitime.__file__).parent / "data/fmri1.nii.gz", "bold.nii.gz")
    image = nibabel.load("bold.nii.gz")
    brain = (image.get_fdata().mean(axis=3) > 600).astype("u1")
    nibabel.save(nibabel.Nifti1Image(brain, image.affine), "brain.nii.gz")
    for run in (0, 1):
        nibabel.save(image.slicer[..., 20 * run : 20 * run + 20], f"run{run}.nii.gz")
    with xr.open_dataset(OSTIA) as dataset:
        for year in (2007, 2008):
            dataset.sel(time=str(year)).to_netcdf(f"sst_{year}.nc")
    np.save("s.npy", A.standard)
    np.save("i.npy", A.infinitesimal)
    np.savez("pair.npz", standard=A.standard, infinitesimal=A.infinitesimal)
    scipy.io.savemat("model.mat", {"K": A.standard, "dK": A.infinitesimal})
    save_hdf5("video.h5", {"camera/frames": A.standard.reshape(30, 20, 30)})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run_and_its_links_lead_somewhere(page, examples, cli, capsys):
    """Blocks marked python or console run, in order. Those marked sh need what is not here."""
    text, names = page.read_text(), {}
    for language, block in re.findall(r"^```(python|console|text)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(block, names)
        if language == "text":  # what the block before it printed
            assert capsys.readouterr().out == block
        for line in re.findall(r"^\$ daskdual (.*)", block.replace("\\\n", ""), re.M):
            outcome = cli(*shlex.split(line))
            assert outcome.code == 0, outcome.err
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text()
    for name in (*dd.__all__, *(f"plot.{name}" for name in dd.plot.__all__)):
        assert re.search(rf"`{name}\b", text), name
    for name, command in typer.main.get_command(app).commands.items():
        assert f"`daskdual {name}" in text
        for flag in (
            flag for parameter in command.params for flag in parameter.opts if flag[0] == "-"
        ):
            assert re.search(rf"`{flag}\b", text), flag
