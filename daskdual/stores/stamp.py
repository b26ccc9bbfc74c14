"""The attributes that mark a Zarr group as whole, and as written by daskdual."""

import json
import re
from typing import Any, Literal, NamedTuple, TypeAlias

from daskdual.errors import InputError
from daskdual.files.faults import is_absence
from daskdual.files.location import Location

FORMAT_VERSION = 4  # the newest that can be read
# A store is written in the oldest version that holds it, which for most is this one.
WRITTEN = {"result": 2, "matrix": 1}
KEY = "daskdual"  # of the stamp, among the attributes of the group

Kind: TypeAlias = Literal["result", "matrix"]


def work_directory(target: Location) -> Location:
    """The hidden directory beside an output, for its lock, its next store and its checkpoint."""
    return target.parent / f".{target.name}.daskdual"


class Root(NamedTuple):
    """The metadata of the group at a place, as one request has found it."""

    place: Location
    content: bytes  # empty if there is none

    @classmethod
    def at(cls, place: Location) -> "Root":
        """Read the metadata at a place."""
        try:
            return cls(place, content=(place / "zarr.json").read())
        except Exception as error:
            if is_absence(error) or isinstance(error, IsADirectoryError):
                return cls(place, content=b"")
            raise

    @classmethod
    def of_whole_store(cls, target: Location) -> "Root":
        """Find the store at a path. It lies elsewhere only while it is being replaced."""
        if target.is_local:
            replaced = work_directory(target) / "replaced"
            return cls.at(replaced if not target.exists() and replaced.exists() else target)
        root = cls.at(target)
        successor = str(root.attributes().get("successor"))
        if re.fullmatch(r"unfinished-\w+", successor):
            return cls.at(work_directory(target) / successor)
        return root

    def attributes(self) -> dict[str, Any]:
        """What the group holds under our key, or nothing if no such group is there."""
        try:
            return dict(json.loads(self.content)["attributes"][KEY])
        except (ValueError, KeyError, TypeError):  # the metadata is absent, torn, or not ours
            return {}

    def stamp(self) -> dict[str, Any] | None:
        """The stamp of the group, or None if it has none."""
        stamp = self.attributes()
        if not isinstance(stamp.get("format_version"), int):
            return None
        if stamp["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.place} has format version {stamp['format_version']}, from daskdual "
                f"{stamp.get('daskdual_version')}, but this daskdual reads up to format version "
                f"{FORMAT_VERSION}: upgrade daskdual"
            )
        return stamp if stamp.get("complete") is True else None


def foreign_entry(place: Location, stamp: dict[str, Any]) -> str | None:
    """Something inside a stamped group that daskdual did not put there."""
    arrays = "|".join(map(re.escape, stamp.get("arrays", ())))
    ours = re.compile(rf"|zarr\.json|({arrays})(/zarr\.json|/c(/\d+)*)?")
    if place.is_in_bucket:
        names = list(place.contents())
    else:
        root = place.path
        names = [path[len(root) :] for path in place.fs.find(root, withdirs=True)]
    entries = (name.strip("/") for name in names)
    return next((entry for entry in entries if not ours.fullmatch(entry)), None)
