"""Results of fields that 307f434 stored open whole, and their jobs still know their inputs.

The archive holds the inputs, the results of the commands below, and for each result what that
release made of it, as arrays. It is never rewritten.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daskdual as dd
from daskdual.files.location import Location
from tests.support.stores import unpack_release

WRITTEN_IN = "/srv/archive"
WRITTEN_AT = 1_700_000_000

COMMANDS = {
    "every-option": "gappy.nc every-option --time time --variable u --scheme forward --center "
    "--weights coslat --anomalies season --detrend --standardize --gaps interpolate "
    "--mask mask.nc --max-step 10 --mask-invalid --rank 4 --form compact",
    "several": "day0.nc several --time time --variable u,v --center --rank 4",
    "image": "bold.nii image --time 3 --dt 0.5 --rank 4",
    "updated": "day*.nc updated --time time --variable u --anomalies run --max-step 10 --rank 4",
}
OLD_AND_NEW_STEPS = {
    "every-option": ("gappy.nc", "gappy-later.nc"),
    "several": ("day0.nc", "day30.nc"),
    "image": ("bold.nii", "bold-later.nii"),
    "updated": ("day0.nc", "later.nc"),
}


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    """The archive, with the paths and the times by which its results know their inputs."""
    unpack_release("format-2-fields", tmp_path)
    for path in tmp_path.iterdir():
        os.utime(path, (WRITTEN_AT, WRITTEN_AT))
    monkeypatch.chdir(tmp_path)
    here = str(tmp_path.resolve())
    monkeypatch.setattr(Location, "__repr__", lambda place: place.url.replace(here, WRITTEN_IN))


def arrays_of(data, prefix):
    """The variables of a dataset, or one field, under the names that the archive gives them."""
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name="field")
    return {f"{prefix}.{name}": array.values for name, array in dataset.data_vars.items()}


def stamp_of(path):
    """The attribute in which a stored result describes itself."""
    metadata = json.loads(Path(path, "zarr.json").read_text())
    return metadata["attributes"]["daskdual"]


@pytest.mark.parametrize("name", COMMANDS)
def test_it_gives_what_its_release_gave(name):
    old_steps, new_steps = OLD_AND_NEW_STEPS[name]
    expected = dict(np.load(f"{name}.npz"))
    preparation = str(expected.pop("preparation")).replace(" 1 points", " 1 point")

    f = dd.open_svd(name)
    found = arrays_of(f.to_xarray(), prefix="maps")
    found |= arrays_of(f.to_field(), prefix="field")
    found |= arrays_of(f.update(new_steps).to_field(), prefix="updated")
    found["transform"] = f.transform(old_steps).values

    assert f.to_xarray().preparation == preparation
    if name == "updated":  # its release did not count the drift
        was_separated = expected.pop("maps.separated")
        assert (found["maps.separated"] <= was_separated).all()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=1e-9, atol=1e-11, err_msg=key)


@pytest.mark.parametrize("name", COMMANDS)
def test_storing_it_again_loses_nothing(name):
    released = stamp_of(name)

    dd.open_svd(name).to_zarr("again")

    again = stamp_of("again")
    assert sorted(again["arrays"]) == sorted(released["arrays"])
    for key in ("format_version", "labels", "input", "parameters", "quality"):
        assert again[key] == released[key]
    arrays_again = xr.open_zarr("again").drop_attrs(deep=False)
    released_arrays = xr.open_zarr(name).drop_attrs(deep=False)
    xr.testing.assert_identical(arrays_again, released_arrays)


@pytest.mark.parametrize("name", ["every-option", "several", "image"])
def test_its_job_is_skipped_and_a_fresh_run_records_the_same(name, cli):
    line = ("svd", *COMMANDS[name].split(), "--overwrite", "--json")
    assert json.loads(cli(*line, "--skip-existing").out)["skipped"]
    released = stamp_of(name)

    assert cli(*line).code == 0

    fresh = stamp_of(name)
    fresh["labels"].pop("additions", None)  # which format 3 has added
    for key in ("spreads", "means"):  # which older releases ignore
        fresh["labels"].pop(key, None)
    assert fresh["arrays"][: len(released["arrays"])] == released["arrays"]
    for key in ("labels", "input", "parameters"):
        assert fresh[key] == released[key]


def test_another_mask_in_the_same_file_is_noticed(cli):
    mask = xr.load_dataarray("mask.nc")
    mask[0, 0] = 1
    mask.to_netcdf("mask.nc")

    outcome = cli("svd", *COMMANDS["every-option"].split(), "--skip-existing")

    outcome.refused("exists")


@pytest.mark.parametrize("name", COMMANDS)
def test_it_is_verified_against_its_input(name, cli):
    source, result, *_ = COMMANDS[name].split()

    assert cli("verify", source, result).code == 0


def test_its_nightly_update_goes_on(cli):
    line = ("svd", *COMMANDS["updated"].split(), "--update", "--json")
    expected = np.load("updated.npz")["updated.field"]
    assert json.loads(cli(*line).out)["skipped"]

    Path("later.nc").rename("day45.nc")
    summary = json.loads(cli(*line).out)

    assert summary["shape"] == [29, 60]
    assert summary["updates"] == 2
    np.testing.assert_allclose(dd.open_svd("updated").to_field(), expected, rtol=1e-9)
