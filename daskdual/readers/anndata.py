"""AnnData, in HDF5 or in Zarr: a matrix X of observations by variables, and what describes it."""

import math
import posixpath
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from daskdual.arrays.parts import Array
from daskdual.readers.coordinates import text
from daskdual.readers.sparse import FORMAT_KEYS, SHAPE_KEYS, with_sparse_matrices
from daskdual.readers.variables import RECORDS, Variable

Index: TypeAlias = list[Variable]  # some names, or categories and their codes, or nothing

INDEX_PARTS = ("values", "categories", "codes")  # of an index that is a group
# The attributes of a group that are needed here. The last names the index of a table.
GROUP_KEYS = (*FORMAT_KEYS, *SHAPE_KEYS, "_index")
# For the path of each kind of matrix, the tables whose indices name its rows and its columns.
TABLES = {
    r"X|layers/[^/]+": ("obs", "var"),
    r"raw/X": ("obs", "raw/var"),
    r"raw\.X": ("obs", "raw.var"),
    r"obsp/[^/]+": ("obs", "obs"),
    r"varp/[^/]+": ("var", "var"),
    r"obsm/[^/]+": ("obs", None),
    r"varm/[^/]+": ("var", None),
}


def is_anndata(attributes: Mapping[str, Any]) -> bool:
    """Whether a group says that it is an AnnData object, as it does since anndata 0.8."""
    return text(attributes.get("encoding-type", "")) == "anndata"


def with_matrices(
    variables: Mapping[str, Variable],
    attributes_of: Callable[[str], Mapping[str, Any]],
    *,
    place: object,
) -> dict[str, Variable]:
    """Join the arrays of each sparse matrix, and let each AnnData object stand for its X."""
    found = with_sparse_matrices(variables, attributes_of, place=place)
    found |= _labelled_10x_matrices(found)

    def is_table(path: str) -> bool:
        in_records = path in found and found[path].unusable == RECORDS  # before anndata 0.7
        return in_records or "_index" in attributes_of(path)

    def index_of(table: str) -> Index:
        path = posixpath.join(table, text(attributes_of(table).get("_index", "")))
        paths = [table, path, *(f"{path}/{part}" for part in INDEX_PARTS)]
        return [found[each] for each in paths if each in found]

    matches = (re.match(r"(|.*?/)obs(/|$)", path) for path in variables)
    for root in sorted({"", *(match[1] for match in matches if match)}):
        is_declared = is_anndata(attributes_of(root.rstrip("/")))
        has_tables = any(path.startswith(f"{root}var") for path in found) and all(
            is_table(root + table) for table in ("obs", "var")
        )
        if not (is_declared or has_tables):
            continue
        has_x = f"{root}X" in found
        for path in [path for path in found if path.startswith(root)]:
            name = path.removeprefix(root)
            tables = next((TABLES[kind] for kind in TABLES if re.fullmatch(kind, name)), None)
            if tables and len(found[path].shape) == 2:
                indices = [index_of(root + table) if table else [] for table in tables]
                found[path] = _labelled(found[path], indices)
            if name != "X" and (has_x or not tables):
                found[path] = replace(found[path], secondary=True)
        if is_declared and not has_x:
            found[f"{root}X"] = Variable.unreadable("not in this AnnData file", count=math.inf)
    return found


def _labelled_10x_matrices(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """The sparse matrices of 10x Genomics, with their barcodes and the ids of their genes."""
    labelled = {}
    for path, matrix in variables.items():
        if matrix.is_sparse and (barcodes := variables.get(f"{path}/barcodes")):
            genes = variables.get(f"{path}/features/id") or variables.get(f"{path}/genes")
            labelled[path] = _labelled(matrix, indices=[[barcodes], [genes] if genes else []])
    return labelled


def _labelled(matrix: Variable, indices: list[Index]) -> Variable:
    return replace(matrix, names=partial(_names, indices, matrix.shape))


def _names(indices: list[Index], shape: tuple[int, ...]) -> list[Array | None]:
    """Read the names along each axis of a matrix, where its file has them."""
    return [
        _read_index(index) if index and index[-1].shape == (length,) else None
        for index, length in zip(indices, shape, strict=True)
    ]


def _read_index(index: Index) -> Array:
    values, *codes = (array.values() for array in index)
    if values.dtype.names:
        values = values[values.dtype.names[0]]
    names = np.array([name if isinstance(name, str) else text(name) for name in values.tolist()])
    return names[codes[0]] if codes else names
