"""No name, unit or label that could be read stops a result from being stored, shown or exported."""

import io
import json
import os

import h5py
import matplotlib.pyplot as plt
import nibabel
import numpy as np
import pytest
import scipy.io
import xarray as xr

import daskdual as dd
from daskdual.files.location import Location
from daskdual.stores.exports import export
from tests.support.assertions import assert_close
from tests.support.awkward_text import awkward_dataset

VALUES = np.random.default_rng(0).normal(size=(8, 3, 3))
SEEDS = [*range(2), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 100))]


def exported(f, directory):
    """The Dataset in the NetCDF export of a result, after a check of its singular values."""
    export(f, Location.of(directory / "out.nc"), overwrite=False)
    dataset = xr.load_dataset(directory / "out.nc", decode_times=False)
    (name,) = [
        name
        for name in dataset.data_vars
        if name.startswith("S_standard") and dataset[name].size == f.rank
    ]
    assert_close(dataset[name], f.S.standard, tol=0)
    return dataset


@pytest.mark.parametrize("seed", SEEDS)
def test_any_text_is_stored_shown_and_exported(seed, tmp_path):
    dataset, time = awkward_dataset(seed)
    A = dd.from_timeseries(dataset, time=time, variable=list(dataset.data_vars))
    dd.ccdsvd(A, rank=4).to_zarr(tmp_path / "out")
    f = dd.open_svd(tmp_path / "out").compute()

    written = exported(f, tmp_path)

    assert f._repr_html_().encode().startswith(b"<")
    assert len(written.variables) == len(f.to_xarray().variables)
    assert_close(f.transform(dataset), f.V.standard * f.S.standard, tol=1e-12)


def picture_of_a_mode(A):
    """The first mode of a field, as the bytes of a PNG."""
    picture = io.BytesIO()
    figure = dd.plot.mode(dd.ccdsvd(A, rank=2), index=0)
    figure.savefig(picture, format="png", dpi=20)
    plt.close(figure)
    return picture.getvalue()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph", "ignore:constrained_layout")
@pytest.mark.parametrize("seed", range(20))
def test_any_text_is_drawn(seed):
    dataset, time = awkward_dataset(seed)
    A = dd.from_timeseries(dataset, time=time, variable=list(dataset.data_vars))

    assert picture_of_a_mode(A).startswith(b"\x89PNG")


def test_stray_bytes_and_dollars_are_drawn():
    A = dd.from_timeseries(field(dims=("time", "h\udcf6he", "$\\x$"), name="\ud800"))

    assert picture_of_a_mode(A).startswith(b"\x89PNG")


def field(dims=("time", "y", "x"), name="u", **coordinates):
    """A DataArray of the values, with some coordinates."""
    return xr.DataArray(VALUES, dims=dims, coords=coordinates, name=name)


def at_level(name, level):
    """A field with a scalar coordinate that places it."""
    return field(name=f"u{level}", **{name: ((), level, {"positive": "up"})})


def with_times(**attributes):
    """A field whose times have some attributes."""
    return field(time=("time", np.arange(8), attributes))


ODD_LABELS = {
    "names that become one": lambda: field(dims=("time", "a/b", "a_b")),
    "names that NetCDF takes for one": lambda: field(dims=("time", "é", "e\u0301")),
    "long names with one start": lambda: field(dims=("time", "x" * 300, "x" * 301)),
    "a space in a label": lambda: field(**{"station name": ("x", ["a", "b", "c"])}),
    "a slash in front": lambda: field(dims=("time", "/y", "x"), name="/u"),
    "names that are no text": lambda: field(dims=("time", 1, ("a", 2)), name=3.5),
    "a dimension named like a factor": lambda: field(dims=("time", "U_standard", "S_standard")),
    "flags as labels": lambda: field(x=[True, False, True]),
    "half precision": lambda: field(x=np.arange(3, dtype="f2")),
    "bytes as labels": lambda: field(x=[b"Z\xfcrich", b"", b"a\0b"]),
    "a level named like an attribute": lambda: [
        at_level("coordinates", 1),
        at_level("coordinates", 2),
    ],
    "a level named like a packing": lambda: [
        at_level("scale_factor", 1),
        at_level("scale_factor", 2),
    ],
    "a level of text": lambda: field(member="r1\0\udce9"),
    "an epoch that is no date": lambda: with_times(units="days since the flood"),
    "an unknown calendar": lambda: with_times(units="days since 2000-01-01", calendar="mars"),
    "a calendar without dates": lambda: with_times(calendar="noleap"),
    "months": lambda: with_times(units="months since 2000-01-01"),
}


