"""A Parquet file, or a directory or a glob of them, as a matrix with labels.

The footers give the shape, and each task reads some columns of some row groups.
"""

import io
import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, TypeVar

import dask
import numpy as np

from daskdual.arrays.boxes import Box, Edges, edges_of, extent, overlaps
from daskdual.arrays.parts import Array
from daskdual.dual import DualArray, Table, with_field
from daskdual.dual.frames import MOST_LOADED_LABELS, common_dtype, joined_labels, lazy_labels
from daskdual.dual.table import Labels
from daskdual.engine.execution.graph import Node, inline
from daskdual.engine.sources.dask_arrays import source_array
from daskdual.engine.sources.source import Source, concatenated, remote_source
from daskdual.errors import ChangedError, InputError
from daskdual.errors.extras import import_optional
from daskdual.files.changes import reopening_message
from daskdual.files.fetching import ByteRange, fetch
from daskdual.files.globs import matches
from daskdual.files.guarded import guarded_read, no_ranges_error
from daskdual.files.identity import Origin, size_and_version
from daskdual.files.location import Location
from daskdual.files.side_by_side import side_by_side

T = TypeVar("T")

PARQUET = b"PAR1"  # with which a file starts
HIDDEN = (".", "_")  # how the names start of what writers put beside the data, such as _SUCCESS
CACHED_FOOTERS = 4  # in each process. That of a wide table takes longer to parse than a read.
BATCHES = 16  # of the columns of a tile. Arrow takes over five times the size of what it decodes.
COPIES_TO_READ = 3  # of a tile: as it was fetched, as an array, and a batch that is being decoded


def _arrow(module: str) -> Any:
    return import_optional(module, extra="io", purpose="reading Parquet")


def parquet_files(place: Location) -> list[Location]:
    """The files at a path, under it or that it matches, if the first is Parquet. Else none."""
    files = _data_files(place)
    first = guarded_read(place, next, files, None)
    if first is None or bytes(guarded_read(first, first.read_range, 0, len(PARQUET))) != PARQUET:
        return []
    return guarded_read(place, list, _data_files(place))


def _data_files(place: Location) -> Iterator[Location]:
    for match in matches(place):
        if match.name.startswith(HIDDEN) and match.name != place.name:
            continue
        if not match.is_directory():
            yield match
        elif (match / "_delta_log").exists():
            raise InputError(
                f"{match} is a Delta table, whose files may hold rows that were deleted: "
                "write it out as plain Parquet"
            )
        elif not match.is_web and match.children():
            yield from _data_files(match / "*")


def open_parquet(places: Sequence[Location], like: Labels | None = None) -> DualArray:
    """The ordinary matrix of some files. Columns with the labels of `like` take their order."""
    _arrow("pyarrow.parquet")
    opened = side_by_side(_Piece.of, places, remote=not places[0].is_local)
    pieces = [piece for piece in opened if piece.edges[-1]]
    if not pieces:
        raise InputError(f"{places[0]} has no rows: pass a table that has some")
    for piece in pieces[1:]:
        if differing := set(piece.names) ^ set(pieces[0].names):
            raise InputError(
                f"only one of {pieces[0].place} and {piece.place} has the column "
                f"{min(differing)!r}: pass files with the same columns"
            )
    names = pieces[0].names
    columns = pieces[0].columns
    if like is not None and len(like) == len(columns) and set(like) == set(columns):
        order = columns.get_indexer(like)
        names = [names[number] for number in order]
        columns = columns[order]
    dtype = np.result_type(*(piece.dtype for piece in pieces))
    source = concatenated([piece.source(names, dtype) for piece in pieces], axis=0)
    values = source_array(replace(source, divisible=(1,)), name="read")
    return with_field(DualArray(values), Table(rows=_row_labels(pieces), columns=columns))


def _row_labels(pieces: Sequence["_Piece"]) -> Labels:
    """The index that pandas has stored. A long one is read only when it is needed."""
    is_stored = all(piece.index_names for piece in pieces)
    if not is_stored or sum(piece.edges[-1] for piece in pieces) <= MOST_LOADED_LABELS:
        remote = not pieces[0].place.is_local
        return joined_labels(side_by_side(_Piece.labels, pieces, remote=remote))
    indexes = []
    for piece in pieces:
        read = dask.delayed(partial(piece.file.index, piece.index_names))
        indexes += [read([group]) for group in range(len(piece.edges) - 1)]
    lengths = [int(length) for piece in pieces for length in np.diff(piece.edges)]
    return lazy_labels(indexes, lengths, like=pieces[0].index)


