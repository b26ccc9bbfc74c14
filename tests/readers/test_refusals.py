"""Every way in which a file can be wrong gets a message that names it."""

import pickle
import shutil
import sys

import numpy as np
import pytest

import daskdual as dd
from daskdual.readers import file_sources
from tests.support.assertions import assert_close
from tests.support.files import SEVERAL, SINGLE
from tests.support.matrices import full

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

FORMATS_OF_ONE_FILE = [name for name in SINGLE if "zarr" not in name]
AWKWARD_NAME = r"Été 1\.DAT"
TRUNCATIONS = {
    "empty": lambda content: b"",
    "30%": lambda content: content[: int(0.3 * len(content))],
    "70%": lambda content: content[: int(0.7 * len(content))],
    "five bytes short": lambda content: content[:-5],
}


@pytest.mark.parametrize("truncate", TRUNCATIONS.values(), ids=TRUNCATIONS)
@pytest.mark.parametrize("file_format", FORMATS_OF_ONE_FILE)
def test_a_truncated_file_is_called_so(file_format, truncate, awkward_path):
    SINGLE[file_format](awkward_path, full(14, 90).standard)
    awkward_path.write_bytes(truncate(awkward_path.read_bytes()))

    with pytest.raises(dd.InputError, match=AWKWARD_NAME) as caught:
        dd.rccdsvd(dd.from_timeseries(awkward_path), rank=2)

    assert "truncated" in str(caught.value)


@pytest.mark.parametrize("file_format", FORMATS_OF_ONE_FILE)
def test_a_stump_that_may_not_show_its_format_is_never_misread(file_format, awkward_path):
    SINGLE[file_format](awkward_path, full(14, 90).standard)
    content = awkward_path.read_bytes()
    awkward_path.write_bytes(content[: int(0.02 * len(content))])

    with pytest.raises(dd.InputError, match=AWKWARD_NAME):
        dd.rccdsvd(dd.from_timeseries(awkward_path), rank=2)


@pytest.mark.parametrize(
    "file_format", ["hdf5, compressed", "npz", "npz, compressed", "matlab 7", "nifti, gzipped"]
)
def test_damage_that_a_checksum_shows_is_reported(file_format, awkward_path):
    SINGLE[file_format](awkward_path, full(14, 900).standard)
    content = bytearray(awkward_path.read_bytes())
    middle = len(content) // 2
    content[middle : middle + 8] = bytes(8)
    awkward_path.write_bytes(content)

    with pytest.raises(dd.InputError, match="corrupt"):
        dd.rccdsvd(dd.from_timeseries(awkward_path), rank=2)


@pytest.mark.parametrize("file_format", SEVERAL)
def test_several_candidates_are_listed(file_format, awkward_path):
    SEVERAL[file_format](awkward_path, {"salt": np.ones((14, 3)), "heat": np.ones((14, 3))})

    for open_input in (dd.open_dual, dd.from_timeseries):
        with pytest.raises(dd.InputError, match="several variables") as caught:
            open_input(awkward_path)
        assert "salt (14 × 3)" in str(caught.value)
        assert "heat (14 × 3)" in str(caught.value)

    with pytest.raises(dd.InputError, match=r"no variable 'wind'.*salt"):
        dd.from_timeseries(awkward_path, variable="wind")
    with pytest.raises(dd.InputError, match="--time"):
        dd.open_dual(awkward_path, variable="salt")


@pytest.mark.parametrize("variable", [None, "x"])
@pytest.mark.parametrize(
    ("file_format", "value", "cause"),
    [
        pytest.param("matlab 5", "words", "text", id="text in matlab 5"),
        pytest.param("matlab 5", {"field": 1}, "struct", id="struct in matlab 5"),
        pytest.param("matlab 5", np.zeros((0, 3)), "empty", id="empty in matlab 5"),
        pytest.param("matlab 7.3", np.zeros((0, 3)), "empty", id="empty in matlab 7.3"),
        pytest.param("hdf5", np.array([[b"a", b"b"]]), "text", id="text in hdf5"),
    ],
)
def test_what_is_no_matrix_is_named(file_format, value, cause, variable, awkward_path):
    SINGLE[file_format](awkward_path, value)

    with pytest.raises(dd.InputError, match=cause):
        dd.open_dual(awkward_path, variable=variable)


