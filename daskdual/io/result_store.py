"""Store a decomposition, and open it again."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import zarr

from daskdual.blocked.chunk_files import corrupt
from daskdual.dual import DualArray
from daskdual.errors import InputError, PathNotFoundError
from daskdual.io.group import Entry, write_group
from daskdual.io.publish import Output
from daskdual.io.stamp import read_stamp
from daskdual.location import Location, PathLike
from daskdual.result import DualSVD, Errors

DIMS = {"U": ("row", "mode"), "S": ("mode",), "V": ("column", "mode")}
PARTS = ("standard", "infinitesimal")


def save_svd(
    f: DualSVD, path: PathLike, overwrite: bool, storage_options: Mapping[str, Any] | None
) -> None:
    """See `DualSVD.to_zarr`."""
    output = Output(Location.of(path, storage_options), "result", overwrite)
    with output.claimed():
        write_svd(f, output)


def write_svd(f: DualSVD, output: Output) -> None:
    """Write a decomposition to an output that is already claimed."""
    entries = {
        f"{name}_{part}": Entry(getattr(getattr(f, name), part), dims)
        for name, dims in DIMS.items()
        for part in PARTS
    }
    stamp = {
        "form": f.form,
        "parameters": dict(f.parameters),
        "errors": asdict(f.errors),
        "norms": list(f.norms),
        "input": dict(f.source),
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
    stamp = read_stamp(place)
    if stamp is None and not place.exists():
        raise PathNotFoundError(f"{place} does not exist: check the path of the result")
    if stamp is None or stamp.get("kind") != "result":
        raise InputError(
            f"{place} is not a complete daskdual result: pass the output of a run that finished"
        )
    try:
        arrays = {
            name: zarr.open_array((place / name).store(), mode="r") for name in stamp["arrays"]
        }
        U, V = (DualArray(*(arrays[f"{name}_{part}"] for part in PARTS)) for name in "UV")
        S = DualArray(*(arrays[f"S_{part}"][:] for part in PARTS))
        errors, (standard, infinitesimal) = Errors(**stamp["errors"]), stamp["norms"]
        f = DualSVD(
            U,
            S,
            V,
            stamp["form"],
            errors,
            (standard, infinitesimal),
            stamp["parameters"],
            stamp["input"],
        )
    except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
        raise corrupt(place, error) from None
    _require_chunks(place, arrays)
    return f


def _require_chunks(place: Location, arrays: Mapping[str, "zarr.Array[Any]"]) -> None:
    """Refuse a result that an interrupted copy has left without some of its chunks."""
    present = {path[len(place.path) + 1 :] for path in place.fs.find(place.path)}
    for name, array in arrays.items():
        for index in np.ndindex(*array.cdata_shape):
            if (key := "/".join((name, "c", *map(str, index)))) not in present:
                raise InputError(
                    f"{place} is incomplete, {key} is missing: copy or compute it again"
                )
