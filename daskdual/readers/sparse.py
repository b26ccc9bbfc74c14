"""Sparse matrices, which every format stores as a group of plain arrays.

A *line* is a row of a CSR matrix, or a column of a CSC matrix. The *pointers* say where each line
starts among the entries and their indices. Only they are read on opening.
"""

import logging
import math
import posixpath
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy  # which loads its parts on first use

from daskdual.arrays.parts import Array, Part, as_array
from daskdual.engine.execution.graph import Node
from daskdual.engine.sources.dask_arrays import block_matrices, source_array, sources_of
from daskdual.engine.sources.sparse import sparse_source
from daskdual.errors import ChangedError, CorruptError
from daskdual.files.changes import reopening_message
from daskdual.files.guarded import corrupt_error
from daskdual.files.identity import Origin
from daskdual.readers.appending import absent_ranges
from daskdual.readers.coordinates import text
from daskdual.readers.file_sources import require_room
from daskdual.readers.variables import TEXT, Variable

log = logging.getLogger("daskdual")

# The attributes of a group that give the format and the shape, in AnnData's new and old words.
FORMAT_KEYS = ("encoding-type", "h5sparse_format")
SHAPE_KEYS = ("shape", "h5sparse_shape")
COMPRESSED = ("data", "indices", "indptr")
TRIPLETS = ("data", "row", "col")
# The arrays of SciPy's formats: CSR, CSC or BSR; COO, in two spellings; and DIA.
LAYOUTS = (COMPRESSED, TRIPLETS, ("data", "coords"), ("data", "offsets"))
# What SciPy and the package `sparse` store beside those.
DESCRIBING = ("shape", "format", "_is_array", "fill_value", "compressed_axes")
MEMBERS = {*DESCRIBING, "barcodes", *(name for layout in LAYOUTS for name in layout)}
FORMS = ("csr", "csc", "bsr", "coo", "dia")
AXES = {"csr": 0, "csc": 1}  # along which the lines are counted


def with_sparse_matrices(
    variables: Mapping[str, Variable],
    attributes_of: Callable[[str], Mapping[str, Any]],
    *,
    place: object,
) -> dict[str, Variable]:
    """Put one variable in the place of the arrays of each sparse matrix."""
    joined = dict(variables)
    for path in variables:
        group, _, name = path.rpartition("/")
        if name not in ("data", "indptr") or group in joined:
            continue
        paths = {name: posixpath.join(group, name) for name in MEMBERS}
        arrays = {name: variables[path] for name, path in paths.items() if path in variables}
        subject = f"{group} in {place}" if group else str(place)
        matrix = _matrix_of(arrays, attributes_of(group), subject=subject)
        if matrix is None:
            continue
        joined[group] = matrix
        for name in arrays.keys() - {"barcodes"}:
            if matrix.unusable:
                joined[paths[name]] = replace(arrays[name], secondary=True)
            else:
                del joined[paths[name]]
    return joined


def _matrix_of(
    arrays: Mapping[str, Variable], attributes: Mapping[str, Any], *, subject: str
) -> Variable | None:
    """The matrix that the arrays of a group make, or None if they only have such names."""
    form = _declared_form(arrays, attributes)
    layout = next((names for names in LAYOUTS if arrays.keys() >= set(names)), None)
    if layout is None:
        lacking = " and ".join(name for name in COMPRESSED if name not in arrays)
        return _unreadable(f"that lacks its {lacking}") if form in AXES else None
    # Dense data may well have `coords` or `offsets` beside it.
    are_vectors = all(len(arrays[name].shape) == 1 for name in layout)
    if not form and not (are_vectors and layout in (COMPRESSED, TRIPLETS)):
        return None
    if arrays["data"].unusable not in (None, "empty"):
        return _unreadable(f"of {arrays['data'].unusable}")
    if "fill_value" in arrays and arrays["fill_value"].values().any():
        return _unreadable("whose other entries are not zeros")
    lengths = np.ravel(_recorded(SHAPE_KEYS, attributes, otherwise=arrays.get("shape")))
    if lengths.shape != (2,) or lengths.dtype.kind not in "iu":
        return _unreadable("with no record of a shape of two axes")

    m, n = lengths.tolist()
    if layout != COMPRESSED:
        form = "dia" if "offsets" in layout else "coo"
    elif not form and "barcodes" in arrays:  # 10x Genomics has a column for each cell
        m, n = n, m
        form = "csr"
    elif not form and m == n:
        return _unreadable("with no record of whether it is CSR or CSC")
    elif not form:
        form = "csc" if arrays["indptr"].shape == (n + 1,) else "csr"
    parts = [arrays[name] for name in layout]
    return sparse_variable(*parts, form=form, shape=(m, n), subject=subject)


def _declared_form(arrays: Mapping[str, Variable], attributes: Mapping[str, Any]) -> str:
    """SciPy's name of the format that a group says it has, or else an empty text."""
    if "compressed_axes" in arrays:  # this and `fill_value` are of the package `sparse`
        return "csc" if arrays["compressed_axes"].values().any() else "csr"
    if arrays.keys() - {"fill_value", "coords"} == {"data", "shape"} and "fill_value" in arrays:
        return "coo"
    declared = np.ravel(_recorded(FORMAT_KEYS, attributes, otherwise=arrays.get("format")))
    form = text(declared[0]).removesuffix("_matrix") if declared.size == 1 else ""
    return form if form in FORMS else ""


