"""`daskdual verify`: measure the errors of a result against its input."""

from typing import Annotated, Any

import typer

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.display import show
from daskdual.cli.exits import ABOVE_LIMIT
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import InputPath, Json, ResultPath, option
from daskdual.errors import InputError


def verify(
    source: InputPath,
    result: ResultPath,
    reading: Reading,
    cluster: ClusterOptions,
    storage: Storage,
    max_re1: Annotated[
        float | None, option("--max-re1", "The limit on RE1. [default: --tol, or as recorded]", "E")
    ] = None,
    max_re2: Annotated[
        float | None, option("--max-re2", "The limit on RE2. [default: as recorded]", "E")
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure the errors and residuals of RESULT in one pass; exit with 3 if one is too large.

    INPUT is read as it was for RESULT, unless options say otherwise.
    """
    from daskdual.jobs import verification
    from daskdual.stores.results import open_svd

    if not all(limit is None or limit >= 0 for limit in (max_re1, max_re2)):
        raise InputError("--max-re1 and --max-re2 must be numbers that are not negative")
    f = open_svd(result, storage_options=storage.options())
    opened = reading.open(source, storage, like=f)
    errors, measures = verification.verify(opened, f, cluster, max_re1, max_re2)

    rows: list[tuple[str, str]] = []
    data: dict[str, Any] = {}
    passed = all(measure.passed for measure in measures.values())
    for name, measure in measures.items():
        word = "within" if measure.passed else "ABOVE"
        verdict = "" if measure.limit is None else f"  ({word} {measure.limit:.4g})"
        label = "worst residual" if name == "residual" else name.upper()
        rows.append((label, f"{measure.value:.4g}{verdict}"))
        data |= {name: measure.value, f"max_{name}": measure.limit}
    for name in ("dual_norm", "quasi_metric"):
        s, i = data[name] = getattr(errors, name)
        rows.append((name.replace("_", " "), f"{s:.6g} {'−' if i < 0 else '+'} {abs(i):.6g} ε"))
    show(rows, {**data, "residuals": errors.residuals.tolist(), "passed": passed}, as_json)
    if not passed:
        raise typer.Exit(ABOVE_LIMIT)
