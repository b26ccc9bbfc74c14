"""The `Table` of a result as arrays of its store, and back. It came with format 4."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import dask
import numpy as np

from daskdual.dual import DualArray, Table
from daskdual.dual.frames import is_numbering
from daskdual.dual.labels import as_text, levels_of, plain_labels
from daskdual.dual.table import Labels
from daskdual.readers.variables import Coordinate
from daskdual.stores.group import Entry
from daskdual.text.encoding import decoded

TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def table_entries(table: Table) -> tuple[dict[str, Entry], dict[str, Any]]:
    """The arrays that hold a table, and the record of which holds what. Both may be empty."""
    entries = {name: Entry(part, dims=("column",)) for name, part in table.vectors().items()}
    record: dict[str, Any] = {}
    for key, start in (("means", "mean"), ("deviations", "deviation")):
        if names := [name for name in entries if name.startswith(start)]:
            record[key] = names
    for key, dim in (("rows", "row"), ("columns", "column")):
        labels = getattr(table, key)
        if labels is None or dask.is_dask_collection(labels):
            continue
        if is_numbering(labels):
            record.setdefault("numbered", {})[key] = len(labels)
        else:
            levels = _label_entries(labels, dim=dim)
            entries |= levels
            record[key] = list(levels)
    if table.filled:
        record["filled"] = int(table.filled)
    return entries, record


def _label_entries(labels: Labels, *, dim: str) -> dict[str, Entry]:
    """An array for each level. Labels that are neither numbers nor dates become text."""
    entries = {}
    for name, level in levels_of(labels, dim).items():
        values = plain_labels(level)
        attributes = {} if level.name is None else {"long_name": decoded(str(level.name))}
        if values is None:
            values = as_text(level)
        elif values.dtype.kind == "M":
            unit, _ = np.datetime_data(values.dtype)
            attributes["units"] = f"{TIME_UNITS[unit]} since 1970-01-01"
            attributes["calendar"] = "proleptic_gregorian"
            if zone := getattr(level, "tz", None):
                attributes["time_zone"] = str(zone)
            values = values.view(np.int64)
        entries[name] = Entry(values, dims=(dim,), attributes=attributes)
    return entries


def read_table(record: Mapping[str, Any], arrays: Mapping[str, Coordinate]) -> Table:
    """The table that `table_entries` has stored."""
    import pandas as pd

    items = {key: pd.RangeIndex(count) for key, count in record.get("numbered", {}).items()}
    for key in record.keys() & {"means", "deviations"}:
        items[key] = DualArray(*(arrays[name].values for name in record[key]))
    for key in record.keys() & {"rows", "columns"}:
        items[key] = _read_labels([arrays[name] for name in record[key]])
    return Table(**items, filled=record.get("filled", 0))


def _read_labels(stored: list[Coordinate]) -> Labels:
    import pandas as pd

    units = {f"{word} since 1970-01-01": unit for unit, word in TIME_UNITS.items()}
    levels = []
    for _, values, attributes in stored:
        if "units" in attributes:
            values = values.view(f"datetime64[{units[attributes['units']]}]")
        level = pd.Index(values, name=attributes.get("long_name"))
        if "time_zone" in attributes:
            level = level.tz_localize("UTC")
            with suppress(KeyError, ValueError):  # a zone without a name stays UTC
                level = level.tz_convert(attributes["time_zone"])
        levels.append(level)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
