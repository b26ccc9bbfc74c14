"""The labels of a result, as arrays beside its factors and as part of its stamp."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from daskdual.fields.labels import Labels
from daskdual.readers.variables import Coordinate
from daskdual.stores.group import Entry

FACTS = ("name", "units", "time", "unit", "scheme", "centered")


def label_entries(
    labels: Labels, taken: Collection[str]
) -> tuple[dict[str, Entry], dict[str, Any]]:
    """The arrays to store, and the record that says which is which."""
    entries: dict[str, Entry] = {}

    def add(name: str, entry: Entry) -> str:
        # A name from a file becomes a directory only if it is harmless as one.
        name = name if re.fullmatch(r"[A-Za-z][\w-]{0,99}", name, re.ASCII) else "coordinate"
        while name.lower() in map(str.lower, (*taken, *entries)):
            name += "_"
        entries[name] = entry
        return name

    record: dict[str, Any] = {fact: getattr(labels, fact) for fact in FACTS}
    record["space"] = list(labels.space)
    record["coordinates"] = {
        name: add(name, Entry(c.values, c.dims, attributes=c.attributes))
        for name, c in labels.coordinates.items()
    }
    for name, dims in (
        ("valid", labels.space),
        ("weights", labels.space),
        ("elapsed", (labels.time,)),
        ("sample", (labels.free_name("sampled_row"), labels.time)),
    ):
        values = getattr(labels, name)
        record[name] = None if values is None else add(labels.free_name(name), Entry(values, dims))
    return entries, record


def stored_labels(record: Mapping[str, Any], arrays: Mapping[str, Any]) -> Labels:
    """The labels that `label_entries` stored."""

    def values(name: str) -> Any:
        data = arrays[name][...]
        return data if data.dtype.kind in "biuf" else np.array(data.tolist(), str)

    coordinates = {
        name: Coordinate(arrays[key].metadata.dimension_names, values(key), dict(arrays[key].attrs))
        for name, key in record["coordinates"].items()
    }
    grids = {
        name: record[name] and values(record[name]) for name in ("valid", "weights", "elapsed")
    }
    grids["sample"] = arrays[record["sample"]][...] if record.get("sample") else None
    facts = {fact: record[fact] for fact in FACTS}
    return Labels(space=tuple(record["space"]), coordinates=coordinates, **grids, **facts)