@pytest.mark.filterwarnings("error::FutureWarning:daskdual")
@pytest.mark.parametrize("make", ODD_LABELS.values(), ids=ODD_LABELS)
def test_odd_labels_are_exported(make, tmp_path):
    f = dd.ccdsvd(dd.from_timeseries(make(), time="time"), rank=2)

    written = exported(f, tmp_path)

    assert sorted(written.sizes.values()) == sorted(f.to_xarray().sizes.values())


@pytest.mark.filterwarnings("ignore:Duplicate dimension")
def test_two_axes_with_one_name_are_exported(tmp_path):
    with scipy.io.netcdf_file(tmp_path / "in.nc", "w") as file:
        file.createDimension("time", 8)
        file.createDimension("n", 3)
        file.createVariable("n", "f8", ("n",))[:] = [1, 2, 4]
        file.createVariable("stress", "f8", ("time", "n", "n"))[:] = VALUES
    dd.ccdsvd(dd.from_timeseries(tmp_path / "in.nc"), rank=8).to_zarr(tmp_path / "out")

    written = exported(dd.open_svd(tmp_path / "out"), tmp_path)

    rebuilt = np.tensordot(written.course.values, written.pattern.values, axes=1)
    assert_close(rebuilt, VALUES, tol=1e-13)


def test_integer_labels_keep_their_values(tmp_path):
    labels = [-(2**63), 0, 1]
    f = dd.ccdsvd(dd.from_timeseries(field(x=labels)), rank=2)

    assert exported(f, tmp_path).x.values.tolist() == labels


def test_latin_1_is_read_as_such_in_names_units_and_paths(cli, tmp_path):
    path = tmp_path / os.fsdecode(b"\xe9t\xe9.h5")
    with h5py.File(path, "w") as file:
        variable = file.create_dataset(b"temp\xe9rature", data=VALUES)
        variable.attrs.create("units", b"\xb0C", dtype=h5py.string_dtype("ascii"))
        file[b"h\xf6he"] = np.arange(3.0)
        file[b"h\xf6he"].make_scale()
        variable.dims[1].attach_scale(file[b"h\xf6he"])

    listed = json.loads(cli("info", path, "--json").out)["variables"]
    assert cli("svd", path, tmp_path / "out", "--time", "0", "--rank", "1").code == 0
    assert cli("report", tmp_path / "out", tmp_path / "page.html", "--modes", "0").code == 0
    written = exported(dd.open_svd(tmp_path / "out"), tmp_path)

    assert (listed[1]["name"], listed[1]["units"]) == ("température", "°C")
    assert "température (°C)" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert written.pattern.units == "°C"
    assert "höhe" in written.coords
    assert "été.h5" in written.history


def test_text_that_another_reader_could_not_decode_still_matches():
    garbled = field(x=["Z\ufffdrich", "Bern", "Chur"]).assign_attrs(units="\ufffdC")
    f = dd.ccdsvd(dd.from_timeseries(garbled), rank=2)
    whole = field(x=["Zürich", "Bern", "Chur"]).assign_attrs(units="°C")

    assert_close(f.transform(whole), f.V.standard * f.S.standard, tol=1e-12)
    with pytest.raises(dd.InputError, match="units"):
        f.transform(whole.assign_attrs(units="°F"))


def test_info_shows_units_that_are_no_text(cli, tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["u"] = VALUES
        file["u"].attrs["units"] = [0, 1, -1]

    assert "in [ 0  1 -1]" in cli("info", tmp_path / "in.h5").out


@pytest.mark.parametrize(
    ("sform_code", "qform_code", "unit"),
    [(4, 1, "micron"), (0, 1, "mm"), (3, 0, "unknown"), (0, 0, "meter")],
)
def test_a_nifti_export_has_both_affines_of_its_input(sform_code, qform_code, unit, tmp_path):
    image = nibabel.Nifti1Image(VALUES.T[None], affine=None)
    image.header.set_qform(np.diag([2.0, 3, 4, 1])[[1, 0, 2, 3]], code=qform_code)
    image.header.set_sform(np.diag([-2.0, 3, 4, 1]), code=sform_code)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, tmp_path / "in.nii")
    given = nibabel.load(tmp_path / "in.nii").header
    f = dd.ccdsvd(dd.from_timeseries(tmp_path / "in.nii"), rank=2)

    export(f, Location.of(tmp_path / "out.nii"), overwrite=False)

    header = nibabel.load(tmp_path / "out.nii").header
    assert (header["sform_code"], header["qform_code"]) == (sform_code, qform_code)
    assert header.get_xyzt_units()[0] == unit
    assert_close(header.get_best_affine(), given.get_best_affine(), tol=1e-6)
    if qform_code:
        assert_close(header.get_qform(), given.get_qform(), tol=1e-6)
