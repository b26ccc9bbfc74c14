"""The labels of a result, as arrays beside its factors and as part of its stamp."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import Part
from daskdual.fields.labels import Labels, Treatment
from daskdual.fields.removal import Removal
from daskdual.readers.variables import Coordinate
from daskdual.stores.group import Entry

FACTS = ("name", "units", "time", "unit", "scheme", "centered")


def label_entries(
    labels: Labels, taken: Collection[str], row: str
) -> tuple[dict[str, Entry], dict[str, Any]]:
    """The arrays to store, and the record that says which is which."""
    entries: dict[str, Entry] = {}
    shared: dict[str, str] = {}  # the coordinates, which the variables of a file have in common

    def add(name: str, entry: Entry) -> str:
        # A name from a file becomes a directory only if it is harmless as one.
        name = name if re.fullmatch(r"[A-Za-z][\w-]{0,99}", name, re.ASCII) else "coordinate"
        while name.lower() in map(str.lower, (*taken, *entries)):
            name += "_"
        entries[name] = entry
        return name

    def arrays(of: Labels, **dims: tuple[str, ...]) -> dict[str, str | None]:
        found = {name: getattr(of, name) for name in dims}
        return {
            name: None if x is None else add(labels.free_name(name), Entry(x, dims[name]))
            for name, x in found.items()
        }

    def variable(one: Labels) -> dict[str, Any]:
        for name, c in one.coordinates.items():
            if name not in shared:
                shared[name] = add(name, Entry(c.values, c.dims, attributes=c.attributes))
        record = {fact: getattr(one, fact) for fact in FACTS} | {"space": list(one.space)}
        record["levels"] = dict(one.levels)
        record["coordinates"] = {name: shared[name] for name in one.coordinates}
        return record | arrays(one, valid=one.space, weights=one.space)

    record, *others = map(variable, labels.variables())
    sampled, function, one = map(labels.free_name, ("sampled_row", "function", "one"))
    record |= arrays(labels, elapsed=(labels.time,), fit=(row, function), deviations=(row, one))
    record |= arrays(labels, sampled=(sampled,), sample=(sampled, labels.time))
    record |= {"others": others, "removal": asdict(labels.removal), "filled": labels.filled}
    record["options"] = labels.options._asdict()
    record["affine"] = None if labels.affine is None else labels.affine.tolist()
    return entries, record


def stored_labels(
    record: Mapping[str, Any], arrays: Mapping[str, Any], lazy: Callable[[str], Part]
) -> Labels:
    """The labels that `label_entries` stored. What has a value for each row stays `lazy`."""

    def values(name: str | None) -> Any:
        data = None if name is None else arrays[name][...]
        return data if data is None or data.dtype.kind in "biufc" else np.array(data.tolist(), str)

    def variable(own: Mapping[str, Any]) -> Labels:
        coordinates = {
            name: Coordinate(arrays[x].metadata.dimension_names, values(x), dict(arrays[x].attrs))
            for name, x in own["coordinates"].items()
        }
        grids = {name: values(own[name]) for name in ("valid", "weights")}
        facts = {fact: own[fact] for fact in FACTS} | {"elapsed": values(record["elapsed"])}
        facts["levels"] = own.get("levels", {})
        return Labels(space=tuple(own["space"]), coordinates=coordinates, **grids, **facts)

    if "options" not in record:  # format 1
        return variable(record)
    removal, options = record["removal"], record["options"]
    return replace(
        variable(record),
        affine=record["affine"] and np.array(record["affine"]),
        others=tuple(map(variable, record["others"])),
        removal=Removal(**removal | {name: tuple(removal[name]) for name in ("groups", "starts")}),
        options=Treatment(**options | {"breaks": tuple(options["breaks"])}),
        filled=record["filled"],
        **{name: record[name] and lazy(record[name]) for name in ("fit", "deviations")},
        **{name: values(record[name]) for name in ("sampled", "sample")},
    )
