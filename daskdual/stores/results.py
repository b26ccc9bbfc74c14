"""Store a decomposition, and open it again."""

import math
import sys
import uuid
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import zarr

from daskdual.arrays.parts import Part
from daskdual.dual import DualArray, is_ordinary, table_of
from daskdual.dual.description import Description
from daskdual.errors import InputError, PathNotFoundError
from daskdual.fields.field import field_of
from daskdual.files.faults import is_denial
from daskdual.files.guarded import corrupt_error, guarded_read
from daskdual.files.identity import digest
from daskdual.files.location import Location, PathLike
from daskdual.files.side_by_side import side_by_side, together
from daskdual.linalg.error_estimates import Errors
from daskdual.linalg.unseen import Unseen
from daskdual.readers.variables import Coordinate
from daskdual.result import DualSVD
from daskdual.result.couplings import grams_of
from daskdual.result.quality import Quality
from daskdual.stores.fields import FORMAT_3_KEY, FieldWriter, names_along_rows, read_field
from daskdual.stores.group import Entry, row_chunks, write_group
from daskdual.stores.output import Output
from daskdual.stores.stamp import Root
from daskdual.stores.tables import read_table, table_entries

PARTS = ("standard", "infinitesimal")
MODES_IN_CHUNK = 10  # so that drawing one mode does not read them all
NO_BOUND = sys.float_info.max  # for infinity, which JSON lacks


def save_svd(
    f: DualSVD, path: PathLike, *, overwrite: bool, storage_options: Mapping[str, Any] | None
) -> None:
    """Write a decomposition to a path, where nothing appears until the result is whole."""
    output = Output(Location.of(path, storage_options), kind="result", overwrite=overwrite)
    with output.claimed():
        write_svd(f, output)


def write_svd(f: DualSVD, output: Output) -> None:
    """Write a decomposition to an output that is already claimed."""
    field = field_of(f)

    def free_name(name: str) -> str:
        return field.free_name(name) if field else name

    row = free_name("row")
    column = field.time_axis.dim if field else "column"
    mode = free_name("mode")
    parts = PARTS[:1] if all(map(is_ordinary, f)) else PARTS
    entries = {}
    for part in parts:
        entries[f"U_{part}"] = _factor_entry(getattr(f.U, part), dims=(row, mode))
    for part in parts:
        entries[f"S_{part}"] = Entry(getattr(f.S, part), dims=(mode,))
    for part in parts:
        entries[f"V_{part}"] = _factor_entry(getattr(f.V, part), dims=(column, mode))
    entries["gram"] = Entry(grams_of(f), dims=(free_name("product"), mode, free_name("other_mode")))
    entries[free_name("residuals")] = Entry(f.residuals, dims=(mode,))

    quality = f._quality
    stamp: dict[str, Any] = {
        "form": f.form,
        "parameters": dict(f.parameters),
        "errors": {"re1": f.errors.re1, "re2": f.errors.re2, "floor": f.errors.floor},
        "norms": list(f.norms),
        "input": dict(f.source),
        "labels": None,
        "quality": {
            "residuals": free_name("residuals"),
            "following": quality.following,
            "unconverged": quality.unconverged,
            "sweeps": quality.sweeps,
            "updates": quality.updates,
            "neglected": quality.neglected,
        },
    }
    if parts != PARTS:
        stamp["ordinary"] = True
        stamp["format_version"] = 3
    if unseen := quality.unseen:
        entries[free_name("leak")] = Entry(unseen.leak, dims=(mode, free_name("other_mode")))
        stamp["quality"]["unseen"] = {
            "dropped": unseen.dropped,
            "leak": free_name("leak"),
            "error": min(unseen.error, NO_BOUND),
            "total": unseen.total,
        }
        stamp["format_version"] = 3
    if field:
        writer = FieldWriter(field, taken=list(entries), row_dim=row)
        entries |= writer.entries
        stamp["labels"] = writer.record
        if FORMAT_3_KEY in writer.record:
            stamp["format_version"] = 3
        if field.infinitesimal != "time" or field.time_axis.pool:
            stamp["format_version"] = 4
    if table := table_of(f):
        of_table, record = table_entries(table)
        if record:
            entries |= of_table
            stamp["table"] = record
            stamp["format_version"] = 4
    write_group(output, entries, stamp=stamp)


def _factor_entry(data: Part, dims: tuple[str, str]) -> Entry:
    rows, modes = row_chunks(data)
    return Entry(data, dims=dims, chunks=(rows, min(modes, MODES_IN_CHUNK)))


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
    return guarded_read(place, _open, place)


def is_result(place: Location) -> bool:
    """Whether a result is there, whole or not."""
    if not guarded_read(place, place.is_directory):
        return False
    if guarded_read(place, place.offers, "zarr.json"):
        stamp = guarded_read(place, Root.at, place).stamp()
        if stamp:
            return stamp.get("kind") == "result"
    return guarded_read(place, place.offers, "U_standard/zarr.json")