@dataclass(frozen=True)
class _File:
    """A file as it was when it was opened, which tasks can read."""

    place: Location = field(compare=False)
    size: int
    fingerprint: str
    opening: uuid.UUID = field(default_factory=uuid.uuid4)  # not every server shows a change

    def require_unchanged(self) -> None:
        if Origin(files=(self.place,)).snapshot().fingerprint != self.fingerprint:
            raise ChangedError(reopening_message(self.place))

    def _read(self, names: Sequence[str], groups: Sequence[int], use: Callable[[Any], T]) -> T:
        """Call a function with one that reads some of these columns of these row groups."""

        def attempt() -> T:
            footer = _footer(self)
            with self.parsed(footer, ranges=self._ranges(footer, set(names), groups)) as file:
                return use(partial(file.read_row_groups, groups, use_threads=False))

        try:
            return guarded_read(self.place, attempt)
        finally:
            self.require_unchanged()  # which also explains a read that has failed

    def _ranges(self, footer: Any, names: set[str], groups: Sequence[int]) -> Iterator[ByteRange]:
        for group, number in itertools.product(groups, range(footer.num_columns)):
            chunk = footer.row_group(group).column(number)
            if chunk.path_in_schema in names:
                start = chunk.dictionary_page_offset or chunk.data_page_offset
                yield ByteRange(self.place, start=start, stop=start + chunk.total_compressed_size)

    def parsed(self, footer: Any = None, ranges: Iterable[ByteRange] = ()) -> Any:
        """The file as pyarrow's. If it is remote, the `ranges` are fetched at once."""
        source = self.place.url if self.place.is_local else _Fetched(self, list(ranges))
        return _arrow("pyarrow.parquet").ParquetFile(
            source, metadata=footer, pre_buffer=False, page_checksum_verification=True
        )

    def index(self, names: Sequence[str], groups: Sequence[int]) -> Labels:
        """The labels of the rows of some row groups, from the columns that hold them."""
        table = self._read(names, groups, use=lambda read: read(list(names)))
        return table.to_pandas(use_threads=False).index

    def values(
        self, names: Sequence[str], edges: Edges, dtype: np.dtype[Any], rows: slice
    ) -> Array:
        """Some rows of some columns, with NaN for nulls."""
        groups = [overlap.chunk[0] for overlap in overlaps([edges], (rows,))]
        (length,) = extent((rows,))
        values = np.empty((length, len(names)), dtype, order="F")

        def fill(read: Callable[[list[str]], Any]) -> Array:
            for batch in np.array_split(np.arange(len(names)), min(BATCHES, len(names))):
                table = read([names[number] for number in batch])
                table = table.slice(rows.start - edges[groups[0]], length)
                for number in batch:
                    column = table[names[number]]
                    values[:, number] = column.cast(dtype.name, safe=False).to_numpy()
            return values

        return self._read(names, groups, use=fill)


@lru_cache(CACHED_FOOTERS)
def _footer(file: _File) -> Any:
    with file.parsed() as parsed:
        return parsed.metadata


class _Fetched(io.RawIOBase):
    """A remote file of which some ranges were fetched side by side. Others are read on demand."""

    def __init__(self, file: _File, ranges: Sequence[ByteRange]) -> None:
        self.file = file
        self.position = 0
        spans = [(each.start, each.nbytes) for each in ranges]
        self.ranges = dict(zip(spans, fetch(ranges), strict=True))

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.file.size)[whence]
        return self.position

    def read(self, size: int = -1) -> bytes:
        start = self.position
        self.position = self.file.size if size < 0 else min(start + size, self.file.size)
        data = self.ranges.pop((start, size), None)
        return bytes(data or self.file.place.read_range(start, self.position))


