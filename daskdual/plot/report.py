"""All the figures of a result, in one HTML page that needs no other file."""

import base64
import io
from collections.abc import Iterator
from html import escape
from itertools import product
from typing import Any

from daskdual.dual import is_ordinary
from daskdual.errors import OutputExistsError
from daskdual.errors.extras import import_optional
from daskdual.fields.field import field_of
from daskdual.files.guarded import guarded_write
from daskdual.files.location import Location
from daskdual.plot import captions
from daskdual.plot.canvas import import_matplotlib
from daskdual.plot.findings import findings, percent_text, share_errors
from daskdual.plot.labels import field_name, field_or_stand_in, with_units
from daskdual.plot.modes import mode
from daskdual.plot.periodogram import draw_periodogram
from daskdual.plot.scree import pairing, spectrum
from daskdual.plot.space_time import hovmoller
from daskdual.plot.waves import amplitude_phase
from daskdual.result import DualSVD
from daskdual.result.summary import (
    cautions,
    has_shares,
    shared_quantity,
    summary_rows,
    values_respond,
)
from daskdual.text.encoding import decoded
from daskdual.text.markup import html_table
from daskdual.waves.finding import Search, search
from daskdual.waves.tables import failure_rows, wave_rows
from daskdual.waves.wave import period_text
from daskdual.waves.window import within

IMAGE_DPI = 110  # which gives a figure slightly more pixels than the page is wide
MOST_INPUT_PATHS = 5  # a field may come from thousands of files
FIRST_WAVE_DETAIL = "travelling index"  # the column with which a second table of waves starts

# Every report starts with this, and no other file is ever overwritten.
SIGNATURE = '<!doctype html>\n<meta name="generator" content="daskdual">\n'
HEAD = """<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1, li, p, td { overflow-wrap: anywhere }
img { display: block; max-width: 100%; margin: 1rem 0 }
table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd; vertical-align: top }
th:first-child { white-space: nowrap !important }
p { color: #444 }
</style>
"""


def save_report(
    f: DualSVD,
    target: Location,
    *,
    modes: int,
    overwrite: bool,
    window: Any = None,
    waves: bool = False,
    figures: bool = True,
) -> None:
    """Write the report of a result, with figures of its leading `modes` modes and as many waves.

    `overwrite` allows an earlier report to be replaced, but never any other file. Waves are sought
    in a field whose A_i is its time derivative, and in any other result if `waves` or a `window` of
    time asks for them. Without `figures`, the report has only its findings and its tables, and
    needs no matplotlib.
    """
    require_replaceable(target, overwrite=overwrite)
    if figures:
        matplotlib = import_optional("matplotlib", extra="plot", purpose="the report")
        matplotlib.use("agg")  # which needs no display
    field = field_of(f)
    waves = waves or window is not None or (field is not None and not field.why_no_waves)
    page = _page(f, modes=modes if figures else 0, window=window, waves=waves, figures=figures)
    guarded_write(target, lambda: _write(target, text=page))


def require_replaceable(target: Location, *, overwrite: bool) -> None:
    """Refuse a path that holds a file, unless that is a report and may be overwritten."""
    if not target.exists():
        return
    if not _is_report(target):
        remedy = "it is not a daskdual report, so move it"
    elif not overwrite:
        remedy = "pass --overwrite"
    else:
        return
    raise OutputExistsError(f"{target} exists: {remedy}, or choose another path")


def _is_report(location: Location) -> bool:
    if location.is_directory():
        return False
    signature = SIGNATURE.encode()
    return bytes(location.read_range(0, len(signature))) == signature


def _write(location: Location, *, text: str) -> None:
    if location.is_local:
        location.fs.makedirs(location.parent.path, exist_ok=True)
    with location.replacing() as file:
        file.write(decoded(text).encode())


def _page(f: DualSVD, *, modes: int, window: Any, waves: bool, figures: bool) -> str:
    """The HTML of a report, with figures of the leading `modes` modes and as many waves."""
    searched = f if window is None else within(f, window)
    found = search(searched) if waves else None
    elements = [
        _opening(f, found, window=window),
        *_modes_section(f, most_modes=modes, figures=figures),
    ]
    if found is not None:
        elements += _waves_section(searched, found, most_waves=modes, figures=figures)
    elements += _run_section(f)
    return SIGNATURE + HEAD + "\n".join(elements) + "\n</html>\n"


def _opening(f: DualSVD, found: Search | None, *, window: Any) -> str:
    names = " and ".join(field_name(f, variable) for variable in _variables(f))
    title = escape(f"The modes of {names}")
    items = "".join(
        f"<li>{escape(sentence)}</li>" for sentence in findings(f, found, window=window)
    )
    return f"<title>{title}</title><h1>{title}</h1><ul>{items}</ul>"


