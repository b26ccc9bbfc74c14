"""The attributes that mark a Zarr group as whole, and as written by daskdual."""

import json
import re
from typing import Any, Literal, TypeAlias

from daskdual.errors import InputError
from daskdual.location import Location

FORMAT_VERSION = 1
KEY = "daskdual"

Kind: TypeAlias = Literal["result", "matrix"]


def read_stamp(place: Location) -> dict[str, Any] | None:
    """The stamp of the group at a place, or None if it has none."""
    try:
        stamp = json.loads(place.fs.cat_file((place / "zarr.json").path))["attributes"][KEY]
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except (ValueError, KeyError, TypeError):
        return None
    if not isinstance(stamp, dict) or not isinstance(stamp.get("format_version"), int):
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