@dataclass(frozen=True, kw_only=True)
class _Piece:
    """What the footer of a file says of its share of a table."""

    file: _File
    edges: Edges  # of its row groups
    names: list[str]  # of the columns of numbers, as the file has them
    columns: Labels  # the same, as pandas had them
    index_names: list[str]  # of the columns that hold the labels of the rows
    index: Labels  # all of it if it is a range, and else an empty one
    dtype: np.dtype[Any]

    @property
    def place(self) -> Location:
        return self.file.place

    @classmethod
    def of(cls, place: Location) -> "_Piece":
        fingerprint = Origin(files=(place,)).snapshot().fingerprint
        size, _ = guarded_read(place, size_and_version, place)
        if size is None:
            raise no_ranges_error(place)
        file = _File(place.connected(), size=size, fingerprint=fingerprint)
        return guarded_read(place, cls._from_footer, file)

    @classmethod
    def _from_footer(cls, file: _File) -> "_Piece":
        import pandas as pd

        footer = _footer(file)
        schema = footer.schema.to_arrow_schema()
        # pandas records each level of its index as the name of a column, or as a range.
        of_pandas = schema.pandas_metadata or {}
        stored = of_pandas.get("index_columns", [])
        index_names = [name for name in stored if name in schema.names]
        # A file without rows is left out, whatever its writer has taken its columns for.
        fields = [each for each in schema if each.name not in index_names and footer.num_rows]
        names = pd.Index([each.name for each in fields])
        if not names.is_unique:
            repeated = names[names.duplicated()][0]
            raise InputError(f"{file.place} has the column {repeated!r} twice: rename one")
        dtypes = {each.name: _pandas_dtype(each.type) for each in fields}
        for column in of_pandas.get("columns", []):  # Arrow reads numeric categories as numbers
            if column.get("pandas_type") == "categorical" and column.get("field_name") in dtypes:
                dtypes[column["field_name"]] = pd.CategoricalDtype()
        try:
            dtype = common_dtype(dtypes.items())
        except InputError as error:
            raise InputError(
                f"in {file.place}, {error}. In Python, pass what dask.dataframe.read_parquet gives "
                "with columns= or index="
            ) from None

        try:
            empty = schema.empty_table().to_pandas()
        except TypeError as error:
            raise InputError(
                f"pandas cannot restore the labels in {file.place} ({error}): write the table "
                "again with text for the names of its columns, as by `table.rename(columns=str)`"
            ) from None
        ranges = [
            pd.RangeIndex(each["start"], each["stop"], each["step"], name=each["name"])
            for each in stored
            if isinstance(each, dict)
        ]
        whole = (each for each in ranges if len(each) == footer.num_rows)
        lengths = [footer.row_group(number).num_rows for number in range(footer.num_row_groups)]
        return cls(
            file=file,
            edges=edges_of(tuple(lengths)),
            names=list(names),
            columns=empty.columns,
            index_names=index_names,
            index=empty.index if index_names else next(whole, pd.RangeIndex(footer.num_rows)),
            dtype=dtype,
        )

    def labels(self) -> Labels:
        """The labels of all its rows."""
        if not self.index_names:
            return self.index
        return self.file.index(self.index_names, groups=range(len(self.edges) - 1))

    def source(self, names: Sequence[str], dtype: np.dtype[Any]) -> Source:
        """The source of its columns, in the order of some names."""

        def tile(box: Box) -> Node:
            rows, columns = box
            return inline(self.file.values, tuple(names[columns]), self.edges, dtype, rows)

        source = Source(
            dtype=dtype,
            edges=(tuple(dict.fromkeys(self.edges)), (0, len(names))),  # a row group may be empty
            tile=tile,
            footprint=lambda size: COPIES_TO_READ * size,
            slow_to_read=True,
            origin=partial(
                Origin,
                files=(self.place,),
                selection=names,
                premises=(self.file.require_unchanged,),
            ),
        )
        return source if self.place.is_local else remote_source(source)


def _pandas_dtype(arrow_type: Any) -> Any:
    """A dtype of pandas' for a type of Arrow's. Decimals, and nulls alone, count as numbers."""
    import pandas as pd

    types = _arrow("pyarrow").types
    if types.is_decimal(arrow_type) or types.is_null(arrow_type):
        return np.dtype(float)
    return pd.CategoricalDtype() if types.is_dictionary(arrow_type) else pd.ArrowDtype(arrow_type)
