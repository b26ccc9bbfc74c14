"""Store a decomposition, and open it again."""

import itertools
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import dask.array as da
import numpy as np
import zarr

from daskdual.dual import DualArray
from daskdual.errors import InputError, PathNotFoundError
from daskdual.fields.labels import labels_of
from daskdual.files.guarded import corrupt, reading
from daskdual.files.identity import digest
from daskdual.files.location import Location, PathLike
from daskdual.passes.grams import grams_of
from daskdual.result import DualSVD, Errors, Quality
from daskdual.stores.group import Entry, row_chunks, write_group
from daskdual.stores.labels import label_entries, stored_labels
from daskdual.stores.output import Output
from daskdual.stores.stamp import read_stamp, whole_store

PARTS = ("standard", "infinitesimal")
MODES = 10


def save_svd(
    f: DualSVD, path: PathLike, overwrite: bool, storage_options: Mapping[str, Any] | None
) -> None:
    """See `DualSVD.to_zarr`."""
    output = Output(Location.of(path, storage_options), "result", overwrite)
    with output.claimed():
        write_svd(f, output)


def write_svd(f: DualSVD, output: Output) -> None:
    """Write a decomposition to an output that is already claimed."""
    labels, record = labels_of(f), None
    names = ("row", "mode", "other_mode", "product")
    row, mode, other, product = map(labels.free_name, names) if labels else names
    dims = {"U": (row, mode), "S": (mode,), "V": (labels.time if labels else "column", mode)}
    entries = {}
    for name, part in itertools.product("USV", PARTS):
        data = getattr(getattr(f, name), part)
        # A few modes to a chunk, so that drawing one does not read them all.
        chunks = None if name == "S" else (row_chunks(data)[0], min(f.rank, MODES))
        entries[f"{name}_{part}"] = Entry(data, dims[name], chunks)
    entries["gram"] = Entry(grams_of(f), (product, mode, other))
    residuals = labels.free_name("residuals") if labels else "residuals"
    entries[residuals] = Entry(f.residuals, (mode,))
    if labels:
        more, record = label_entries(labels, entries, row)
        entries |= more
    stamp = {
        "form": f.form,
        "parameters": dict(f.parameters),
        "errors": asdict(f.errors),
        "norms": list(f.norms),
        "input": dict(f.source),
        "labels": record,
        "quality": f._quality._asdict() | {"residuals": residuals},
    }
    write_group(output, entries, stamp)


def open_svd(path: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> DualSVD:
    """Open a stored decomposition. U and V are lazy.

    Parameters
    ----------
    path : str or path
        What `DualSVD.to_zarr` or ``daskdual svd`` wrote.
    storage_options : mapping, optional
        Passed to fsspec when `path` is a URL.

    Returns
    -------
    DualSVD

    Raises
    ------
    PathNotFoundError
        If nothing is there.
    InputError
        If it is not a whole result, or comes from a newer format.
    """
    place = Location.of(path, storage_options)
    return reading(place, _open, place)


def is_result(place: Location) -> bool:
    """Whether a result is there, whole or not."""
    if not reading(place, place.is_directory):
        return False
    stamp = reading(place, read_stamp, place) if reading(place, place.offers, "zarr.json") else None
    return (
        stamp.get("kind") == "result"
        if stamp
        else reading(place, place.offers, "U_standard/zarr.json")
    )


def _open(place: Location) -> DualSVD:
    place = whole_store(place)
    stamp = read_stamp(place)
    if stamp is None and not place.exists():
        raise PathNotFoundError(f"{place} does not exist: check the path of the result")
    if stamp is None or stamp.get("kind") != "result":
        raise InputError(
            f"{place} is not a complete daskdual result: pass the output of a run that finished"
        )
    try:
        arrays = {
            name: zarr.open_array(place.store(), path=name, mode="r") for name in stamp["arrays"]
        }
    except FileNotFoundError as error:
        raise corrupt(place, error) from None
    if not place.is_web:  # which cannot be listed; a lost chunk then reads as NaN
        _require_chunks(place, arrays)
    root = _root(place)

    def lazy(name: str) -> da.Array:
        return _Factor(arrays[name], place, root).lazy()

    U, V = (DualArray(*(lazy(f"{name}_{part}") for part in PARTS)) for name in "UV")
    S = DualArray(*(arrays[f"S_{part}"][:] for part in PARTS))
    errors, norms = Errors(**stamp["errors"]), tuple(stamp["norms"])
    labels = stamp["labels"] and stored_labels(stamp["labels"], arrays, lazy)
    return DualSVD(
        U,
        S,
        V,
        stamp["form"],
        errors,
        norms,
        stamp["parameters"],
        stamp["input"],
        labels,
        np.asarray(arrays["gram"][...]),
        _quality(stamp["quality"], arrays) if stamp["format_version"] > 1 else Quality(),
    )


def _quality(record: Mapping[str, Any], arrays: Mapping[str, Any]) -> Quality:
    residuals, missed = arrays[record["residuals"]][...], tuple(record["unconverged"])
    updating = record.get("updates", 0), record.get("neglected")
    return Quality(residuals, record["following"], missed, record["sweeps"], *updating)


def _root(place: Location) -> str:
    return digest((place / "zarr.json").read())


class _Factor:
    """A stored array that notices when its result is replaced, and does not mix the two."""

    def __init__(self, array: "zarr.Array[Any]", place: Location, root: str) -> None:
        self.array, self.place, self.root = array, place, root
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def lazy(self) -> da.Array:
        name, meta = f"{self.array.basename}-{uuid.uuid4().hex}", np.empty((0, 0), self.dtype)
        factor: da.Array = da.from_array(self, self.array.chunks, name, fancy=False, meta=meta)
        return factor

    def __getitem__(self, index: Any) -> Any:
        try:
            return reading(self.place, self.array.__getitem__, index)
        finally:
            if reading(self.place, _root, self.place) != self.root:
                raise InputError(f"{self.place} was replaced after it was opened: open it again")


def _require_chunks(place: Location, arrays: Mapping[str, "zarr.Array[Any]"]) -> None:
    """Refuse a result that an interrupted copy has left without some of its chunks."""
    present = {name.lstrip("/") for name in place.contents()}
    for name, array in arrays.items():
        for index in np.ndindex(*array.cdata_shape):
            if (key := "/".join((name, "c", *map(str, index)))) not in present:
                raise InputError(
                    f"{place} is incomplete, {key} is missing: copy or compute it again"
                )
