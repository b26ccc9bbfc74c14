"""`daskdual waves`, `report` and `export`: what a result says, without reading the input."""

from typing import TYPE_CHECKING, Annotated

from daskdual.cli.display import answer, plain, show
from daskdual.cli.inputs import Storage
from daskdual.cli.options import Json, ResultPath, argument, option
from daskdual.errors import InputError
from daskdual.extras import optional

if TYPE_CHECKING:
    from daskdual.files.location import Location


def waves(
    result: ResultPath,
    storage: Storage,
    min_score: Annotated[
        float | None,
        option("--min-score", "The least to accept. [default: any; 0.7 without times]", "S"),
    ] = None,
    as_json: Json = False,
) -> None:
    """List the travelling waves in RESULT, whose A_i must be the time derivative of A_s."""
    from daskdual.stores.results import open_svd
    from daskdual.waves.finding import search
    from daskdual.waves.wave import failure_rows, wave_rows

    f = open_svd(result, storage_options=storage.options())
    found, failures, *_ = search(f, min_score)
    names = ["modes", "period", "period_interval", "growth", "variance_fraction", "p_value"]
    names += ["travelling_index", "steady", "score", "cosines"]

    def facts(wave: object) -> dict[str, object]:
        return {name: getattr(wave, name) for name in names}

    data = {
        "time_unit": f.time_unit,
        "waves": list(map(facts, found)),
        "candidates": [facts(wave) | {"failed": flaw} for wave, flaw in failures[:3]],
    }
    if not (found or as_json):
        answer(
            f"no travelling wave in these {f.rank} modes"
            + "; the best candidates:" * bool(failures)
        )
    show(wave_rows(found) if found else failure_rows(failures) if failures else [], data, as_json)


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
    f = open_svd(result, storage_options=storage.options())
    target = _outside(result, destination, storage)
    optional("matplotlib", "plot", "the report").use("agg")
    save_report(f, target, modes, overwrite)
    answer(plain(str(target)))


def export(
    result: ResultPath,
    destination: Annotated[str, argument("FILE", "A .nc, .nii or .nii.gz file to write.")],
    storage: Storage,
    overwrite: Annotated[bool, option("--overwrite", "Replace an earlier export at FILE.")] = False,
) -> None:
    """Write RESULT as NetCDF that follows CF, or its maps as NIfTI with the input's affine."""
    from daskdual.stores import exports
    from daskdual.stores.results import open_svd

    f = open_svd(result, storage_options=storage.options())
    exports.export(f, target := _outside(result, destination, storage), overwrite)
    answer(plain(str(target)))


def _outside(result: str, destination: str, storage: Storage) -> "Location":
    if storage.place(result).contains(target := storage.place(destination)):
        raise InputError(f"{target} lies inside the result: choose another path")
    return target
