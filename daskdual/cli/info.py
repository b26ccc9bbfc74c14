"""`daskdual info`: what a result, an input or any file that can be read holds."""

import shlex
from itertools import zip_longest
from typing import TYPE_CHECKING, Annotated, Any

from daskdual.cli.display import show, summary
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Json, argument
from daskdual.errors import CorruptError, InputError

if TYPE_CHECKING:
    from daskdual.dual import DualArray
    from daskdual.files.location import Location
    from daskdual.readers.choice import Choice
    from daskdual.readers.variables import Variable
    from daskdual.result import DualSVD


def info(
    path: Annotated[str, argument("PATH", "A result, or an input.")],
    reading: Reading,
    storage: Storage,
    as_json: Json = False,
) -> None:
    """Describe a result, or list what a file holds.

    With the options that `svd` would take, it describes the matrix that they make of the file.
    """
    from daskdual.files.globs import matches
    from daskdual.readers.parquet import parquet_files
    from daskdual.stores.results import is_result, open_svd

    place = storage.place(path)
    if is_result(place):
        _show_result(open_svd(path, storage_options=place.options), as_json=as_json)
        return
    try:
        A = reading.open(path, storage).outline
    except InputError as error:
        if not reading.is_default or isinstance(error, CorruptError) or parquet_files(place):
            raise
        _show_variables(matches(place), as_json=as_json)
        return
    _show_matrix(A, as_json=as_json)


def _show_result(f: "DualSVD", *, as_json: bool) -> None:
    rows, data = summary(f)
    rows += [("input", path) for path in f.source.get("paths", ())]
    show(rows, {"kind": "result", **data}, as_json=as_json)


def _show_matrix(A: "DualArray", *, as_json: bool) -> None:
    from daskdual.dual import array_rows, is_lazy, live_parts, matrix_shape
    from daskdual.readers.sparse import stored_entries

    m, n = matrix_shape(A)
    rows = array_rows(A)
    entries = stored_entries(*live_parts(A))
    if entries is not None:
        rows.append(("sparse", f"{entries:,} stored entries; the size is that of dense arrays"))
    data = {
        "kind": "matrix",
        "shape": [m, n],
        "dtype": str(A.dtype),
        "chunks": A.standard.chunksize if is_lazy(A) else (m, n),
        "bytes": 2 * A.standard.nbytes,  # of both parts
        "stored_entries": entries,
    }
    show(rows, data, as_json=as_json)


def _show_variables(files: "list[Location]", *, as_json: bool) -> None:
    """List the variables of the first file, and the options that would make a matrix of them."""
    from daskdual.readers.contents import Contents

    choice = Contents.of(files[0]).choice
    rows = [(name or "array", _describe_array(choice, name)) for name in choice.arrays]
    if len(files) > 1:
        rows.insert(0, ("files", f"{len(files):,}, the first being {files[0]}"))
    rows += _advice_rows(choice)

    candidates = choice.paths_of(filter(choice.is_readable, choice.contenders()))
    variables = [
        _variable_as_json(path, variable, is_candidate=path in candidates)
        for path, variable in choice.variables.items()
    ]
    show(rows, {"kind": "variables", "files": len(files), "variables": variables}, as_json=as_json)


def _advice_rows(choice: "Choice") -> list[tuple[str, str]]:
    """The options that would make a matrix of a file's arrays."""
    contenders = choice.contenders()
    others = choice.passed_over(contenders)
    if choice.is_clear(contenders, others):
        return _advice_on_one_array(flag="")

    readable = [name for name in contenders + others if choice.is_readable(name)]
    series = [name for name in readable if name in choice.series]
    if series:
        return [("for a field", f"pass --variable {shlex.quote(series[0])} --time 0")]
    if not readable:
        return []
    # Beside something that cannot be read, or many vectors, a matrix may be only a side table.
    example = "NAME"
    if len(contenders) > 1 and set(contenders) <= set(readable):
        example = max(contenders, key=lambda name: choice.arrays[name].count)
    return _advice_on_one_array(flag=f"--variable {shlex.quote(example)} ")


def _advice_on_one_array(*, flag: str) -> list[tuple[str, str]]:
    return [
        ("for a field", f"pass {flag}--time DIM"),
        ("for a plain matrix", f"pass {flag}--ordinary"),
        ("for a dual matrix", "name its two parts, with --variable FIRST,SECOND"),
    ]


def _describe_array(choice: "Choice", name: str) -> str:
    """Give an array's axes, its units and any reason why it cannot be used, in one line."""
    variable = choice.arrays[name]
    if variable.unusable and (name in choice.series or not variable.shape):
        return variable.unusable
    axes = zip_longest(variable.dims or (), variable.shape, fillvalue="")
    sizes = [f"{dim} {size:,}".strip() for dim, size in axes]
    notes = [" × ".join(sizes) or "one value"]
    if variable.is_sparse:
        notes.append("sparse")
    if units := _units_of(variable):
        notes.append(f"in {units}")
    if variable.unusable:
        notes.append(variable.unusable)
    return ", ".join(notes)


def _units_of(variable: "Variable") -> str | None:
    from daskdual.readers.coordinates import text

    units = variable.attributes.get("units")
    return None if units is None else text(units)


def _variable_as_json(name: str, variable: "Variable", *, is_candidate: bool) -> dict[str, Any]:
    return {
        "name": name,
        "shape": variable.shape,
        "dims": variable.dims,
        "units": _units_of(variable),
        "sparse": variable.is_sparse,
        "unusable": variable.unusable,
        "candidate": is_candidate,
    }
