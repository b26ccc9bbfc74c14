"""`daskdual verify`: measure the errors of a result against its input."""

import math
from typing import Annotated, Any

import typer

from daskdual.cli.cluster import Cluster
from daskdual.cli.display import progress, show
from daskdual.cli.exits import ABOVE_LIMIT
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import InputPath, Json, ResultPath, option
from daskdual.decompose.accuracy import relative_errors
from daskdual.dense.norms import error_floor
from daskdual.errors import InputError
from daskdual.io.result_store import open_svd


def verify(
    source: InputPath,
    result: ResultPath,
    reading: Reading,
    cluster: Cluster,
    storage: Storage,
    max_re1: Annotated[
        float | None, option("--max-re1", "The limit on RE1. [default: --tol, or as recorded]", "E")
    ] = None,
    max_re2: Annotated[
        float | None, option("--max-re2", "The limit on RE2. [default: as recorded]", "E")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure the errors of RESULT in one pass over INPUT, and exit with 3 if one is too large.

    INPUT is read as it was for RESULT, unless options say otherwise.
    """
    if not all(limit is None or limit >= 0 for limit in (max_re1, max_re2)):
        raise InputError("--max-re1 and --max-re2 must be numbers that are not negative")
    f = open_svd(result, storage_options=storage.options())
    opened = reading.or_recorded(f.source.get("reading", {})).open(source, storage)
    with cluster.connect(opened.lazy), progress():
        errors = relative_errors(opened.matrix(), f)

    max_re1 = f.parameters.get("tol") if max_re1 is None else max_re1
    rows: list[tuple[str, str]] = []
    data: dict[str, Any] = {}
    passed = True
    recorded = (f.errors.re1, f.errors.re2)
    for name, error, limit, claim in zip(
        ("re1", "re2"), errors, (max_re1, max_re2), recorded, strict=True
    ):
        if limit is None and claim is not None:
            # The recorded figure's square is uncertain by about the floor's.
            limit = math.hypot(claim, 2 * error_floor(f.U.dtype))
        within = limit is None or error <= limit
        passed &= within
        verdict = "" if limit is None else f"  ({'within' if within else 'ABOVE'} {limit:.4g})"
        rows.append((name.upper(), f"{error:.4g}{verdict}"))
        data |= {name: error, f"max_{name}": limit}
    for name in ("dual_norm", "quasi_metric"):
        s, i = data[name] = getattr(errors, name)
        rows.append((name.replace("_", " "), f"{s:.6g} {'−' if i < 0 else '+'} {abs(i):.6g} ε"))
    show(rows, {**data, "passed": passed}, as_json)
    if not passed:
        raise typer.Exit(ABOVE_LIMIT)
