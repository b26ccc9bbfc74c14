"""`daskdual waves`, `report` and `export`: what a result says, without reading the input."""

from typing import TYPE_CHECKING, Annotated

from daskdual.cli.display import fitted_to_terminal, plain, print_line, show
from daskdual.cli.inputs import Storage
from daskdual.cli.options import Json, Purpose, ResultPath, argument, option
from daskdual.errors import InputError
from daskdual.text.words import counted

if TYPE_CHECKING:
    from daskdual.files.location import Location
    from daskdual.result import DualSVD
    from daskdual.waves.wave import Wave

# The attributes of a wave that --json prints.
WAVE_KEYS = (
    "modes",
    "period",
    "period_interval",
    "frequency",
    "band",
    "growth",
    "variance_fraction",
    "p_value",
    "travelling_index",
    "steady",
    "score",
    "cosines",
)
# And those that it adds for a travelling one. Finding them reads its modes.
MOTION_KEYS = ("direction", "speed", "wavelength", "speed_unit", "length_unit")
# --json lists as many of the candidates that failed as the table of them does.
LISTED_CANDIDATES = 3

Start = Annotated[
    str | None,
    option("--start", "Search from this date or time on.", metavar="TIME", purpose=Purpose.SEARCH),
]
End = Annotated[
    str | None,
    option("--end", "Search up to this date or time.", metavar="TIME", purpose=Purpose.SEARCH),
]


def waves(
    result: ResultPath,
    storage: Storage,
    min_score: Annotated[
        float | None,
        option(
            "--min-score",
            "List only waves whose rate of change is a rotation by at least this share. "
            "[default: any; 0.7 if the result has no times]",
            metavar="S",
            purpose=Purpose.SEARCH,
        ),
    ] = None,
    start: Start = None,
    end: End = None,
    as_json: Json = False,
) -> None:
    """List the travelling waves in RESULT.

    RESULT must be of a field, from `daskdual svd --time`, or of a matrix whose A_i is the time
    derivative of A_s. If no wave stands out from the noise, the best candidates are listed.

    The travelling index runs from 0, standing, to 1, travelling. The band is the range of periods
    that a wave covers, and the score is how purely its modes turn into each other. --json gives
    all figures in the data's own units.
    """
    from daskdual.waves.finding import search
    from daskdual.waves.tables import failure_rows, standing_sentence, wave_rows

    f = _open_between(result, storage, start=start, end=end)
    outcome = search(f, min_score)
    data = {
        "time_unit": f.time_unit,
        "waves": [
            _wave_as_json(wave) | _travel_as_json(wave, outcome.waves) for wave in outcome.waves
        ],
        "standing": [_wave_as_json(wave) for wave in outcome.standing],
        "candidates": [
            _wave_as_json(wave) | {"failed": flaw}
            for wave, flaw in outcome.failures[:LISTED_CANDIDATES]
        ],
    }
    if not outcome.waves and not as_json:
        heading = f"no travelling wave in the result's {counted(f.rank, 'mode')}"
        if outcome.failures:
            heading += "; the best candidates:"
        print_line(heading)

    if outcome.waves:
        rows = wave_rows(outcome.waves)
    elif outcome.failures:
        rows = failure_rows(outcome.failures)
    else:
        rows = []
    show(fitted_to_terminal(rows), data, as_json=as_json)
    if outcome.standing and not as_json:
        print_line(plain(standing_sentence(outcome.standing, rank=f.rank)))


def _open_between(
    result: str, storage: Storage, *, start: str | None, end: str | None
) -> "DualSVD":
    """Open a result, and cut it down to the window of --start and --end if there is one."""
    from daskdual.stores.results import open_svd
    from daskdual.waves.window import within

    f = open_svd(result, storage_options=storage.options())
    return f if start is None and end is None else within(f, (start, end))


def _travel_as_json(wave: "Wave", waves: "list[Wave]") -> dict[str, object]:
    """The motion of a wave, and the number of the one whose harmonic it is."""
    return {key: getattr(wave, key) for key in MOTION_KEYS} | {
        "harmonic_of": waves.index(wave.harmonic_of) if wave.harmonic_of in waves else None,
    }


def _wave_as_json(wave: "Wave") -> dict[str, object]:
    return {key: getattr(wave, key) for key in WAVE_KEYS}


def report(
    result: ResultPath,
    destination: Annotated[str, argument("PAGE", "The HTML file to write.")],
    storage: Storage,
    modes: Annotated[
        int,
        option(
            "--modes", "How many modes, and waves, to draw.", metavar="N", purpose=Purpose.OUTPUT
        ),
    ] = 6,
    overwrite: Annotated[
        bool, option("--overwrite", "Replace a daskdual report at PAGE.", purpose=Purpose.OUTPUT)
    ] = False,
    start: Start = None,
    end: End = None,
    waves: Annotated[
        bool,
        option(
            "--waves",
            "Seek waves in a plain dual matrix too, whose A_i must be the time derivative of A_s.",
            purpose=Purpose.OUTPUT,
        ),
    ] = False,
) -> None:
    """Write RESULT as one HTML page, with figures.

    The page shows the modes and how they respond to a change. Of a field with its time derivative
    it then shows the waves. It needs no other file.
    """
    from daskdual.decompose.arguments import checked_integer
    from daskdual.plot.report import save_report
    from daskdual.stores.results import open_svd

    checked_integer("--modes", modes, least=0)
    f = open_svd(result, storage_options=storage.options())
    target = _target_outside_result(result, destination, storage)
    window = None if start is None and end is None else (start, end)
    save_report(f, target, modes=modes, overwrite=overwrite, window=window, waves=waves)
    print_line(plain(str(target)))


def export(
    result: ResultPath,
    destination: Annotated[str, argument("FILE", "A .nc, .nii or .nii.gz file to write.")],
    storage: Storage,
    overwrite: Annotated[
        bool, option("--overwrite", "Replace an earlier export at FILE.", purpose=Purpose.OUTPUT)
    ] = False,
    rotate: Annotated[
        int | None,
        option("--rotate", "Write the varimax rotation of K modes.", "K", purpose=Purpose.OUTPUT),
    ] = None,
) -> None:
    """Write RESULT as NetCDF or NIfTI, for other tools.

    A .nc file holds all the maps and time courses, under the CF conventions. A .nii or .nii.gz
    file holds the maps of an image's result, with the image's own affine.
    """
    from daskdual.stores import exports
    from daskdual.stores.results import open_svd

    f = open_svd(result, storage_options=storage.options())
    target = _target_outside_result(result, destination, storage)
    exports.export(f, target, overwrite=overwrite, rotate=rotate)
    print_line(plain(str(target)))


def _target_outside_result(result: str, destination: str, storage: Storage) -> "Location":
    """Resolve the path of a file to write, which must not lie inside the result."""
    result_place = storage.place(result)
    target = storage.place(destination)
    if result_place.contains(target):
        raise InputError(f"{target} lies inside the result: choose another path")
    return target
