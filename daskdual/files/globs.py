"""The files that a path or a pattern stands for, in the order of the numbers in their names."""

import glob
import re
from collections import defaultdict
from decimal import Decimal
from fnmatch import fnmatchcase
from typing import Any

from daskdual.errors import PathNotFoundError
from daskdual.files.guarded import reading
from daskdual.files.location import Location

# A minus counts after a separator. Three runs of digits with dots between are no decimal.
NUMBER = re.compile(r"((?:(?<=[_=/ ])-)?(?<![\d.])\d+(?:\.\d+)?(?:[eE][+-]\d+)?(?!\.?\d)|\d+)")


def matches(place: Location) -> list[Location]:
    """The place itself if it exists, or else what it matches as a glob."""
    if reading(place, _is_there, place):
        return [place]
    pattern = place.url.partition("?")[0] if place.is_web else place.url
    found = reading(place, _expanded, place) if glob.has_magic(pattern) else []
    if not found:
        what = "matches no file" if "*" in pattern else "does not exist"
        raise PathNotFoundError(f"{place} {what}: check the path")
    return _in_order(found)


def _is_there(place: Location) -> bool:
    return (place.is_web and place.is_directory()) or place.exists()


def _expanded(place: Location) -> list[Location]:
    """A directory that exists under its name is meant as it is, whatever its characters."""
    if not glob.has_magic(place.url) or place.exists():
        return [place] if place.is_web or place.exists() else []
    found = []
    for parent in _expanded(place.parent):
        if place.name == "**":
            found += _below(parent)
        elif not glob.has_magic(place.name):
            found += [parent / place.name] * (parent / place.name).exists()
        elif parent.is_web or parent.is_directory():
            found += [c for c in _visible(parent, place.name) if fnmatchcase(c.name, place.name)]
    return found


def _visible(parent: Location, pattern: str = "") -> list[Location]:
    return [c for c in parent.children() if pattern.startswith(".") or not c.name.startswith(".")]


def _below(place: Location) -> list[Location]:
    inner = (child for child in _visible(place) if child.is_directory())
    return [place, *(found for child in inner for found in _below(child))]


def _in_order(files: list[Location]) -> list[Location]:
    """With 9 before 10, and 0.25 before 0.5."""
    pieces = [NUMBER.split(file.url) for file in files]
    dotted: dict[int, list[tuple[str, str]]] = defaultdict(list)
    for words in pieces:
        for j in range(1, len(words), 2):
            dotted[j] += re.findall(r"(\d+)\.(\d+)$", words[j])
    counts = {j for j, numbers in dotted.items() if _are_counts(numbers)}

    def key(words: list[str]) -> list[Any]:
        return [
            list(map(Decimal, word.split(".") if j in counts else [word])) if j % 2 else word
            for j, word in enumerate(words)
        ]

    order = sorted(range(len(files)), key=lambda j: (key(pieces[j]), files[j].url))
    return [Location.of(files[j].url) if files[j].is_local else files[j] for j in order]


def _are_counts(numbers: list[tuple[str, str]]) -> bool:
    """Whether what follows the dots counts up, as in 2001.9 and 2001.10, and is no fraction."""
    wholes, rests = {whole for whole, _ in numbers}, {rest for _, rest in numbers}
    if "0" in wholes or any(re.match(r"0\d", rest) for rest in rests):
        return False
    months = all(len(whole) == 4 for whole in wholes) and all(0 < int(x) < 13 for x in rests)
    return months or (len(set(map(len, rests))) > 1 and any(re.search(r"\d0$", x) for x in rests))
