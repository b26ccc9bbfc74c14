"""`daskdual info`: what a result or an input holds."""

from typing import Annotated, Any

from daskdual.cli.display import facts, show
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Json, argument
from daskdual.dual import array_rows, is_lazy, matrix_shape
from daskdual.result import summary_rows
from daskdual.stores.results import is_result, open_svd


def info(
    path: Annotated[str, argument("PATH", "A result, or an input.")],
    reading: Reading,
    storage: Storage,
    as_json: Json = False,
) -> None:
    """Describe a result or an input."""
    place = storage.place(path)
    if is_result(place):
        f = open_svd(path, storage_options=place.options)
        rows = summary_rows(f) + [("input", source) for source in f.source.get("paths", ())]
        show(rows, {"kind": "result", **facts(f)}, as_json)
        return
    A = reading.open(path, storage).outline
    (m, n), size = matrix_shape(A), 2 * A.standard.nbytes
    chunks = A.standard.chunksize if is_lazy(A) else (m, n)
    data: dict[str, Any] = {
        "shape": [m, n],
        "dtype": str(A.dtype),
        "chunks": chunks,
        "bytes": size,
    }
    show(array_rows(A), {"kind": "matrix", **data}, as_json)