def test_an_empty_npy_file_is_named(awkward_path):
    SINGLE["npy"](awkward_path, np.zeros((0, 3)))

    with pytest.raises(dd.InputError, match="empty"):
        dd.open_dual(awkward_path)


class Trap:
    """An object that fails the test when it is unpickled."""

    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def save_pickle(path, x):
    """Write a bare pickle."""
    path.write_bytes(pickle.dumps(x))


@pytest.mark.parametrize(
    "save", [SINGLE["npy"], SINGLE["npz"], save_pickle], ids=["npy", "npz", "pickle"]
)
def test_nothing_is_unpickled(save, awkward_path):
    save(awkward_path, np.full((3, 3), fill_value=Trap()))

    with pytest.raises(dd.InputError, match=r"objects|pickle"):
        dd.from_timeseries(awkward_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        pytest.param(b"1,2\n3,4\n", "is text", id="CSV"),
        pytest.param(bytes(range(200)), "no format", id="unknown"),
        pytest.param(b"GRIB\0\0\0\2" + bytes(99), "is GRIB: convert", id="GRIB"),
        pytest.param(b"\0\0\0 ftypisom" + bytes(99), "is a video: decode", id="MP4"),
        pytest.param(b"RIFF\n\0\0\0AVI " + bytes(99), "is a video", id="AVI"),
        pytest.param(b"\x0e\x03\x13\x01" + bytes(99), "is HDF4", id="HDF4"),
        pytest.param(b"version https://git-lfs.github.com/spec/v1", "git lfs", id="LFS pointer"),
    ],
)
def test_other_files_are_named(content, message, awkward_path):
    awkward_path.write_bytes(content)

    with pytest.raises(dd.InputError, match=message):
        dd.open_dual(awkward_path)


@pytest.mark.parametrize(
    ("file_format", "remedy"),
    [("matlab 7", "-v7.3"), ("npz, compressed", "unzip"), ("nifti, gzipped", "gunzip")],
)
def test_a_file_too_large_to_load_whole_is_refused_with_the_way_out(
    file_format, remedy, awkward_path, monkeypatch
):
    SINGLE[file_format](awkward_path, np.ones((14, 9)))
    monkeypatch.setattr(file_sources, "MEMORY_LIMIT", 1000)

    with pytest.raises(dd.TooLargeError, match=remedy):
        dd.from_timeseries(awkward_path)


@pytest.mark.parametrize(
    ("file_format", "module"), [("hdf5", "h5py"), ("netcdf 4", "h5py"), ("nifti 1", "nibabel")]
)
def test_a_missing_extra_is_named(file_format, module, awkward_path, monkeypatch):
    SINGLE[file_format](awkward_path, np.ones((14, 9)))
    monkeypatch.setitem(sys.modules, module, None)

    with pytest.raises(ImportError, match=r'pip install "daskdual\[io\]"') as caught:
        dd.from_timeseries(awkward_path)

    assert isinstance(caught.value, dd.DaskDualError)


@pytest.mark.parametrize("file_format", ["netcdf 4", "netcdf classic"])
def test_a_zip_or_a_directory_of_files_says_what_to_do_and_that_works(
    file_format, client, tmp_path
):
    x = full(28, 9).standard
    directory = tmp_path / "all"
    directory.mkdir()
    SINGLE[file_format](directory / "0.nc", x[:14])
    SINGLE[file_format](directory / "1.nc", x[14:])
    archive = shutil.make_archive(directory, "zip", root_dir=directory)

    with pytest.raises(dd.InputError, match=r'zip archive of .*unzip.*"zip://\d.nc::"'):
        dd.from_timeseries(archive)
    A = dd.from_timeseries(f"zip://*.nc::{archive}", time=0)
    assert_close(A.standard, x.T, tol=0)

    with pytest.raises(dd.InputError, match=r"directory of 0.nc, 1.nc.*all/\*.nc"):
        dd.from_timeseries(directory)
