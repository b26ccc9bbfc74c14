"""`daskdual verify`: measure the errors of a result against its input."""

import math
from typing import Annotated, Any

import typer

from daskdual.cli.cluster import Cluster
from daskdual.cli.display import progress, show
from daskdual.cli.exits import ABOVE_LIMIT
from daskdual.cli.inputs import Reading
from daskdual.cli.options import Input, Json, Result, option
from daskdual.decompose.accuracy import relative_errors, require_same_shape
from daskdual.dense.norms import error_floor
from daskdual.errors import InputError
from daskdual.io.result_store import open_svd


def verify(
    source: Input,
    result: Result,
    reading: Reading,
    cluster: Cluster,
    max_re1: Annotated[
        float | None, option("--max-re1", "The limit on RE1. [default: as recorded]", "E")
    ] = None,
    max_re2: Annotated[
        float | None, option("--max-re2", "The limit on RE2. [default: as recorded]", "E")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure the errors of RESULT in one pass over INPUT, and exit with 3 if one is too large."""
    if not all(limit is None or limit >= 0 for limit in (max_re1, max_re2)):
        raise InputError("--max-re1 and --max-re2 must be numbers that are not negative")
    f, A = open_svd(result), reading.open(source)
    require_same_shape(A, f)
    with cluster.connect(), progress():
        errors = relative_errors(A, f)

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
