"""What the commands print: log lines, progress bars, and summaries as text or JSON."""

import json
import logging
import math
import re
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from daskdual.location import redact
from daskdual.parts import Array
from daskdual.progress import bars, listening
from daskdual.result import DualSVD

log = logging.getLogger("daskdual")


def plain(text: str) -> str:
    """Text without secrets, and without the control codes that would steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda m: repr(m[0])[1:-1], redact(text))


class _Lines(logging.Handler):
    """One line a record, with the time unless a person is watching."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        when = "" if sys.stderr.isatty() else time.strftime("%Y-%m-%dT%H:%M:%S%z ")
        print(f"{when}{level}{plain(self.format(record))}", file=sys.stderr, flush=True)


def start_logging(debug: bool) -> None:
    """Send daskdual's log to standard error, and Dask's only when debugging."""
    for stream in (sys.stdout, sys.stderr):  # a batch job may have no locale for ε and ×
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    log.setLevel(logging.DEBUG if debug else logging.INFO)
    for name in ("daskdual", "distributed", "tornado", "asyncio"):
        logger = logging.getLogger(name)
        logger.handlers = [_Lines() if debug or logger is log else logging.NullHandler()]
        logger.propagate = False


@contextmanager
def progress() -> Iterator[None]:
    """Show a bar for each pass on a terminal, and else log each pass and every minute of it."""
    if sys.stderr.isatty():
        with bars():
            yield
        return
    started: dict[str, float] = {}
    last = 0.0

    def tell(label: str, done: int, total: int) -> None:
        nonlocal last
        now = time.monotonic()
        if label not in started:
            started[label] = last = now
            log.info("%s", label)
        elif done == total:
            log.info("%s: done in %.1f s", label, now - started.pop(label))
        elif now - last > 60:
            last = now
            log.info("%s: %d%%", label, 100 * done // total)

    with listening(tell):
        yield


def show(rows: Iterable[tuple[str, str]], data: Mapping[str, Any], as_json: bool) -> None:
    """Print a command's result: labelled lines, or one JSON object."""
    if as_json:
        print(json.dumps(_finite(data), allow_nan=False))
        return
    rows = list(rows)
    width = max(len(label) for label, _ in rows)
    for label, text in rows:
        print(plain(f"{label:<{width}}  {text}"))


def _finite(data: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(data, Mapping):
        return {key: _finite(item) for key, item in data.items()}
    if isinstance(data, list | tuple):
        return [_finite(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def describe(f: DualSVD) -> tuple[list[tuple[str, str]], dict[str, Any]]:
    """The summary of a decomposition, as lines and as data."""
    (m, n), errors, options = f.shape, f.errors, f.parameters
    method = str(options.get("method"))
    if "seed" in options:
        method += f", p = {options['oversampling']}, q = {options['power_iterations']}"
        method += f", seed {options['seed']}"
    rows = [
        ("matrix", f"{m:,} × {n:,} {f.U.dtype}"),
        ("rank", f"{f.rank}, {f.form} form"),
        ("method", method),
        ("singular values", _leading(f.S.standard)),
        *([("their ε parts", _leading(f.S.infinitesimal))] if f.form == "compact" else []),
        ("RE1", errors.describe(errors.re1)),
        ("RE2", errors.describe(errors.re2)),
    ]
    data = {
        "shape": [m, n],
        "dtype": str(f.U.dtype),
        "rank": f.rank,
        "form": f.form,
        "parameters": dict(options),
        "input": dict(f.source),
        "singular_values": f.S.standard.tolist(),
        "singular_values_infinitesimal": f.S.infinitesimal.tolist(),
        "re1": errors.re1,
        "re2": errors.re2,
        "error_floor": errors.floor,
    }
    return rows, data


def _leading(values: Array) -> str:
    shown = [f"{value:.6g}" for value in values]
    return "  ".join(shown if len(shown) <= 8 else [*shown[:6], "…", shown[-1]])
