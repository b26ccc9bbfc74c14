"""All the figures of a result, in one page that needs nothing else."""

import base64
import io
from html import escape
from typing import Any

import numpy as np

from daskdual.errors import OutputExistsError
from daskdual.extras import optional
from daskdual.fields.labels import labels_of
from daskdual.fields.maps import effective_steps
from daskdual.files.guarded import writing
from daskdual.files.location import Location
from daskdual.markup import table
from daskdual.plot import findings
from daskdual.plot.modes import mode, pairing, spectrum
from daskdual.plot.waves import amplitude_phase, draw_frequencies, hovmoller
from daskdual.result import DualSVD, cautions, summary_rows
from daskdual.waves.finding import search
from daskdual.waves.wave import failure_rows, period_text, wave_rows

MARK = '<!doctype html>\n<meta name="generator" content="daskdual">\n'
HEAD = """<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
img { width: 100%; margin: .5rem 0 }
table { border-collapse: collapse }
th, td { padding: .2rem 1.2rem .2rem 0; border-bottom: 1px solid #ddd; white-space: pre-wrap }
td { overflow-wrap: break-word }
p { color: #444 }
</style>
"""


def save_report(f: DualSVD, target: Location, modes: int, overwrite: bool) -> None:
    """Write the page, in place of nothing but an earlier one."""
    if target.exists() and not (overwrite and _is_report(target)):
        remedy = (
            "pass --overwrite" if _is_report(target) else "it is no daskdual report, so move it"
        )
        raise OutputExistsError(f"{target} exists: {remedy}, or choose another path")
    writing(target, _write, target, _page(f, modes))


def _is_report(place: Location) -> bool:
    mark = MARK.encode()
    return not place.is_directory() and place.read(0, len(mark)) == mark


def _write(place: Location, text: str) -> None:
    if place.is_local:
        place.fs.makedirs(place.parent.path, exist_ok=True)
    with place.replacing() as file:
        file.write(text.encode(errors="replace"))


def _page(f: DualSVD, modes: int) -> str:
    """The page, with the leading `modes` modes and as many waves."""
    labels, found = labels_of(f), search(f)
    title = escape(f"Dual SVD of {labels.name}" if labels and labels.name else "Dual SVD")
    sentences = "".join(f"<li>{escape(line)}</li>" for line in findings.findings(f, found))
    parts = [f"<title>{title}</title><h1>{title}</h1><ul>{sentences}</ul>"]

    parts.append("<h2>Travelling waves</h2>")
    if found.record:
        parts += [_image(draw_frequencies(f, found), "The spectrum"), _note(findings.FREQUENCIES)]
    if found.waves or found.failures:
        header, *lines = wave_rows(found.waves) if found.waves else failure_rows(found.failures)
        parts += [table("" if found.waves else "No wave; the best candidates", lines, header)]
        parts += [_note(findings.CANDIDATES + findings.WAVES * bool(found.waves))]
    for j, wave in enumerate(found.waves[:modes]):
        name = period_text(wave, interval=False)
        parts += [_image(amplitude_phase(wave), f"The amplitude and the phase at {name}")]
        parts += [_note(findings.AMPLITUDE)] * (j == 0)
        parts += [_image(hovmoller(wave), f"The wave of {name}, against time")]
        parts += [_note(findings.HOVMOLLER)] * (j == 0)

    parts += [
        "<h2>Singular values</h2>",
        _image(spectrum(f), "The singular values, their sensitivities and residuals"),
        _note(findings.SPECTRUM),
        table("", _mode_rows(f), ("mode", "σ", "share of variance", "residual", "caution")),
        *[_note(findings.NORTH)] * bool(labels),
        _image(pairing(f), "Which modes turn into which"),
        _note(findings.PAIRING),
    ]
    parts += ["<h2>Modes</h2>", _note(findings.MODES)] * bool(modes)
    parts += [_image(mode(f, j), f"Mode {j}") for j in range(min(modes, f.rank))]
    rows = summary_rows(f) + [("input", path) for path in f.source.get("paths", ())[:5]]
    parts += ["<h2>The run</h2>", table("", rows), _note(findings.RUN)]
    return MARK + HEAD + "\n".join(parts) + "\n</html>\n"


def _note(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _mode_rows(f: DualSVD) -> list[tuple[str, ...]]:
    shares = [f"{share:.2%}" for share in f.variance_fraction]
    if labels_of(f):
        errors = f.variance_fraction * np.sqrt(2 / effective_steps(np.asarray(f.V.standard)))
        shares = [f"{share} ± {error:.2%}" for share, error in zip(shares, errors, strict=True)]
    columns = zip(f.S.standard, shares, f.residuals, cautions(f), strict=True)
    return [
        (str(j), f"{s:.6g}", share, f"{r:.1e}" if r >= 0 else "unknown", "; ".join(notes))
        for j, (s, share, r, notes) in enumerate(columns)
    ]


def _image(figure: Any, text: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    optional("matplotlib.pyplot", "plot", "plotting").close(figure)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(text)}" src="data:image/png;base64,{data}">'
