"""No array of a file is taken for the data while another could be meant."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr

import daskdual as dd
from tests.support.assertions import assert_close
from tests.support.files import SEVERAL, save_hdf5, save_matlab73, save_matlab73_cell, save_zarr

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

RNG = np.random.default_rng(0)
MESH = RNG.random((40, 3))
STEPS = RNG.normal(size=(14, 40))
SPARSE = scipy.sparse.csr_matrix(np.eye(5))
SPARSE_PARTS = {"data": SPARSE.data, "indices": SPARSE.indices, "indptr": SPARSE.indptr}
RECORDS = np.rec.fromarrays(STEPS, names=[f"u{number}" for number in range(14)])
FORMATS_WITH_ANY_SHAPES = ["zarr 3", "zarr 2", "hdf5", "npz", "matlab 5", "matlab 7.3"]


def as_cell(items):
    """An array of objects, which SciPy saves as a cell."""
    cell = np.empty(len(items), dtype=object)
    cell[:] = list(items)
    return cell


def beside_mesh(save, variables):
    """A writer of a file with some variables and a mesh."""
    return lambda path: save(path, {"mesh": MESH, **variables})


def in_hdf5(add):
    """A writer of an HDF5 file with a mesh, to which a function adds more."""

    def write(path):
        with h5py.File(path, "w") as file:
            file["mesh"] = MESH
            add(file)

    return write


def add_virtual_dataset(file):
    layout = h5py.VirtualLayout(shape=(4, 5), dtype="f8")
    layout[:] = h5py.VirtualSource("other.h5", "x", shape=(4, 5))
    file.create_virtual_dataset("wanted", layout)


def add_ragged_rows(file):
    rows = file.create_dataset("wanted", shape=(14,), dtype=h5py.vlen_dtype("f8"))
    for step, values in enumerate(STEPS):
        rows[step] = values


def add_link_to_a_group(file):
    with h5py.File(f"{file.filename}.other", "w") as other:
        other["fields/u"] = STEPS
    file["wanted"] = h5py.ExternalLink(f"{file.filename}.other", "fields")


def add_broken_link(file):
    file["wanted"] = h5py.ExternalLink("gone.h5", "u")


def add_name_in_latin_1(file):
    file[b"wanted \xb0"] = STEPS


def save_frame(path, blocks, kind="frame"):
    """Write a DataFrame as pandas does, with a block of columns for each dtype."""
    with h5py.File(path, "w") as file:
        frame = file.create_group("wanted")
        frame.attrs["pandas_type"] = np.bytes_(kind)
        frame["axis1"] = np.arange(14)
        for number, block in enumerate(blocks):
            is_dates = block.dtype.kind == "M"
            frame[f"block{number}_values"] = block.view("i8") if is_dates else block
            if is_dates:
                frame[f"block{number}_values"].attrs["value_type"] = str(block.dtype)


def save_cell_as_matlab_73(path):
    save_matlab73(path, {"mesh": MESH})
    save_matlab73_cell(path, "wanted", STEPS[:, None])


SPARSE_GROUP = {f"wanted/{name}": part for name, part in SPARSE_PARTS.items()}
NUMBERED = {f"wanted_{step}": values for step, values in enumerate(STEPS)}
IN_DOUBT = {
    "steps in a group of HDF5": beside_mesh(
        save_hdf5, {f"wanted/{step}": STEPS[step, :5] for step in range(4)}
    ),
    "steps of several lengths": beside_mesh(
        save_hdf5, {f"wanted/{step}": STEPS[step, : 5 + step] for step in range(4)}
    ),
    **{
        f"numbered vectors in {name}": beside_mesh(SEVERAL[name], NUMBERED)
        for name in FORMATS_WITH_ANY_SHAPES
    },
    "numbered vectors that are smaller than the mesh": beside_mesh(
        save_hdf5, {f"wanted_{step}": STEPS[step, :5] for step in range(8)}
    ),
    "two steps": beside_mesh(save_hdf5, {f"wanted/{step}": STEPS[step] for step in range(2)}),
    "a cell that is smaller than the mesh": beside_mesh(
        SEVERAL["matlab 5"], {"wanted": as_cell(STEPS[:, :5])}
    ),
    "a vector for each station": beside_mesh(
        SEVERAL["npz"], dict(zip(["wanted", "bern", "oslo", "rome"], STEPS, strict=False))
    ),
    "sparse in HDF5": beside_mesh(save_hdf5, SPARSE_GROUP),
    "sparse in Zarr": beside_mesh(save_zarr, SPARSE_GROUP),
    "sparse in MATLAB": beside_mesh(SEVERAL["matlab 5"], {"wanted": SPARSE}),
    "records in HDF5": beside_mesh(save_hdf5, {"wanted": RECORDS}),
    "records in npz": beside_mesh(SEVERAL["npz"], {"wanted": RECORDS}),
    "a pickle in npz": beside_mesh(SEVERAL["npz"], {"wanted": {"u": STEPS}}),
    "a struct": beside_mesh(SEVERAL["matlab 5"], {"wanted": {"u": STEPS}}),
    "a struct of 7.3": beside_mesh(save_matlab73, {"wanted/u": STEPS}),
    "a cell": beside_mesh(SEVERAL["matlab 5"], {"wanted": as_cell(STEPS)}),
    "a cell of 7.3": save_cell_as_matlab_73,
    "deep in Zarr": beside_mesh(save_zarr, {"a/b/c/d/e/f/wanted": STEPS}),
    "a virtual dataset": in_hdf5(add_virtual_dataset),
    "ragged rows": in_hdf5(add_ragged_rows),
    "a link to a group": in_hdf5(add_link_to_a_group),
    "a link to a file that is gone": in_hdf5(add_broken_link),
    "a name in Latin-1": in_hdf5(add_name_in_latin_1),
    "pandas with a column of integers": lambda path: save_frame(
        path, [STEPS, np.ones((14, 1), int)]
    ),
    "pandas with a table": lambda path: save_frame(path, [MESH], kind="frame_table"),
}


@pytest.mark.parametrize("write", IN_DOUBT.values(), ids=IN_DOUBT)
def test_what_may_be_the_data_is_named_in_a_question(write, tmp_path):
    path = tmp_path / "file"
    write(path)

    with pytest.raises(dd.InputError, match=r"several variables: .*wanted"):
        dd.from_timeseries(path)
    with pytest.raises(dd.InputError, match=r"several variables: .*wanted"):
        dd.open_dual(path, ordinary=True)


OBJECTS_IN_DOUBT = {
    "stations in a Dataset": xr.Dataset(
        {"place": (("station", "xy"), MESH[:2, :2]), "wanted": ("time", STEPS[0])}
    ),
    "objects in a Dataset": xr.Dataset(
        {"mesh": (("node", "xyz"), MESH), "wanted": (("time", "node"), STEPS.astype(object))}
    ),
    "a list in a dict": {"mesh": MESH, "wanted": list(STEPS)},
    "a dict in a dict": {"mesh": MESH, "wanted": {"u": STEPS}},
    "sparse in a dict": {"mesh": MESH, "wanted": SPARSE},
}


@pytest.mark.parametrize("container", OBJECTS_IN_DOUBT.values(), ids=OBJECTS_IN_DOUBT)
def test_an_object_is_asked_about_as_a_file_is(container):
    with pytest.raises(dd.InputError, match=r"several variables: .*wanted"):
        dd.from_timeseries(container)


def test_bounds_that_nothing_names_are_not_the_field():
    bounds = np.arange(28.0).reshape(14, 2)
    dataset = xr.Dataset({"u": (("time", "x"), STEPS), "time_bnds": (("time", "nv"), bounds)})

    assert_close(dd.from_timeseries(dataset).standard, STEPS.T, tol=0)
    with pytest.raises(dd.InputError, match="a space axis"):
        dd.from_timeseries(dataset.isel(x=0))


def test_a_sparse_matrix_without_a_shape_is_called_so_when_it_is_named(tmp_path):
    save_zarr(tmp_path / "cells", {"embedding": MESH, **SPARSE_GROUP})

    for source in (tmp_path / "cells", zarr.open_group(tmp_path / "cells")):
        with pytest.raises(dd.InputError, match=r"'wanted' in .* is a sparse matrix with no"):
            dd.from_timeseries(source, variable="wanted")


def beside_steps(save, variables):
    """A writer of a file with some variables and a field."""
    return lambda path: save(path, {"u": STEPS, **variables})


AXES = {"x": MESH[:, 0], "y": MESH[:, 1], "z": MESH[:, 2], "time": np.arange(14.0)}
BEYOND_DOUBT = {
    **{f"axes in {name}": beside_steps(SEVERAL[name], AXES) for name in FORMATS_WITH_ANY_SHAPES},
    "numbered axes": beside_steps(save_hdf5, {f"grid/x{axis}": MESH[:, axis] for axis in range(3)}),
    "numbered masks": beside_steps(save_hdf5, {f"mask{n}": STEPS[n] for n in range(5)}),
    "numbered columns of a side table": beside_steps(
        save_hdf5, {f"obs/score{n}": STEPS[:, n] for n in range(5)}
    ),
    "a table of text": beside_steps(save_hdf5, {"notes": np.full((300, 2), "a", dtype=object)}),
    "a few records": beside_steps(save_hdf5, {"events": RECORDS[:2]}),
    "pickled settings": beside_steps(SEVERAL["npz"], {"settings": {"dt": 0.1}}),
    "a struct of settings": beside_steps(SEVERAL["matlab 5"], {"p": {"R": np.eye(3), "dt": 1}}),
    "a cell of names": beside_steps(SEVERAL["matlab 5"], {"names": as_cell(["ab"] * 600)}),
    "pandas with dates": lambda path: save_frame(path, [STEPS, np.zeros((14, 1), "M8[ns]")]),
}


@pytest.mark.parametrize("write", BEYOND_DOUBT.values(), ids=BEYOND_DOUBT)
def test_the_one_matrix_among_smaller_things_is_taken(write, tmp_path):
    write(tmp_path / "file")

    assert_close(dd.open_dual(tmp_path / "file", ordinary=True).standard, STEPS, tol=0)


def test_info_recommends_no_side_table(tmp_path, cli):
    save_hdf5(tmp_path / "cells.h5", {"embedding": MESH, **SPARSE_GROUP})
    save_hdf5(tmp_path / "run.h5", {"mesh": MESH} | {f"u{n}": STEPS[n, :5] for n in range(8)})

    assert "pass --variable NAME --ordinary" in cli("info", tmp_path / "cells.h5").out
    assert "pass --variable 'u*' --time 0" in cli("info", tmp_path / "run.h5").out


def test_the_index_of_a_narrow_frame_is_no_rival(tmp_path):
    save_frame(tmp_path / "frame.h5", [STEPS[:, :2]])
    with h5py.File(tmp_path / "frame.h5", "a") as file:
        for level in range(2):
            file[f"wanted/axis1_label{level}"] = np.arange(14)

    assert_close(dd.open_dual(tmp_path / "frame.h5", ordinary=True).standard, STEPS[:, :2], tol=0)


@pytest.mark.parametrize("option", ["mask", "weights"])
def test_a_file_of_several_masks_is_not_told_to_pass_a_variable(option, tmp_path):
    np.savez(tmp_path / "masks.npz", land=np.ones(40), sea=np.ones(40))

    with pytest.raises(dd.InputError, match=f"land .*sea .*Save the {option} alone") as caught:
        dd.from_timeseries(STEPS, time=0, **{option: tmp_path / "masks.npz"})
    assert "--variable" not in str(caught.value)


def test_the_log_names_what_is_passed_over_once_for_all_files(tmp_path, logged):
    for number in range(3):
        scipy.io.savemat(tmp_path / f"{number}.mat", {"u": STEPS, "setup": {"R": np.eye(3)}})

    dd.from_timeseries(tmp_path / "*.mat", time=0)

    assert logged().count("u (14 × 40) is taken") == 1
    assert "not the smaller setup/R (3 × 3)" in logged()


@pytest.mark.parametrize("decompose", [dd.rcdsvd, dd.ccdsvd])
def test_the_summary_of_a_matrix_names_its_variable(decompose, tmp_path, cli):
    save_hdf5(tmp_path / "in.h5", {"run/pressure": STEPS})
    A = dd.open_dual(tmp_path / "in.h5", ordinary=True)

    decompose(A.compute(), rank=2).to_zarr(tmp_path / "out")

    assert "run/pressure" in A._repr_html_()
    assert "run/pressure" in cli("info", tmp_path / "out").out


def test_ordinary_takes_the_standard_part_of_a_stacked_pair(tmp_path):
    np.save(tmp_path / "pair.npy", np.stack([STEPS, STEPS[::-1]], axis=-1))

    A = dd.open_dual(tmp_path / "pair.npy", ordinary=True)

    assert_close(A.standard, STEPS, tol=0)
    assert_close(A.infinitesimal, 0 * STEPS, tol=0)
