"""`daskdual waves` and `daskdual report`: what a result says, without reading the input again."""

from typing import Annotated

from daskdual.cli.display import plain, show
from daskdual.cli.inputs import Storage
from daskdual.cli.options import Json, ResultPath, argument, option
from daskdual.errors import InputError
from daskdual.extras import optional


def waves(
    result: ResultPath,
    storage: Storage,
    min_score: Annotated[float, option("--min-score", "The least score to accept.", "S")] = 0.7,
    as_json: Json = False,
) -> None:
    """List the travelling waves in RESULT, whose A_i must be the time derivative of A_s."""
    from daskdual.stores.results import open_svd
    from daskdual.waves import find_waves
    from daskdual.waves.wave import wave_rows

    f = open_svd(result, storage_options=storage.options())
    found = find_waves(f, min_score)
    facts = ("modes", "period", "growth", "variance_fraction", "score", "cosines")
    data = {
        "time_unit": f.time_unit,
        "waves": [{name: getattr(w, name) for name in facts} for w in found],
    }
    show(
        wave_rows(found) if found else [[f"no travelling wave in these {f.rank} modes"]],
        data,
        as_json,
    )


def report(
    result: ResultPath,
    destination: Annotated[str, argument("PAGE", "The HTML file to write.")],
    storage: Storage,
    modes: Annotated[int, option("--modes", "How many modes, and waves, to draw.", "N")] = 6,
    overwrite: Annotated[bool, option("--overwrite", "Replace a daskdual report at PAGE.")] = False,
) -> None:
    """Draw the spectrum, the waves and the leading modes of RESULT in one self-contained page."""
    from daskdual.decompose.checks import whole_number
    from daskdual.plot.report import save_report
    from daskdual.stores.results import open_svd

    whole_number("--modes", modes, 0)
    f, target = open_svd(result, storage_options=storage.options()), storage.place(destination)
    if storage.place(result).contains(target):
        raise InputError(f"{target} lies inside the result: choose another path")
    optional("matplotlib", "plot", "the report").use("agg")
    save_report(f, target, modes, overwrite)
    print(plain(str(target)))
