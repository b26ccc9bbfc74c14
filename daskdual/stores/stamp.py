"""The attributes that mark a Zarr group as whole, and as written by daskdual."""

import json
import re
from typing import Any, Literal, TypeAlias

from daskdual.errors import InputError
from daskdual.files.location import Location

FORMAT_VERSION = 3  # the newest that can be read
# A store is written in the oldest version that holds it, which for most is this one.
WRITTEN = {"result": 2, "matrix": 1}
KEY = "daskdual"  # of the stamp, among the attributes of the group

Kind: TypeAlias = Literal["result", "matrix"]


def work_directory(target: Location) -> Location:
    """The hidden directory beside an output, for its lock, its next store and its checkpoint."""
    return target.parent / f".{target.name}.daskdual"


def whole_store(target: Location) -> Location:
    """Where the store at a path can be read. It is elsewhere only while it is being replaced."""
    if target.is_local:
        replaced = work_directory(target) / "replaced"
        if not target.exists() and replaced.exists():
            return replaced
        return target
    successor = str(_attributes(target).get("successor"))
    if re.fullmatch(r"unfinished-\w+", successor):
        return work_directory(target) / successor
    return target


def _attributes(place: Location) -> dict[str, Any]:
    """What a group holds under our key, or nothing if no such group is there."""
    try:
        return dict(json.loads((place / "zarr.json").read())["attributes"][KEY])
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return {}
    except (ValueError, KeyError, TypeError):  # the metadata is torn, or is not ours
        return {}


def read_stamp(place: Location) -> dict[str, Any] | None:
    """The stamp of the group at a place, or None if it has none."""
    stamp = _attributes(place)
    if not isinstance(stamp.get("format_version"), int):
        return None
    if stamp["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{place} has format version {stamp['format_version']}, from daskdual "
            f"{stamp.get('daskdual_version')}, but this daskdual reads up to format version "
            f"{FORMAT_VERSION}: upgrade daskdual"
        )
    return stamp if stamp.get("complete") is True else None


def foreign_entry(place: Location, stamp: dict[str, Any]) -> str | None:
    """Something inside a stamped group that daskdual did not put there."""
    arrays = "|".join(map(re.escape, stamp.get("arrays", ())))
    ours = re.compile(rf"|zarr\.json|({arrays})(/zarr\.json|/c(/\d+)*)?")
    root = place.path
    entries = (path[len(root) :].strip("/") for path in place.fs.find(root, withdirs=True))
    return next((entry for entry in entries if not ours.fullmatch(entry)), None)
