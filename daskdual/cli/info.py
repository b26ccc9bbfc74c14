"""`daskdual info`: what a result, an input or any file that can be read holds."""

import shlex
from itertools import zip_longest
from typing import TYPE_CHECKING, Annotated

from daskdual.cli.display import facts, show
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Json, argument
from daskdual.errors import CorruptError, InputError

if TYPE_CHECKING:
    from daskdual.files.location import Location


def info(
    path: Annotated[str, argument("PATH", "A result, or an input.")],
    reading: Reading,
    storage: Storage,
    as_json: Json = False,
) -> None:
    """Describe a result or an input, or list the variables of a file that needs options."""
    from daskdual.dual import array_rows, is_lazy, matrix_shape
    from daskdual.files.globs import matches
    from daskdual.result import summary_rows
    from daskdual.stores.results import is_result, open_svd

    place = storage.place(path)
    if is_result(place):
        f = open_svd(path, storage_options=place.options)
        rows = summary_rows(f) + [("input", source) for source in f.source.get("paths", ())]
        show(rows, {"kind": "result", **facts(f)}, as_json)
        return
    try:
        A = reading.open(path, storage).outline
    except InputError as error:
        if reading != Reading() or isinstance(error, CorruptError):
            raise
        _show_variables(matches(place), as_json)
        return
    (m, n), size = matrix_shape(A), 2 * A.standard.nbytes
    chunks = A.standard.chunksize if is_lazy(A) else (m, n)
    data = {"shape": [m, n], "dtype": str(A.dtype), "chunks": chunks, "bytes": size}
    show(array_rows(A), {"kind": "matrix", **data}, as_json)


def _show_variables(files: "list[Location]", as_json: bool) -> None:
    from daskdual.readers.contents import Contents

    contents = Contents.of(files[0])
    data, candidates = [], contents.candidates()
    rows = [("files", f"{len(files):,}, the first being {files[0]}")] * (len(files) > 1)
    for name, v in contents.variables.items():
        units = v.attributes.get("units")
        data.append(
            {"name": name, "shape": v.shape, "dims": v.dims, "units": units and str(units)}
            | {"unusable": v.unusable, "candidate": name in candidates}
        )
        sizes = (
            f"{dim} {size:,}".strip()
            for dim, size in zip_longest(v.dims or (), v.shape, fillvalue="")
        )
        notes = " × ".join(sizes) or "one value", units and f"in {units}", v.unusable
        rows.append((name or "array", ", ".join(filter(None, notes))))
    if candidates:
        choice = f"--variable {shlex.quote(candidates[0])} " * (len(candidates) > 1)
        rows.append(("to decompose", f"pass {choice}--time DIM, or two parts with --variable S,I"))
    show(rows, {"kind": "variables", "files": len(files), "variables": data}, as_json)
