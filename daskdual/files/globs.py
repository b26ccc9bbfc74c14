"""The files that a path or a pattern stands for."""

import glob
import re
from dataclasses import replace

from daskdual.errors import PathNotFoundError
from daskdual.files.guarded import reading
from daskdual.files.location import Location


def matches(place: Location) -> list[Location]:
    """The place itself if it exists, or else what it matches as a glob, with 9 before 10."""
    if reading(place, place.exists):
        return [place]
    found = []
    if place.is_local:
        found = [Location.of(path) for path in glob.glob(place.url, recursive=True)]  # noqa: PTH207
    elif "*" in place.url:
        paths = reading(place, place.fs.glob, place.path)
        found = [replace(place, url=place.fs.unstrip_protocol(path)) for path in paths]
    elif place.url.startswith("http") and reading(place, place.is_directory):
        return [place]
    if not found:
        what = "matches no file" if "*" in place.url else "does not exist"
        raise PathNotFoundError(f"{place} {what}: check the path")
    return sorted(found, key=lambda file: re.sub(r"\d+", lambda m: m[0].zfill(20), file.url))