def _waves_section(f: DualSVD, found: Search, *, most_waves: int, figures: bool) -> Iterator[str]:
    yield "<h2>Travelling waves</h2>"
    if found.record and figures:
        yield _image(draw_periodogram(f, found=found), alt="The spectrum")
        yield _paragraph(captions.FREQUENCIES)

    if found.waves:
        lines = wave_rows(found.waves)
        split = lines[0].index(FIRST_WAVE_DETAIL)
        main = [line[:split] for line in lines]
        details = [[line[0], *line[split:]] for line in lines]
        for header, *rows in (main, details):
            yield html_table(caption="", rows=rows, header=header)
        yield _paragraph(f"{captions.CANDIDATES} {captions.WAVES}")
    elif found.failures:
        header, *rows = failure_rows(found.failures)
        yield html_table(caption="No wave; the best candidates", rows=rows, header=header)
        yield _paragraph(captions.CANDIDATES)

    for index, (wave, variable) in enumerate(product(found.waves[:most_waves], _variables(f))):
        period = period_text(wave, interval=False)
        needs_captions = index == 0  # they are the same for every wave
        yield _image(
            amplitude_phase(wave, variable=variable), alt=f"The amplitude and the phase at {period}"
        )
        if needs_captions:
            yield _paragraph(captions.AMPLITUDE_PHASE)
        yield _image(hovmoller(wave, variable=variable), alt=f"The wave of {period}, against time")
        if needs_captions:
            yield _paragraph(captions.HOVMOLLER)
    if figures:
        yield _image(pairing(f), alt="Which modes turn into which")
        yield _paragraph(captions.PAIRING)


def _modes_section(f: DualSVD, *, most_modes: int, figures: bool) -> Iterator[str]:
    columns = _mode_columns(f)
    title = "The modes, and how they respond" if values_respond(f) else "The modes"
    yield f"<h2>{title}</h2>"
    yield html_table(caption="", rows=zip(*columns.values(), strict=True), header=list(columns))
    yield _paragraph(captions.SPECTRUM)
    if values_respond(f):
        yield _paragraph(captions.RESPONSE)
    if share_errors(f) is not None:
        yield _paragraph(captions.SAMPLING_ERROR)
    if figures:
        yield _image(spectrum(f), alt="The scree plot")
    if most_modes:
        yield _paragraph(captions.MODES if field_of(f) else captions.VECTORS)
    for index, variable in product(range(min(most_modes, f.rank)), _variables(f)):
        yield _image(mode(f, index=index, variable=variable), alt=f"Mode {index}")


def _mode_columns(f: DualSVD) -> dict[str, list[str]]:
    """The table of the modes, by its headings. A column that says nothing is left out."""
    units = field_or_stand_in(f).singular_units
    columns = {
        "mode": [str(index) for index in range(f.rank)],
        with_units("σ", units): [f"{sigma:.6g}" for sigma in f.S.standard],
    }
    if has_shares(f):
        shares = [f"{share:.2%}" for share in f.variance_fraction]
        if (errors := share_errors(f)) is not None:
            shares = [f"{share} ± {error:.2%}" for share, error in zip(shares, errors, strict=True)]
        columns[f"share of {shared_quantity(f)}"] = shares
    if values_respond(f):
        columns[with_units("dσ", units)] = [f"{slope:+.4g}" for slope in f.S.infinitesimal]
        columns["dσ / σ"] = [percent_text(ratio) for ratio in f.S.infinitesimal / f.S.standard]
    # A residual that was not recorded is NaN.
    columns["residual"] = [f"{residual:.1e}" if residual >= 0 else "" for residual in f.residuals]
    columns["caution"] = ["; ".join(notes) for notes in cautions(f)]
    return {heading: cells for heading, cells in columns.items() if any(cells)}


def _variables(f: DualSVD) -> list[str | None]:
    """The name of each variable to draw. A single one needs none."""
    field = field_of(f)
    return [grid.name for grid in field.grids] if field and len(field.grids) > 1 else [None]


def _run_section(f: DualSVD) -> Iterator[str]:
    paths = f.source.get("paths", ())[:MOST_INPUT_PATHS]
    rows = summary_rows(f) + [("input", path) for path in paths]
    yield "<h2>The run</h2>"
    yield html_table(caption="", rows=rows)
    yield _paragraph(captions.RUN if is_ordinary(f.U) else captions.RUN_DUAL)


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _image(figure: Any, *, alt: str) -> str:
    """Embed a figure as a PNG in an image element, and close the figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=IMAGE_DPI, metadata={"Software": None})
    import_matplotlib("pyplot").close(figure)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(alt)}" src="data:image/png;base64,{data}">'
