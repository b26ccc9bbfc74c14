"""`daskdual verify`: measure the errors of a result against its input."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from daskdual.cli.cluster import ClusterOptions
from daskdual.cli.display import show
from daskdual.cli.exits import ABOVE_LIMIT
from daskdual.cli.inputs import Reading, Storage
from daskdual.cli.options import Copying, InputPath, Json, Purpose, ResultPath, copy_setting, option
from daskdual.errors import InputError

if TYPE_CHECKING:
    from daskdual.jobs.verification import Measure


def verify(
    source: InputPath,
    result: ResultPath,
    reading: Reading,
    cluster: ClusterOptions,
    storage: Storage,
    max_re1: Annotated[
        float | None,
        option(
            "--max-re1",
            "The limit on the relative error of A_s. [default: the result's --tol, or its "
            "recorded error]",
            metavar="E",
            purpose=Purpose.LIMITS,
        ),
    ] = None,
    max_re2: Annotated[
        float | None,
        option(
            "--max-re2",
            "The limit on the relative error of A_i. [default: the recorded error]",
            metavar="E",
            purpose=Purpose.LIMITS,
        ),
    ] = None,
    copy: Copying = True,
    as_json: Json = False,
) -> None:
    """Measure the errors of RESULT against INPUT.

    It reads INPUT once, as it was read for RESULT unless options say otherwise. Only a second file
    must be named again, with --infinitesimal. The exit code is 3 if an error is above its limit,
    or a mode's residual is over three times the recorded one.
    """
    from daskdual.jobs import verification
    from daskdual.stores.results import open_svd

    if not all(limit is None or limit >= 0 for limit in (max_re1, max_re2)):
        raise InputError("--max-re1 and --max-re2 must be numbers that are not negative")
    f = open_svd(result, storage_options=storage.options())
    opened = reading.open(source, storage, like=f)
    with copy_setting(copy):
        errors, measures = verification.verify(
            opened, f, cluster=cluster, max_re1=max_re1, max_re2=max_re2
        )
    passed = all(measure.passed for measure in measures.values())

    rows: list[tuple[str, str]] = []
    data: dict[str, Any] = {}
    for name, measure in measures.items():
        label = "worst residual" if name == "residual" else name.upper()
        rows.append((label, _describe_measure(measure)))
        data[name] = measure.value
        data[f"max_{name}"] = measure.limit
    rows.append(("dual norm", _format_dual_number(*errors.dual_norm)))
    rows.append(("quasi metric", _format_dual_number(*errors.quasi_metric)))
    data["dual_norm"] = errors.dual_norm
    data["quasi_metric"] = errors.quasi_metric
    data["residuals"] = errors.residuals.tolist()
    data["passed"] = passed
    show(rows, data, as_json=as_json)
    if not passed:
        raise typer.Exit(ABOVE_LIMIT)


def _describe_measure(measure: "Measure") -> str:
    """Give a measured error and, if it has a limit, whether it is within that."""
    if measure.limit is None:
        return f"{measure.value:.4g}"
    verdict = "within" if measure.passed else "ABOVE"
    return f"{measure.value:.4g}  ({verdict} {measure.limit:.4g})"


def _format_dual_number(standard: float, infinitesimal: float) -> str:
    sign = "−" if infinitesimal < 0 else "+"
    return f"{standard:.6g} {sign} {abs(infinitesimal):.6g} ε"
