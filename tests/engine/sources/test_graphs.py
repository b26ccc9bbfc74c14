"""Arrays that are computed from a store."""

import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import daskdual as dd
from daskdual.engine.execution.progress import listening

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
X = np.random.default_rng(0).normal(size=(12, 12))


@pytest.mark.parametrize("name", ["astype", "from-zarr", "getter"])
def test_a_function_is_never_skipped_for_its_name(name, tmp_path):
    stored = zarr.create_array(tmp_path, data=X)
    scaled = [
        da.from_zarr(stored).map_blocks(lambda block: 100 * block, name=f"{name}-1"),
        da.from_array(stored, name=f"{name}-2", getitem=lambda x, box: 100 * x[box]),
    ]
    for x in scaled:
        assert dd.norm(dd.DualArray(x, x)).standard == pytest.approx(100 * np.linalg.norm(X))


VIEWS = {
    "sliced": lambda path: dd.open_dual(path / "v", path / "v")[1:].standard,
    "packed": lambda path: dd.DualArray(*[zarr.open_array(path / "packed")] * 2).standard,
    "transposed": lambda path: da.from_zarr(str(path / "v")).T,
    "inlined": lambda path: 2 * da.from_zarr(str(path / "v"), inline_array=True),
    "xarray": lambda path: xr.open_zarr(path).v.data,
    "rechunked": lambda path: xr.open_zarr(path).v.data.rechunk(5) + 1,
}


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_a_store_out_of_sight_is_never_read_as_fill_values(view, client, tmp_path):
    """It goes as the pass begins, as it would for a worker that joins after the first check."""
    dataset = xr.Dataset({"v": (("a", "b"), X), "packed": (("a", "b"), X)}).chunk(6)
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -999}
    dataset.to_zarr(tmp_path / "x", encoding={"packed": packing})
    x = view(tmp_path / "x")
    with (
        listening(lambda *_: shutil.rmtree(tmp_path / "x", ignore_errors=True)),
        pytest.raises(dd.PathNotFoundError, match="cannot see"),
    ):
        dd.norm(dd.DualArray(x, x))