def _open(place: Location) -> DualSVD:
    root = Root.of_whole_store(place)
    place = root.place
    stamp = root.stamp()
    if stamp is None and (not place.exists() or place.is_empty_directory()):
        raise PathNotFoundError(f"{place} does not exist: check the path of the result")
    if stamp is None or stamp.get("kind") != "result":
        raise InputError(
            f"{place} is not a complete daskdual result: pass the output of a run that finished"
        )
    is_remote = place.is_in_bucket or place.is_web
    arrays, present = together(
        partial(_open_arrays, place, stamp["arrays"], remote=is_remote),
        partial(_present_keys, place),
        remote=is_remote,
    )
    if present is not None:
        _require_chunks(place, arrays, present=present)

    long_names = [f"{factor}_{part}" for factor in "UV" for part in PARTS]
    long_names += names_along_rows(stamp["labels"] or {})
    short = {name: array for name, array in arrays.items() if name not in long_names}
    loaded = dict(zip(short, side_by_side(_load, short.values(), remote=is_remote), strict=True))

    def lazy(name: str) -> da.Array:
        return _StoredArray(arrays[name], place=place, version=digest(root.content)).lazy()

    quality = _read_quality(stamp, loaded)
    description: Description | None = None
    if stamp["labels"]:
        description = read_field(stamp["labels"], loaded, lazy, is_updated=quality.updates > 0)
    elif "table" in stamp:
        description = read_table(stamp["table"], loaded)
    parts = PARTS[:1] if stamp.get("ordinary") else PARTS
    return DualSVD(
        U=DualArray(*(lazy(f"U_{part}") for part in parts)),
        S=DualArray(*(loaded[f"S_{part}"].values for part in parts)),
        V=DualArray(*(lazy(f"V_{part}") for part in parts)),
        form=stamp["form"],
        errors=Errors(**stamp["errors"]),
        norms=tuple(stamp["norms"]),
        parameters=stamp["parameters"],
        source=stamp["input"],
        _field=description,
        _grams=loaded["gram"].values,
        _quality=quality,
        _reads_store=True,
    )


def _open_arrays(
    place: Location, names: Sequence[str], *, remote: bool
) -> dict[str, "zarr.Array[Any]"]:
    store = place.store()

    def open_array(name: str) -> "zarr.Array[Any]":
        try:
            return zarr.open_array(store, path=name, mode="r", zarr_format=3)
        except FileNotFoundError as error:
            raise corrupt_error(place, error) from None

    return dict(zip(names, side_by_side(open_array, names, remote=remote), strict=True))


def _load(array: "zarr.Array[Any]") -> Coordinate:
    """All the values of an array, with text in NumPy's dtype of fixed width, and their labels."""
    values = np.asarray(array[...])
    if values.dtype.kind not in "biufc":
        values = np.array(values.tolist(), str)
    dims = getattr(array.metadata, "dimension_names", None) or ()
    return Coordinate(dims=dims, values=values, attributes=dict(array.attrs))


def _read_quality(stamp: Mapping[str, Any], arrays: Mapping[str, Coordinate]) -> Quality:
    if stamp["format_version"] == 1:
        return Quality()
    record = stamp["quality"]
    unseen = None
    if bounds := record.get("unseen"):
        unseen = Unseen(
            dropped=bounds["dropped"],
            leak=arrays[bounds["leak"]].values,
            error=math.inf if bounds["error"] == NO_BOUND else bounds["error"],
            total=bounds["total"],
        )
    return Quality(
        residuals=arrays[record["residuals"]].values,
        following=record["following"],
        unconverged=tuple(record["unconverged"]),
        sweeps=record["sweeps"],
        updates=record.get("updates", 0),
        neglected=record.get("neglected"),
        unseen=unseen,
    )


def _version_of(place: Location) -> str:
    """A hash of a result's metadata, which changes when another result takes its place."""
    return digest((place / "zarr.json").read())


class _StoredArray:
    """An array of a result. It notices when the result is replaced, and does not mix the two."""

    def __init__(self, array: "zarr.Array[Any]", *, place: Location, version: str) -> None:
        self.array = array
        self.place = place
        self.version = version
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim

    def lazy(self) -> da.Array:
        array: da.Array = da.from_array(
            self,
            chunks=self.array.chunks,
            name=f"{self.array.basename}-{uuid.uuid4().hex}",
            fancy=False,
            meta=np.empty((0, 0), self.dtype),
        )
        return array

    def __getitem__(self, index: Any) -> Any:
        try:
            return guarded_read(self.place, self.array.__getitem__, index)
        finally:
            if guarded_read(self.place, _version_of, self.place) != self.version:
                raise InputError(f"{self.place} was replaced after it was opened: open it again")


def _present_keys(place: Location) -> set[str] | None:
    """The keys that a store holds, or None if it cannot be listed.

    A lost chunk then reads as NaN on the web, and is denied in a bucket.
    """
    if place.is_web:
        return None
    try:
        return {name.lstrip("/") for name in place.contents()}
    except Exception as error:
        if place.is_in_bucket and is_denial(error):
            return None
        raise


def _require_chunks(
    place: Location, arrays: Mapping[str, "zarr.Array[Any]"], *, present: set[str]
) -> None:
    """Refuse a result that an interrupted copy has left without some of its chunks."""
    for name, array in arrays.items():
        for index in np.ndindex(*array.cdata_shape):
            key = "/".join((name, "c", *map(str, index)))
            if key not in present:
                raise InputError(
                    f"{place} is incomplete, {key} is missing: copy or compute it again"
                )
