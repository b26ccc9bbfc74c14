"""`daskdual info`: what a result or an input holds."""

from typing import Annotated, Any

from dask.utils import format_bytes

from daskdual.cli.display import describe, show
from daskdual.cli.inputs import Reading
from daskdual.cli.options import Json, argument
from daskdual.dual import is_lazy, matrix_shape
from daskdual.io.result_store import open_svd
from daskdual.io.stamp import read_stamp
from daskdual.location import Location


def info(
    path: Annotated[str, argument("PATH", "A result, or an input.")],
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Describe a result or an input."""
    place = Location.of(path)
    stamp = read_stamp(place)
    if stamp.get("kind") == "result" if stamp else (place / "U_standard").exists():
        f = open_svd(path)
        rows, data = describe(f)
        rows += [("input", source) for source in f.source.get("paths", ())]
        show(rows, {"kind": "result", **data}, as_json)
        return
    A = reading.open(path)
    (m, n), size = matrix_shape(A), 2 * A.standard.nbytes
    chunks = A.standard.chunksize if is_lazy(A) else (m, n)
    rows = [
        ("matrix", f"{m:,} × {n:,} {A.dtype}"),
        ("chunks", "{:,} × {:,}".format(*chunks)),
        ("size", f"{format_bytes(size)} in both parts"),
    ]
    facts: dict[str, Any] = {
        "shape": [m, n],
        "dtype": str(A.dtype),
        "chunks": chunks,
        "bytes": size,
    }
    show(rows, {"kind": "matrix", **facts}, as_json)
