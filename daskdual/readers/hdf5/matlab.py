"""MATLAB v7.3, which is HDF5 with the axes of each array reversed."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from daskdual.files.location import Location
from daskdual.readers.coordinates import text
from daskdual.readers.hdf5.datasets import DatasetReader, with_file
from daskdual.readers.hdf5.dimensions import stored_shape
from daskdual.readers.hdf5.sparse import SparseFile
from daskdual.readers.hdf5.variables import variable_of
from daskdual.readers.matlab import CELL, MAX_STRUCT_DEPTH, STRUCT, item_names, why_not_numeric
from daskdual.readers.sparse import sparse_variable
from daskdual.readers.variables import TEXT, Variable

REFERRED = "#refs#"  # the group of all that cells and objects refer to
TABLES = ("a table", "a timetable", "a timeseries")  # objects whose numbers lie elsewhere


def matlab73_variables(place: Location, sparse: SparseFile | None) -> dict[str, Variable]:
    """The variables of a MATLAB v7.3 file, with the fields of structs and the items of cells."""
    return with_file(place, sparse, lambda file: _Listing(file, place, sparse).variables)


class _Listing:
    """Collects the variables of an open file."""

    def __init__(self, file: Any, place: Location, sparse: SparseFile | None) -> None:
        self.file = file
        self.place = place
        self.new_reader = partial(DatasetReader, place=place, sparse=sparse, transposed=True)
        self.variables: dict[str, Variable] = {}
        for name, node in file.items():
            if not name.startswith("#"):
                self._add(node, path=name, stored_path=name)

    @cached_property
    def _referred_paths(self) -> Mapping[Any, str]:
        """HDF5 would search the whole file for the name of each object that a cell refers to."""
        return {node.id: f"{REFERRED}/{name}" for name, node in self.file[REFERRED].items()}

    def _add(self, node: Any, *, path: str, stored_path: str) -> None:
        if "MATLAB_sparse" in node.attrs:
            self.variables[path] = self._sparse(node, path=path, stored_path=stored_path)
            return
        unusable = _why_unusable(node)
        if unusable is None:
            self.variables[path] = self._dense(node, stored_path=stored_path)
            return
        count = math.inf if unusable in TABLES else 0
        self.variables[path] = Variable.unreadable(unusable, count=count)
        if path.count("/") >= MAX_STRUCT_DEPTH:
            return
        if unusable == STRUCT and hasattr(node, "items"):
            for name, field in node.items():
                self._add(field, path=f"{path}/{name}", stored_path=f"{stored_path}/{name}")
        elif unusable == CELL and _holds_references(node):
            self._add_items(node, path=path)

    def _dense(self, node: Any, *, stored_path: str) -> Variable:
        return variable_of(self.new_reader(name=stored_path, shape=stored_shape(node)), node)

    def _sparse(self, group: Any, *, path: str, stored_path: str) -> Variable:
        """A CSC matrix. One without entries has only its pointers, `jc`."""
        data, rows, pointers = (
            self._dense(group[name], stored_path=f"{stored_path}/{name}")
            if name in group
            else Variable.in_memory(np.empty(0))
            for name in ("data", "ir", "jc")
        )
        shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), int(pointers.count) - 1)
        subject = f"{path} in {self.place}"
        return sparse_variable(
            data, rows, pointers, form="csc", shape=shape, subject=subject, padded=True
        )

    def _add_items(self, cell: Any, *, path: str) -> None:
        """Add the items of a cell, numbered from 1. A list of names may be long, and is left."""
        references = cell[...].T.ravel()
        ends = [*references[:1], *references[-1:]]
        if all(_why_unusable(self.file[reference]) == TEXT for reference in ends):
            return
        for number, reference in zip(item_names(cell.shape[::-1]), references, strict=True):
            item = self.file[reference]
            self._add(item, path=f"{path}/{number}", stored_path=self._referred_paths[item.id])


def _holds_references(node: Any) -> bool:
    return hasattr(node, "shape") and "ref" in (node.dtype.metadata or {})


def _why_unusable(node: Any) -> str | None:
    matlab_class = text(node.attrs.get("MATLAB_class", "")) or "double"
    if not_numeric := why_not_numeric(matlab_class):
        return not_numeric
    if node.attrs.get("MATLAB_empty"):  # an empty array is stored as its dimensions
        return "empty"
    if not hasattr(node, "shape"):
        return STRUCT
    return CELL if _holds_references(node) else None  # as is each field of an array of structs