def _recorded(
    keys: tuple[str, ...], attributes: Mapping[str, Any], *, otherwise: Variable | None
) -> Any:
    """The first of some attributes that a group has, or else the values of a short array."""
    for key in keys:
        if key in attributes:
            return attributes[key]
    is_short = otherwise and otherwise.unusable in (None, TEXT) and math.prod(otherwise.shape) <= 2
    return otherwise.values() if otherwise and is_short else None


def _unreadable(what: str) -> Variable:
    return Variable.unreadable(f"a sparse matrix {what}", count=math.inf)


def sparse_variable(
    *arrays: Variable, form: str, shape: tuple[int, int], subject: str, padded: bool = False
) -> Variable:
    """The matrix of some arrays, in the order of `LAYOUTS`. `form` is SciPy's name of a format.

    The arrays of a `padded` matrix may have room for more entries than it holds.
    """
    stored = _StoredMatrix(arrays=arrays, form=form, shape=shape, subject=subject, padded=padded)
    return Variable(
        shape=shape,
        load=stored.open if form in AXES else stored.load_whole,
        unusable=None if all(shape) else "empty",
        is_sparse=True,
    )


def stored_entries(*parts: Part) -> int | None:
    """How many entries some parts store, if all of them are sparse."""
    counts = [each.sparsity.entries if each.sparsity else None for each in block_matrices(*parts)]
    return None if None in counts else sum(filter(None, counts))


@dataclass(frozen=True, kw_only=True, eq=False)
class _StoredMatrix:
    """The arrays of one sparse matrix, which messages call the `subject`."""

    arrays: tuple[Variable, ...]
    form: str
    shape: tuple[int, int]
    subject: str
    padded: bool

    def load_whole(self) -> Part:
        """Load a matrix whose entries are in no order by which a piece could be found."""
        numbers = sum(math.prod(array.shape) for array in self.arrays)
        require_room(self.subject, (numbers,), remedy="save it as CSR, and not compressed")
        data, *places = (array.values() for array in self.arrays)
        arrays = (data, tuple(np.vstack(places))) if self.form == "coo" else (data, *places)
        matrix = getattr(scipy.sparse, f"{self.form}_array")(arrays, shape=self.shape)
        if self.form == "bsr":
            matrix.check_format(full_check=True)
        return as_array(matrix)

    def open(self) -> Part:
        """Open a CSR or CSC matrix, to be read by ranges of its lines if its format allows."""
        loaded = [array.load() if array.count else array.values() for array in self.arrays]
        data, indices, indptr = sources_of(*loaded)
        reading = indptr.tile(indptr.whole)
        pointers = np.array(reading.compute())
        self._require_chunks(pointers, warn=True)
        if pointers.size and pointers.max() < data.shape[0] and not self.padded:
            fault = f"its pointers end at {pointers.max()}, but it stores {data.shape[0]} entries"
            raise corrupt_error(self.subject, fault)

        require_same = partial(_require_same, reading, zlib.crc32(pointers.data), self.subject)
        premises = (require_same, partial(self._require_chunks, pointers, warn=False))

        def origin() -> Origin:
            return Origin.joined([data.origin(), Origin(premises=premises)])

        source = sparse_source(
            data=replace(data, origin=origin),
            indices=indices,
            indptr=indptr,
            shape=self.shape,
            axis=AXES[self.form],
            name=self.subject,
        )
        if all(isinstance(array, np.ndarray) for array in loaded):
            return as_array(source.stored_tile(source.whole).compute().matrix)
        checks = (require_same,)
        return source_array(replace(source, checks=checks), name="read", checks=checks)

    def _require_chunks(self, pointers: Array, *, warn: bool) -> None:
        """Refuse a Zarr store that lacks a chunk, which would be read as zeros.

        Zarr also leaves out a chunk of real zeros. Indices and pointers can have one, if all the
        entries lie in the first column or in the last rows, so those only get a warning.
        """
        if not self.arrays[0].count:
            return
        line_length = self.shape[1 - AXES[self.form]]
        for name, array in zip(COMPRESSED, self.arrays, strict=True):
            doubt = None
            for start, stop in absent_ranges(array.store()) if array.store else ():
                doubt = f"the chunk with {name}[{start}:{stop}] is missing"
                if name == "data":
                    raise CorruptError(
                        f"{self.subject} is incomplete, as {doubt}: write or copy it again. If "
                        "those entries are zeros, which Zarr leaves out, call eliminate_zeros() "
                        "on the matrix first"
                    )
                if name == "indices":
                    may_be_zeros = np.diff(np.clip(pointers, start, stop)).max() <= 1
                else:
                    following = pointers[np.flatnonzero(pointers)[:1]]
                    may_be_zeros = not pointers[:stop].any() and (following <= line_length).all()
                if not may_be_zeros:
                    raise corrupt_error(self.subject, doubt)
            if doubt and warn:
                log.warning(
                    "in %s, %s. It is taken for zeros, which Zarr leaves out: if the store was "
                    "copied, check that the copy is whole",
                    self.subject,
                    doubt,
                )


def _require_same(reading: Node, checksum: int, subject: str) -> None:
    """Refuse a matrix whose pointers are no longer those that were read on opening."""
    with suppress(CorruptError):  # they may have become fewer
        if zlib.crc32(np.array(reading.compute()).data) == checksum:
            return
    raise ChangedError(reopening_message(subject))
